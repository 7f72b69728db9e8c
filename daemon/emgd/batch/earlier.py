"""Keeping the ids that units had in an earlier recording."""

import hashlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from emgd.channels import groups_text
from emgd.errors import EmgdError
from emgd.storage import bank_file
from emgd.storage.manifest import Matching, only_results
from emgd.storage.results import Decomposed, load_results
from emgd.storage.signal_copy import blank_recording
from emgd_drivers.errors import SourceError
from emgd_dsp.arrays import F32
from emgd_dsp.bank import Bank


@dataclass(frozen=True, eq=False)
class Earlier:
    """The units that may be found again."""

    name: str
    rate_hz: float
    next_id: int
    waveforms: dict[tuple[int, ...], dict[int, F32]]  # by a group's channels, and then by id

    @property
    def digest(self) -> str:
        """What tells these units from any others, for --resume."""
        units = sorted(
            (group, id_, w.tobytes()) for group, own in self.waveforms.items() for id_, w in own.items()
        )
        return hashlib.sha256(repr((self.next_id, units)).encode()).hexdigest()[:16]


def load_earlier(path: Path) -> Earlier:
    """Read a unit bank, or a folder of results with its edits applied."""
    if path.is_dir():
        from emgd.storage.edits import EditLog
        from emgd.storage.reviewed import Reviser

        results = load_results(only_results(path))
        if not (log := EditLog(results)).edits:
            return earlier_of(results, results)
        try:
            recording = results.open_recording()
        except (EmgdError, SourceError):
            recording = blank_recording(results)  # edited units then keep the waveforms that they had
        return earlier_of(results, Reviser(results, recording).apply(log.edited))
    saved = bank_file.load(path, for_kernels=False)
    return Earlier(path.name, saved.rate_hz, saved.next_id, _waveforms(saved.groups, saved.banks, None))


def earlier_of(original: Decomposed, edited: Decomposed) -> Earlier:
    """The id of a unit that a reviewer dropped is not given out again."""
    waveforms = _waveforms(edited.groups, edited.banks, set(edited.units))
    return Earlier(original.name, original.rate_hz, max(original.next_id, edited.next_id), waveforms)


def _waveforms(
    groups: Sequence[tuple[int, ...]], banks: Sequence[Bank], ids: set[int] | None
) -> dict[tuple[int, ...], dict[int, F32]]:
    found: dict[tuple[int, ...], dict[int, F32]] = {group: {} for group in groups}
    for bank in banks:
        units = bank.published().items()
        found[groups[bank.group]] = {id_: unit.waveform for id_, unit in units if ids is None or id_ in ids}
    return found


def check_groups(earlier: Earlier, groups: Sequence[tuple[int, ...]]) -> list[str]:
    """Refuse groups of which none was there before. Return a warning if only some were."""
    new = [str(number) for number, group in enumerate(groups, 1) if group not in earlier.waveforms]
    if len(new) == len(groups):
        then = groups_text(earlier.waveforms)
        raise EmgdError(
            f"The units of {earlier.name} are on the channel groups {then}, and this recording has none of "
            "those. Give the same --channels and --group as then, or leave out --earlier."
        )
    return [f"Group {', '.join(new)} is not in {earlier.name}, so its units get new ids."] if new else []


def renumbering(
    earlier: Earlier,
    rate_hz: float,
    groups: Sequence[tuple[int, ...]],
    banks: Sequence[Bank],
    new_ids: tuple[int, int],
) -> tuple[dict[int, int], Matching]:
    """Return each unit's new id. A unit that is not found again gets one that no earlier unit had."""
    from emgd_dsp.quantify.matching import match_units  # its SciPy takes most of a second to load

    matches = [
        match
        for group, waveforms in _waveforms(groups, banks, None).items()
        for match in match_units(waveforms, rate_hz, earlier.waveforms.get(group, {}), earlier.rate_hz)
    ]
    ids = {match.unit: match.earlier for match in matches}
    fresh = itertools.count(max(earlier.next_id, new_ids[0]), new_ids[1])
    for id_ in sorted(unit.id for bank in banks for unit in bank.units if unit.id and unit.id not in ids):
        ids[id_] = next(fresh)
    certainties = tuple(sorted((match.earlier, round(match.certainty, 4)) for match in matches))
    return ids, Matching(earlier.name, earlier.digest, next(fresh), certainties)
