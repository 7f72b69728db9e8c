"""A study's trials together: each subject's tracks, and the tables."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from emgd.api.studies.measures import TABLES, TRIAL_COLUMNS, UNIT_COLUMNS, Measured, Row
from emgd.batch.unit_table import COLUMNS
from emgd.storage.study_table import Trial
from emgd_dsp.arrays import F32

Table = list[tuple[object, ...]]  # the header, and then the rows
KEY = ("recording", "subject", "from_s", "to_s")  # names the trial in the tables of TABLES
IMPURE_ERRORS = 0.6  # missed and false together: twice what makes a train doubtful
TRIAL_ENDING = ("results", "error")


@dataclass(frozen=True)
class Analysed:
    folder: Path
    rows: list[Row]  # of its units.csv, with a review's edits
    measured: Measured
    waveforms: dict[tuple[int, ...], dict[int, F32]]  # by a group's channels, and then by unit
    rate_hz: float
    figure: bytes  # SVG
    notes: list[str]


@dataclass(frozen=True)
class Pooled:
    trials: Sequence[Trial]
    outcomes: Sequence[Analysed | str]  # for each trial; a text says why it failed
    units: list[list[Row]]  # for each trial, without the table's own columns
    tables: dict[str, Table]
    warnings: list[str]

    @property
    def failed(self) -> dict[str, str]:
        pairs = zip(self.trials, self.outcomes, strict=True)
        return {trial.name: outcome for trial, outcome in pairs if isinstance(outcome, str)}

    @property
    def summary(self) -> str:
        units = [row for rows in self.units for row in rows]
        done = [
            trial for trial, each in zip(self.trials, self.outcomes, strict=True) if not isinstance(each, str)
        ]
        counts = (
            len(units),
            len({row["track"] for row in units}),
            len(done),
            len({trial.subject for trial in done}),
        )
        nouns = zip(counts, ("unit", "track", "trial", "subject"), strict=True)
        return "{} in {}, from {} of {}".format(
            *(f"{count} {noun}{'s' * (count != 1)}" for count, noun in nouns)
        )


def pool(trials: Sequence[Trial], outcomes: Sequence[Analysed | str]) -> Pooled:
    done = [(trial, each) for trial, each in zip(trials, outcomes, strict=True) if isinstance(each, Analysed)]
    tracks = _tracks(done)
    stored = dict.fromkeys([*COLUMNS, *(name for _, each in done for row in each.rows[:1] for name in row)])
    columns = (*stored, "track", *UNIT_COLUMNS)
    # A study often has a `group` of its own.
    own, warnings = list(trials[0].cells), []
    for at, name in enumerate(own):
        while own[at] in (*columns, *TRIAL_COLUMNS, *TRIAL_ENDING, *own[:at], *own[at + 1 :]):
            own[at] = f"study_{own[at]}"
        if own[at] != name:
            warnings.append(f"emgd has a column {name} of its own, so the table's is called {own[at]}.")
    tables: dict[str, Table] = {
        "units": [(*own, *columns)],
        "recordings": [(*own, *TRIAL_COLUMNS, *TRIAL_ENDING)],
    }
    tables |= {name: [(*KEY, *header)] for name, header in TABLES.items()}
    units: list[list[Row]] = []
    for trial, each in zip(trials, outcomes, strict=True):
        cells = tuple(trial.cells.values())
        units.append([])
        if isinstance(each, str):
            tables["recordings"].append((*cells, *[None] * len(TRIAL_COLUMNS), None, each))
            continue
        for row in each.rows:
            unit = int(str(row["unit"]))
            found = {name: _rounded(value) for name, value in each.measured.units[unit].items()}
            units[-1].append(row | found | {"track": tracks[each.folder, unit]})
            tables["units"].append((*cells, *map(units[-1][-1].get, columns)))
        figures = (_rounded(each.measured.trial.get(name)) for name in TRIAL_COLUMNS)
        tables["recordings"].append((*cells, *figures, each.folder.name, None))
        key = trial.name, trial.subject, trial.from_s, trial.to_s
        for name, rows in each.measured.tables.items():
            tables[name] += [(*key, *map(_rounded, row)) for row in rows]
    return Pooled(trials, outcomes, units, tables, warnings)


def _tracks(done: Sequence[tuple[Trial, Analysed]]) -> dict[tuple[Path, int], int]:
    """Number the tracks through the whole study, so that no two subjects share one."""
    from emgd_dsp.quantify.matching import track_units

    electrodes: dict[object, dict[Path, tuple[dict[int, F32], float]]] = {}
    for trial, each in done:
        for channels, waveforms in each.waveforms.items():
            key = trial.subject, trial.muscle.casefold(), channels
            electrodes.setdefault(key, {})[each.folder] = waveforms, each.rate_hz
    impure = {(each.folder, row["unit"]) for _, each in done for row in each.rows if _is_impure(row)}
    tracks, fresh = {}, itertools.count(1)
    for recordings in electrodes.values():
        numbers: dict[int, int] = {}
        for folder, own in zip(recordings, track_units(list(recordings.values())), strict=True):
            for unit, track in own.items():
                if (folder, unit) in impure:
                    tracks[folder, unit] = next(fresh)
                else:
                    numbers[track] = tracks[folder, unit] = numbers.get(track) or next(fresh)
    return tracks


def _is_impure(row: Row) -> bool:
    """A train that holds two motor units fits no rhythm. It belongs in the track of neither."""
    shares = row.get("missed"), row.get("false")
    return sum(share for share in shares if isinstance(share, float)) > IMPURE_ERRORS


def _rounded(value: object) -> object:
    return float(f"{value:.5g}") if isinstance(value, float) else value
