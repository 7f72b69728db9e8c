"""The files that are made from an examination: its report, its tables, and what is kept for the next time."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from emgd.exam.cache import CACHE, encode_cache
from emgd.exam.findings import Findings
from emgd.exam.page import exam_page
from emgd.exam.pool import Mup
from emgd.exam.sites import Site
from emgd.storage.atomic import write_atomically
from emgd.storage.exam_file import INDEX, MUPS, SPONTANEOUS, SUMMARY, TURNS, Index, IndexedSite, encode_index
from emgd.storage.folder import commit_draft, drafting
from emgd.storage.norms import MUP_MEASURES
from emgd.storage.results import REPORT
from emgd.text import csv_cell

OUTPUTS = (INDEX, REPORT, SUMMARY, MUPS, SPONTANEOUS, TURNS)


def write_outputs(found: Findings) -> None:
    """Replace them all or none, and none if nothing has changed."""
    folder, counts = found.folder, Counter(mup.site.number for mup in found.counted)
    sites = tuple(IndexedSite(site.number, site.recording, counts[site.number]) for site in found.sites)
    contents = {
        INDEX: encode_index(Index(found.inputs, sites)),
        REPORT: exam_page(found),
        SUMMARY: _table(_summary_rows(found)),
        MUPS: _table(_mup_rows(found.mups)),
        SPONTANEOUS: _table(_spontaneous_rows(found.sites)),
        TURNS: _table(_turns_rows(found.sites)),
    }
    if not all(_holds(folder / name, content) for name, content in contents.items()):
        # A file that the user has changed, or that version 1 wrote, is set aside.
        with drafting(folder) as draft:
            for name, content in contents.items():
                (draft / name).write_bytes(content)
            commit_draft(draft, OUTPUTS)
    if not _holds(folder / CACHE, cache := encode_cache(found.cache)):
        with suppress(OSError):  # it only saves time
            write_atomically(folder / CACHE, cache)


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content


def _table(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(csv_cell, row) for row in rows)
    return text.getvalue().encode()


def _summary_rows(found: Findings) -> Iterator[Sequence[object]]:
    yield "measure", "value", "low", "high", "z", "outside", "mups", "controls", "note"
    for name, figure, limit, note, outside, z in found.judged.values():
        low, high, people = (limit.low, limit.high, limit.people) if limit else (None, None, None)
        yield (
            name,
            _rounded(figure.value),
            low,
            high,
            _rounded(z),
            outside,
            figure.mups,
            people,
            figure.note or note,
        )


def _rounded(value: float | None) -> float | None:
    return value if value is None or isinstance(value, int) else round(float(value), 4)


def _mup_rows(mups: Sequence[Mup]) -> Iterator[Sequence[object]]:
    yield (
        "site",
        "recording",
        "unit",
        "name",
        "counted",
        "note",
        "firings",
        "rate_hz",
        *MUP_MEASURES,
        "outlier",
        "rise_time_ms",
    )
    for mup in mups:
        site, unit = mup.site, mup.unit
        names = (
            site.number,
            site.recording,
            unit.id,
            unit.name,
            int(not mup.left_out),
            mup.left_out,
        )
        measures = unit.firing.firings, unit.firing.rate_hz, *map(mup.value, MUP_MEASURES)
        yield *names, *map(_rounded, measures), " ".join(mup.outliers), _rounded(unit.rise_ms)


def _spontaneous_rows(sites: Sequence[Site]) -> Iterator[Sequence[object]]:
    yield "site", "recording", "kind", "first_s", "last_s", "discharges", "rate_hz", "amplitude_uv"
    for site in sites:
        for found in site.findings:
            measures = (
                found.times_s[0],
                found.times_s[-1],
                len(found.times_s),
                found.rate_hz,
                found.amplitude_uv,
            )
            yield site.number, site.recording, found.kind, *map(_rounded, measures)


def _turns_rows(sites: Sequence[Site]) -> Iterator[Sequence[object]]:
    yield "site", "recording", "time_s", "turns_s", "amplitude_uv"
    for site in sites:
        for time_s, epoch in site.epochs:
            yield site.number, site.recording, *map(_rounded, (time_s, *epoch))
