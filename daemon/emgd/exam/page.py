"""The report on one muscle."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from emgd.exam.figures import seconds_of_recruitment
from emgd.exam.findings import Findings, listed
from emgd.exam.pool import ENOUGH_MUPS, Mup, values
from emgd.exam.reference import BAND, by_reference, scope_of
from emgd.exam.sites import Site
from emgd.report import figures
from emgd.report.chart import Chart
from emgd.report.render import render_page
from emgd.storage.exam_file import GRADES
from emgd.storage.norms import METHOD, MUP_MEASURES, Limit
from emgd_dsp.quantify.spontaneous import SHOWN_MS, Finding

INK, MARKED = figures.COLOURS[:2]
SCATTER_SIZE = (300, 215)
MAX_FINDINGS_SHOWN = 15
SHARED = {  # with the report on the whole person
    "BAND": BAND,
    "ENOUGH_MUPS": ENOUGH_MUPS,
    "GRADES": GRADES,
    "METHOD": METHOD,
    "by_reference": by_reference,
    "listed": listed,
    "scope_of": scope_of,
}


def exam_page(found: Findings) -> bytes:
    sites = found.sites
    counted = sorted(found.counted, key=lambda mup: mup.value("duration_ms") or 0)
    discharges = [(site, finding) for site in sites for finding in site.findings]
    seconds = [second for site in sites for second in seconds_of_recruitment(site)]
    epochs = [epoch for site in sites for _, epoch in site.epochs]
    gallery = [
        (mup.label + " P" * mup.unit.mup.polyphasic + " *" * bool(mup.outliers), mup.unit, _colour(mup))
        for mup in counted
    ]
    by_site: dict[int, list[Mup]] = {site.number: [] for site in sites}
    for mup in found.mups:
        by_site[mup.site.number].append(mup)
    return render_page(
        "exam.html",
        **SHARED,
        found=found,
        exam=found.exam,
        entries={entry.folder: entry for entry in found.exam.recordings},
        by_site=by_site,
        singles={f"mean_{name}": (name, values(counted, name)) for name in MUP_MEASURES},
        gallery=figures.gallery(gallery),
        scatters=[_duration_chart(counted, found.single_limits), _recruitment_chart(seconds), _cloud(sites)],
        recruited=np.median(seconds, axis=0).tolist() if seconds else None,
        pattern=np.median(epochs, axis=0).tolist() if epochs else None,
        discharges=[
            (site, finding, _finding_chart(site, finding)) for site, finding in _some_of_each(discharges)
        ],
        more_discharges=max(0, len(discharges) - MAX_FINDINGS_SHOWN),
    )


def _some_of_each(found: list[tuple[Site, Finding]]) -> list[tuple[Site, Finding]]:
    seen, places = Counter[str](), []
    for _, finding in found:
        places.append(seen[finding.kind])
        seen[finding.kind] += 1
    return [found[i] for i in sorted(np.argsort(places, kind="stable")[:MAX_FINDINGS_SHOWN])]


def _colour(mup: Mup) -> str:
    return MARKED if mup.outliers else INK


def _duration_chart(mups: Sequence[Mup], limits: Mapping[str, Limit]) -> Chart:
    """Amplitude is on a log scale, where a myopathy's and a neuropathy's MUPs both have room."""
    durations, logs = np.array(values(mups, "duration_ms")), np.log10(values(mups, "amplitude_uv"))
    y_range = (logs.min(initial=1.7) - 0.1, logs.max(initial=3.5) + 0.1)
    chart = Chart(
        "Amplitude, µV, against duration", *SCATTER_SIZE, (0, durations.max(initial=22) + 3), y_range
    )
    chart.x_axis("ms")
    for uv in (size * 10**power for power in range(5) for size in (1, 3)):
        if y_range[0] <= np.log10(uv) <= y_range[1]:
            chart.line(np.array(chart.x_range), np.log10([uv, uv]), "grid")
            chart.name_row(np.log10(uv), str(uv))
    if limit := limits.get("duration_ms"):
        chart.uprights([ms for ms in (limit.low, limit.high) if ms is not None], *y_range, "limit")
    if limit := limits.get("amplitude_uv"):
        for level in (level for level in (limit.low, limit.high) if level and level > 0):
            chart.line(np.array(chart.x_range), np.log10([level, level]), "limit")
    for mup, duration, log in zip(mups, durations, logs, strict=True):
        chart.dots([duration], [log], _colour(mup), "points")
    return chart


def _recruitment_chart(seconds: Sequence[tuple[int, float]]) -> Chart:
    counts, rates_hz = np.reshape(seconds[:: 1 + len(seconds) // figures.MAX_DOTS], (-1, 2)).T
    ranges = (0, counts.max(initial=8) + 2), (0, rates_hz.max(initial=28) + 2)
    chart = Chart("Fastest unit's rate, Hz, in each second", *SCATTER_SIZE, *ranges)
    chart.x_axis("units")
    chart.y_axis()
    chart.dots(counts + np.linspace(-0.2, 0.2, len(counts)), rates_hz, INK)  # spread, so that equal ones show
    return chart


def _cloud(sites: Sequence[Site]) -> Chart:
    epochs = [epoch for site in sites for _, epoch in site.epochs]
    turns_s, amplitudes = np.reshape(epochs[:: 1 + len(epochs) // figures.MAX_DOTS], (-1, 2)).T
    ranges = (0, 1.15 * turns_s.max(initial=700)), (0, 1.1 * amplitudes.max(initial=1000))
    chart = Chart("Mean amplitude a turn, µV", *SCATTER_SIZE, *ranges)
    chart.x_axis("turns/s")
    chart.y_axis()
    chart.dots(turns_s, amplitudes, INK)
    return chart


def _finding_chart(site: Site, finding: Finding) -> Chart:
    low, high = float(finding.waveform.min()), float(finding.waveform.max())
    y_range = (low - 0.1 * (high - low) - 1, high + 0.1 * (high - low) + 1)
    chart = Chart(f"Site {site.number}, µV", *figures.GALLERY_SIZE, SHOWN_MS, y_range)
    chart.x_axis("ms")
    chart.y_axis()
    chart.trace(finding.waveform, "template", INK)
    return chart
