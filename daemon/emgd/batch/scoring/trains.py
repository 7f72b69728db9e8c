"""Reading firings: a table in any usual spelling, an EMGlab annotation, or a folder of results."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from emgd.batch.scoring.rule import Trains
from emgd.errors import EmgdError
from emgd.text import printable
from emgd_drivers.files.recording import plain
from emgd_drivers.files.table import MISSING, Table, open_table
from emgd_drivers.files.text import read_text
from emgd_drivers.files.units import seconds_per

# Headings, in lower case and with nothing between their words.
TIME = re.compile(
    r"(firing|spike|discharge)?(t|time|times|timestamps?|zeit|temps|tiempo|tempo)(in)?"
    r"(?P<unit>([mu\u00b5\u03bc]|milli|micro)?(s|secs?|seconds?))?"
)
SAMPLE = re.compile(r"(firing|spike|discharge)?samples?(index|number)?")
UNIT = re.compile(r"(motor)?(unit|mu|cluster|einheit)(id|no|nr|number|label|name)?")
SCORED = re.compile("scored")
YES = {"1", "true", "yes", "y", "t", "x", "wahr", "vrai"}
NO = {"0", "false", "no", "n", "f", "falsch", "faux"}
MAX_UNITS = 1_000  # every unit is compared with every other
LONGEST_INTERVAL_S = 10  # if most intervals are longer, the times are not seconds


class Firing(NamedTuple):
    time_s: float
    unit: str
    scored: bool = True


def read_trains(path: Path, after_s: float = 0.0, rate_hz: float | None = None) -> tuple[Trains, set[str]]:
    """Return each unit's firing times from `after_s` on, and the units that are marked as not scored."""
    read = _folder_firings if path.is_dir() else _eaf_firings if path.suffix.lower() == ".eaf" else None
    times: dict[str, list[float]] = defaultdict(list)
    scored = set()
    for firing in read(path) if read else _table_firings(path, rate_hz):
        if firing.time_s >= after_s:
            times[firing.unit].append(firing.time_s)
            if firing.scored:
                scored.add(firing.unit)
        if len(times) > MAX_UNITS:
            raise EmgdError(
                f"{path} names more than {MAX_UNITS} units, which is the limit. "
                "Check its column of units, or score a part of it at a time."
            )
    in_order = sorted(times, key=lambda unit: (len(unit), unit))
    trains = {unit: np.sort(times[unit]) for unit in in_order}
    intervals = np.concatenate([[], *map(np.diff, trains.values())])
    if len(intervals) >= 10 and np.median(intervals) > LONGEST_INTERVAL_S:
        raise EmgdError(
            f"In {path}, units fire every {np.median(intervals):.0f} s, so its times are not seconds. "
            "Head their column time_ms; or head it sample, and give --rate HZ."
        )
    return trains, set(trains) - scored


def _folder_firings(folder: Path) -> Iterator[Firing]:
    """A review's edits are applied, as `emgd.load` applies them."""
    found = list(folder.glob("firings.csv")) or list(folder.glob("*/firings.csv"))
    if len(found) != 1:
        raise EmgdError(f"{folder} holds {len(found)} decompositions. Name one firings.csv.")
    if not (edits := found[0].with_name("edits.json")).exists():
        return _table_firings(found[0], None)

    from emgd.storage.edits import EditLog
    from emgd.storage.results import load_results

    results = load_results(found[0].parent)
    if (log := EditLog(results)).outdated:
        logging.getLogger(__name__).warning(
            "emgd: warning: %s belongs to an earlier decomposition, and is not applied.", printable(edits)
        )
    rows = log.edited.mups[["sample", "unit"]].tolist()
    return (Firing(sample / results.rate_hz, str(unit)) for sample, unit in rows if unit)


def _table_firings(path: Path, rate_hz: float | None) -> Iterator[Firing]:
    table = open_table(path)
    header, unit, header_line = _header(table)
    scored = _column(header, SCORED)
    time, per_second = _time_column(header, path, rate_hz)
    for number, line in table.lines(header_line + 1):
        cells = table.cells(line)
        cells += [""] * (len(header) - len(cells))
        is_heading = (
            cells[: len(header)] == header or seconds_per(cells[time].strip("()[]")) == 1 / per_second
        )
        if is_heading or cells[unit].lower() in MISSING:
            continue
        time_s = table.number(cells[time], number) / per_second
        if any(cells[len(header) :]):
            raise EmgdError(
                f"{path}, line {number} has more cells than the header. Mend or remove that line."
            )
        if not math.isfinite(time_s):
            raise EmgdError(f"{path}, line {number} has no time. Mend or remove that line.")
        mark = "1" if scored is None else _name(cells[scored]).lower()
        if mark not in YES | NO:
            raise EmgdError(f"{path}, line {number}: scored is {mark!r}. Write 1 or 0.")
        yield Firing(time_s, _name(cells[unit]), mark in YES)


def _header(table: Table) -> tuple[list[str], int, int]:
    """Return the headings, the unit's column, and the header's line."""
    for number, line in reversed(table.above.items()):
        cells = table.cells(re.sub(r" +(?=[(\[])", "", line) if table.delimiter == " " else line)
        if (unit := _column(cells, UNIT)) is not None and len(cells) > 1:
            return cells, unit, number
    raise EmgdError(f"{table.path} has no header with the columns time_s and unit. Add one.")


def _column(header: Sequence[str], pattern: re.Pattern[str]) -> int | None:
    return next((at for at, name in enumerate(header) if pattern.fullmatch(_squeezed(name))), None)


def _squeezed(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _time_column(header: Sequence[str], path: Path, rate_hz: float | None) -> tuple[int, float]:
    """Return the column, and how many of its numbers make a second."""
    for at, heading in enumerate(map(_squeezed, header)):
        if match := TIME.fullmatch(heading):
            return at, 1 / (seconds_per(match["unit"] or "s") or 1)
    column = _column(header, SAMPLE)
    if column is None:
        raise EmgdError(f"{path} has no column of times. Head one time_s or time_ms.")
    if not rate_hz:
        raise EmgdError(f"{path} gives samples and no times. Give --rate HZ.")
    return column, rate_hz


def _name(cell: str) -> str:
    """A spreadsheet or pandas may have made unit 3 into 3.0 or 03."""
    whole = re.fullmatch(r"'?\+?0*(\d+)([.,]0*)?", cell)
    return whole[1] if whole else plain(cell)


def _eaf_firings(path: Path) -> Iterator[Firing]:
    # It is decoded here, since a file that was saved again may not be in the encoding that it declares.
    text = re.sub(r"^\s*<\?xml.*?\?>", "", read_text(path))
    try:
        if "<!ENTITY" in text:
            raise ValueError("it defines entities")
        root = ElementTree.fromstring(text)
        header, events = root.find("{*}emglab_spike_header"), root.find("{*}emglab_spike_events")
        if events is None:
            raise ValueError("it has no emglab_spike_events")
        names = ["time", "unit", "chan"] if header is None else [tag.tag.rpartition("}")[2] for tag in header]
        rows = np.array("".join(events.itertext()).split(), np.float64).reshape(-1, len(names))
        if not np.isfinite(rows).all():
            raise ValueError("an event is not a number")
        times, units = rows[:, names.index("time")], rows[:, names.index("unit")]
    except (ElementTree.ParseError, ValueError) as error:
        raise EmgdError(f"{path} is no whole EMGlab annotation ({error}). Save or copy it again.") from error
    channels = rows[:, names.index("chan")] if "chan" in names else np.ones(len(rows))
    # EMGlab numbers units within each channel, and marks an unassigned MUP with 0.
    shared = len(set(zip(units[units > 0], channels[units > 0], strict=True))) > len(set(units[units > 0]))
    for time_s, unit, channel in zip(times, units, channels, strict=True):
        if unit > 0:
            yield Firing(float(time_s), f"{unit:.0f} on channel {channel:.0f}" if shared else f"{unit:.0f}")
