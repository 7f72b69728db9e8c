"""What the daemon says of itself: the `status` event, and the health by which alarms are judged."""

import statistics
from dataclasses import dataclass, field
from importlib.metadata import version
from time import monotonic
from typing import TYPE_CHECKING

from emgd.events import Baseline, Decoder, Status, Verdict
from emgd.service.alarms import Health
from emgd.service.aux_events import aux_channels
from emgd.service.conditions import Conditions
from emgd.service.hot_path import HotPath
from emgd.service.messages import Groups, LearnerState
from emgd.service.others import Others
from emgd.service.outputs import Output
from emgd.service.recorder import Recorder
from emgd.service.supervisor import SideProcess
from emgd.service.units import Units
from emgd.service.warmup import WarmUp
from emgd_drivers.stream.feed import Feed

if TYPE_CHECKING:
    from emgd.service.decoding import LiveDecoder


@dataclass
class State:
    """The daemon's parts, and what they have lately reported."""

    source: str
    feed: Feed
    units: Units
    conditions: Conditions
    others: Others
    recorder: Recorder
    learner: SideProcess
    warm_up: WarmUp
    decoder: "LiveDecoder | None"
    outputs: list[Output]
    hot_path: HotPath | None = None  # once the source has opened
    groups: Groups = ()
    layouts: list[list[tuple[int, int]]] = field(default_factory=list)
    finding_groups: bool = False  # all channels are one group meanwhile
    baselines: dict[int, Baseline] = field(default_factory=dict)  # by channel
    learner_state: LearnerState = field(default_factory=LearnerState)
    learner_heard_at: float = field(default_factory=monotonic)

    def __post_init__(self) -> None:
        self._version = version("emgd")
        self._born_at = self._second_began_at = monotonic()
        self._lag_s, self._second = 0.0, Status("waiting")

    @property
    def sample(self) -> int:
        return self.hot_path.ring.head if self.hot_path else 0

    def status(self) -> Status:
        feed, second, hot_path = self.feed, self._second, self.hot_path
        status = Status(
            "running" if feed.running else "waiting",
            self._detail(),
            self.source,
            self._version,
            monotonic() - self._born_at,
            sample=self.sample,
            lost_samples=feed.lost_samples,
            skipped_review_samples=self.learner_state.skipped_review_samples,
            lag_s=second.lag_s,
            latency_ms=second.latency_ms,
            load=second.load,
            units=len(self.units.current),
            learner_restarts=self.learner.restarts,
            quality=self.conditions.quality,
            alarms=self.conditions.alarms,
            recording=self.recorder.folder,
            decoder=Decoder(**self.decoder.describe()) if self.decoder else None,
            verdicts=self._verdicts(),
            held=sorted(self.units.held),
            baselines=list(self.baselines.values()),
        )
        if hot_path and (info := feed.info):
            status.rate_hz, status.true_rate_hz = float(info.rate_hz), float(feed.true_rate_hz)
            status.labels = list(info.labels)
            status.aux = aux_channels(info)
            status.groups = [[channel + 1 for channel in group] for group in self.groups]
            status.layouts = self.layouts
            status.decomposing = hot_path.decomposer is not None
            status.skipped_samples, status.shed = hot_path.skipped_samples, hot_path.overload.level
        return status

    def end_second(self, now: float) -> None:
        """Renew the figures that are of the last second."""
        if hot_path := self.hot_path:
            latencies_s, second = hot_path.latencies_s, self._second
            second.latency_ms = 1000 * statistics.median(latencies_s) if latencies_s else None
            second.load = min(1.0, hot_path.worked_s / (now - self._second_began_at))
            second.lag_s, self._lag_s, hot_path.worked_s = self._lag_s, 0.0, 0.0
            latencies_s.clear()
        self._second_began_at = now

    def take_health(self, now: float, last: bool) -> Health:
        """How it has been since the last call. `last` is for the end of a recording."""
        feed, hot_path = self.feed, self.hot_path
        lag_s = hot_path.overload.worst_s() if hot_path else 0.0
        self._lag_s = max(self._lag_s, lag_s)
        misfits = self.units.take_misfits()
        standing = [alarm for part in (*self.outputs, self.decoder) if part for alarm in part.alarms()]
        if hot_path:  # until then the bank's units have not been loaded
            standing += self.units.lost(misfits)
        return Health(
            running=feed.running or last,
            sample=self.sample,
            rate_hz=feed.info.rate_hz if feed.info else 0.0,
            groups=len(self.groups) if not self.learner.retired else 0,
            notices=feed.notices(),
            lag_s=lag_s,
            shed=hot_path.overload.level if hot_path else 0,
            skipped_samples=hot_path.skipped_samples if hot_path else 0,
            learner_restarts=self.learner.restarts,
            learner_silent_s=now - self.learner_heard_at,
            misfits=misfits,
            interference=self.others.present(self.sample, feed.info.rate_hz) if feed.info else (),
            # Surface electrodes are no fault where movements are decoded.
            verdicts=[v for v in self._verdicts() if not (self.decoder and v.cause in ("surface", "narrow"))],
            recording_problem=self.recorder.problem,
            bank_problem=self.learner_state.bank_problem,
            baselines=list(self.baselines.values()),
            standing=standing,
        )

    def _verdicts(self) -> list[Verdict]:
        return self.learner_state.verdicts if self.learner.alive else []

    def _detail(self) -> str:
        if self.warm_up.is_alive():
            return "compiling the kernels" if self.warm_up.compiling else "loading the kernels"
        if not self.feed.running:
            return "waiting for samples"
        return "finding the channel groups" if self.finding_groups else ""
