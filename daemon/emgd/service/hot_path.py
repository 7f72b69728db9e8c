"""From a block of samples to its `firing` events, with as little Python as will do."""

from collections import deque
from collections.abc import Callable
from time import monotonic
from typing import TYPE_CHECKING

from emgd.events import Firing
from emgd.service.aux_events import AuxEvents
from emgd.service.overload import CAUGHT_UP_S, PROBE_S, Overload
from emgd.service.publisher import Publisher
from emgd_drivers.source import Block
from emgd_drivers.stream.feed import Feed
from emgd_drivers.stream.ring import Ring
from emgd_dsp.arrays import Array

if TYPE_CHECKING:
    from emgd_dsp.clean.cleaner import Cleaner
    from emgd_dsp.grid.decomposer import GridDecomposer
    from emgd_dsp.live.decomposer import NeedleDecomposer

PIECE_S = 0.01  # a longer block is cut up, so that a backlog shows as lag and status goes on meanwhile


class HotPath:
    def __init__(
        self,
        feed: Feed,
        ring: Ring,
        decomposer: "NeedleDecomposer | GridDecomposer | None",
        publisher: Publisher,
        cleaner: "Cleaner | None" = None,
        recorded: bool = False,
    ) -> None:
        assert feed.info is not None
        self.ring, self.decomposer, self.cleaner = ring, decomposer, cleaner
        # The learner must see just what the kernels saw, and the recorder what the source sent.
        self.cleaned = Ring(ring.channels, ring.capacity) if cleaner else ring
        self._aux = AuxEvents(feed.info, feed.host_time) if feed.info.aux else None
        # For the recorder: the EMG, and then the other channels.
        self.whole = (
            Ring(ring.channels + len(feed.info.aux), ring.capacity) if recorded and self._aux else ring
        )
        self.overload = Overload()
        self.skipped_samples = 0
        self.worked_s = 0.0
        self.latencies_s: list[float] = []  # these two are emptied by whoever reads them
        self.mups: list[bytes] = []
        self.on_mups: Callable[[Array], None] | None = None
        self._feed, self._publisher = feed, publisher
        self._rate_hz = feed.info.rate_hz
        self._piece = max(1, round(PIECE_S * self._rate_hz))
        self._pieces: deque[Block] = deque()
        self._head: int | None = None

    def replace(self, decomposer: "NeedleDecomposer | GridDecomposer", cleaner: "Cleaner | None") -> None:
        """Decompose afresh from the next block on."""
        self.decomposer, self.cleaner = decomposer, cleaner
        self.cleaned = self.cleaned if cleaner else self.ring
        self.mups.clear()

    def step(self, timeout_s: float) -> None:
        """Take one block, if it comes in time."""
        overload = self.overload
        if self._pieces:
            block: Block | None = self._pieces.popleft()
        else:
            if PROBE_S < overload.lag_s <= CAUGHT_UP_S:
                timeout_s = 0.0
            block = self._feed.read(timeout_s)
        began = monotonic()
        if block is None:
            overload.found_nothing(timeout_s > 0, began)
            return
        first, samples = block
        if len(samples) > self._piece:
            cuts = range(self._piece, len(samples), self._piece)
            self._pieces.extend(Block(first + at, samples[at : at + self._piece]) for at in cuts)
            samples = samples[: self._piece]
        head = first + len(samples)
        overload.took(
            (head - (self._head or first)) / self._rate_hz, began - self._feed.host_time(head), began
        )
        self._head, whole = head, samples
        if self._aux:
            samples = whole[:, : self.ring.channels].copy()
        if self.decomposer is not None:
            if overload.skipping:
                self.skipped_samples += len(samples)
            else:
                cleaned = self.cleaner.process(first, samples) if self.cleaner else samples
                if len(mups := self.decomposer.process(first, cleaned)):
                    self._publish(mups)
                if self.cleaner:
                    self.cleaned.write(first, cleaned)
                    self.cleaner.scout()  # now that no firing waits for it
                    for span in self.cleaner.take_late():
                        self.cleaned.erase(*span)
        if self._aux:
            publisher, others = self._publisher, whole[:, self.ring.channels :]
            if events := self._aux.of(first, others, values="aux" in publisher.wanted):
                publisher.send(*events)
        self.ring.write(first, samples)
        if self.whole is not self.ring:
            self.whole.write(first, whole)
        self.worked_s += monotonic() - began

    def _publish(self, mups: Array) -> None:
        host_time, rate_hz = self._feed.host_time, self._rate_hz
        firings = [
            Firing(group + 1, unit, sample, sample / rate_hz, certainty, superimposed, host_time(sample))
            for sample, group, unit, certainty, superimposed in mups.tolist()
            if unit
        ]
        now = monotonic()
        self._publisher.send(*firings)
        self.latencies_s += [now - firing.host_s for firing in firings]
        self.mups.append(mups.tobytes())
        if self.on_mups:
            self.on_mups(mups)
