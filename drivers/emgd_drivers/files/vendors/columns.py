"""A table whose columns a vendor's header has described."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

from emgd_drivers.files.contents import Channel, Contents, view
from emgd_drivers.files.refusals import MAX_FILE_CHANNELS, RefusalError, size_warnings
from emgd_drivers.files.rows import held_length, spool_rows
from emgd_drivers.files.table import Table
from emgd_drivers.files.timeline import side_by_side, with_gaps
from emgd_drivers.files.timing import Gaps, column, counter_gaps, timing_of
from emgd_drivers.files.units import microvolts_per


@dataclass(frozen=True)
class Column:
    """One channel. Columns count from 0."""

    at: int
    label: str
    unit: str = ""
    rate_hz: float | None = None
    kind: str = ""
    promised: int | None = None  # the number of samples that the header states
    clock: int | None = None  # the column of its times; in seconds, unless the rate is given
    counter: int | None = None  # or of its samples' numbers


def read_columns(
    name: str, table: Table, columns: Sequence[Column], lines: Iterable[tuple[int, str]] | None = None
) -> Contents:
    columns = [c for c in columns if not table.holds_text(c.at)]  # remarks that a user added
    if not 0 < len(columns) <= MAX_FILE_CHANNELS:
        raise RefusalError(f"has a header that names {len(columns)} channels. Export it again.")
    used = sorted({at for c in columns for at in (c.at, c.clock, c.counter) if at is not None})
    spool, warnings = spool_rows(table, used, lines)

    def timing_of_column(one: Column) -> tuple[int, float | None, int | None, int | None]:
        length = held_length(spool, used.index(one.at)) if table.ragged else spool.length
        return length, one.rate_hz, one.counter, one.clock

    def part(
        alike: list[Column], length: int, rate_hz: float | None, counter: int | None, clock: int | None
    ) -> Contents:
        gaps: Gaps = []
        if counter is not None:
            gaps = counter_gaps(column(spool.fetch, used.index(counter)), length) or []
        elif clock is not None and (timing := timing_of(column(spool.fetch, used.index(clock)), length)):
            rate_hz, gaps = rate_hz or timing.rate, timing.gaps
        fetch = view(spool.fetch, [used.index(c.at) for c in alike])
        channels = (
            Channel(c.label, length, rate_hz, microvolts_per(c.unit), c.unit, kind=c.kind) for c in alike
        )
        promised = max((c.promised or 0 for c in alike if not c.kind), default=0)
        short = size_warnings(table.path, length, max(length, promised - sum(size for _, size in gaps)))
        contents = with_gaps(Contents("", tuple(channels), fetch, short), gaps, by_clock=True)
        return replace(contents, warnings=()) if all(c.kind for c in alike) else contents

    parts = [part(list(alike), *timing) for timing, alike in groupby(columns, timing_of_column)]
    return side_by_side(name, parts).noting(*warnings)
