"""The MUPs of all sites together, and which of them count."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from emgd.exam.sites import Site, SiteUnit
from emgd_dsp.quantify.matching import match_units
from emgd_dsp.quantify.mup import is_distant

ENOUGH_MUPS = 20  # Buchthal's sample, on which published means rest
SAME_SHAPE = 0.98  # the certainty from which two sites' MUPs are one unit's
SAME_FIRINGS = 0.5  # the share of coinciding firings from which two trains are; chance gives a few percent
COINCIDENCE_MS, MAX_LAG_MS = 1.0, 15.0  # they may coincide at a fixed lag, as a MUP and its satellite do
NEIGHBOURS = 24  # earlier sites among which a unit is looked for again: more than one muscle is given
REPEATED = "same unit as"

Alike = list[tuple[int, int]]  # the ids of one unit at an earlier site and at a later one


@dataclass
class Mup:
    site: Site
    unit: SiteUnit
    left_out: str = ""  # why it does not count
    outliers: dict[str, str] = field(default_factory=dict)  # by measure, "below" or "above"

    @property
    def label(self) -> str:
        return f"{self.site.number}/{self.unit.id}"

    def value(self, measure: str) -> float | None:
        value: float | None = getattr(self.unit.mup, measure)
        return value


def pool(sites: Sequence[Site], keys: Sequence[str], compared: dict[str, Alike]) -> list[Mup]:
    """`keys` name the sites' contents. By them, `compared` keeps what two sites share for the next time."""
    by_site = [{unit.id: Mup(site, unit, _fault(site, unit)) for unit in site.units} for site in sites]
    sound = [{id_: mup for id_, mup in own.items() if not mup.left_out} for own in by_site]
    pairs, earlier_results = [], dict(compared)
    compared.clear()
    for at, later in enumerate(sound):
        for before in range(max(0, at - NEIGHBOURS), at):
            key, earlier = f"{keys[before]} {keys[at]}", sound[before]
            compared[key] = earlier_results[key] if key in earlier_results else _alike(earlier, later)
            pairs += [(earlier[one], later[other]) for one, other in compared[key]]
        pairs += [pair for pair in itertools.combinations(later.values(), 2) if _fire_together(*pair)]
    _leave_out_repeats(pairs)
    return [mup for own in by_site for mup in own.values()]


def values(mups: Sequence[Mup], measure: str) -> list[float]:
    return [value for mup in mups if not mup.left_out and (value := mup.value(measure)) is not None]


def _fault(site: Site, unit: SiteUnit) -> str:
    if site.is_spontaneous(unit):
        return "not voluntary"
    if site.verdict == "failed":
        return "failed decomposition"
    if not unit.trusted:
        return "doubtful train"
    if is_distant(unit.mup.amplitude_uv, unit.rise_ms):
        return "distant"
    return "" if unit.mup.duration_ms else unit.mup.duration_note or ""


def _alike(earlier: dict[int, Mup], later: dict[int, Mup]) -> Alike:
    if not earlier or not later:
        return []
    shapes = [{id_: mup.unit.waveform for id_, mup in own.items()} for own in (earlier, later)]
    rates_hz = [next(iter(own.values())).site.rate_hz for own in (earlier, later)]
    matches = match_units(shapes[0], rates_hz[0], shapes[1], rates_hz[1])
    found = [(match.unit, match.earlier) for match in matches if match.certainty > SAME_SHAPE]
    return found + [(a, b) for a in earlier for b in later if _fire_together(earlier[a], later[b])]


def _leave_out_repeats(pairs: Sequence[tuple[Mup, Mup]]) -> None:
    """Of a unit that was seen twice, the larger MUP counts: there the needle was nearer."""

    def rank(mup: Mup) -> tuple[float, int, int]:
        return -mup.unit.mup.amplitude_uv, mup.site.number, mup.unit.id

    for kept, repeat in sorted((sorted(pair, key=rank) for pair in pairs), key=lambda pair: rank(pair[0])):
        repeat.left_out = repeat.left_out or f"{REPEATED} {kept.label}"


def _fire_together(one: Mup, other: Mup) -> bool:
    """Only trains that were recorded at the same time can be compared."""
    if one.site.recording != other.site.recording:
        return False
    fewer, more = sorted((one.unit.times_s, other.unit.times_s), key=len)
    after = np.clip(more.searchsorted(fewer), 1, len(more) - 1)
    lags_ms = 1e3 * np.concatenate([more[after - 1] - fewer, more[after] - fewer])
    lags_ms = np.sort(lags_ms[np.abs(lags_ms) < MAX_LAG_MS])
    together = (lags_ms.searchsorted(lags_ms + COINCIDENCE_MS) - np.arange(len(lags_ms))).max(initial=0)
    return bool(together > max(4, SAME_FIRINGS * len(fewer)))
