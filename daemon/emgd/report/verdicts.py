"""The verdict on each group of a finished decomposition."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from emgd.report.units import errors_of
from emgd.storage.results import Decomposed
from emgd_drivers.files import Recording
from emgd_dsp.arrays import Spread
from emgd_dsp.trust.causes import Verdict
from emgd_dsp.trust.verdict import LEARNING_S, judge_group


def judge_groups(results: Decomposed, recording: Recording, spread: Spread = map) -> list[Verdict]:
    return list(spread(partial(verdict_on, results, recording), range(len(results.groups))))


def verdict_on(results: Decomposed, recording: Recording, group: int) -> Verdict:
    mups, channels = results.mups_of(group), results.groups[group]
    waveforms = {number: unit.waveform for number, (home, unit) in results.units.items() if home == group}
    learning = round(LEARNING_S * results.rate_hz) if results.settings.get("live") else 0
    read, span = results.reader(recording, group), (min(learning, results.length // 2), results.length)
    errors = {number: errors_of(results, mups, number) for number in waveforms}
    if results.is_grid(group):
        from emgd_dsp.grid.verdict import judge_grid

        return judge_grid(read, span, results.rate_hz, mups, waveforms, errors)
    return judge_group(
        read,
        span,
        results.rate_hz,
        mups,
        waveforms,
        errors,
        results.method == "full",
        partial(recording.read, channels=channels),
        any(o.channel in channels and (o.spontaneous or o.kind == "train") for o in results.manifest.others),
    )


def verdict_lines(verdicts: Sequence[Verdict], only: Callable[[Verdict], bool] = bool) -> Iterator[str]:
    for group, verdict in enumerate(verdicts, 1):
        if only(verdict):
            yield f"Group {group}: {verdict.word}. {verdict.message} {verdict.remedy}".rstrip()
