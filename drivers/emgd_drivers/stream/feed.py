"""Makes one dependable stream of any Source: it reconnects, counts what is lost, and says what is wrong."""

import contextlib
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.errors import SourceError
from emgd_drivers.limits import check_stream
from emgd_drivers.source import Block, Source, StreamInfo
from emgd_drivers.stream.clock import SampleClock
from emgd_drivers.stream.health import Health
from emgd_drivers.stream.notices import Notices, notices_of


@dataclass(frozen=True)
class FeedTuning:
    retry_s: float = 0.25  # between attempts to open a source that has gone
    silent_s: float = 2.0  # with no sample for this long, the source counts as waiting
    reopen_s: float = 5.0  # and after this long it is reopened, since a frozen device reports no error
    counter_slack_s: float = 1.0  # how far a counter's step and the host's clock may disagree about a gap


TUNING = FeedTuning()

COUNTER_MODULUS = 2**32
MAX_UV = 1e9  # a kilovolt: no converter's value, and its square is still far from overflowing a float32


class Feed:
    """Reads `source`. One thread calls `read` and `close`; any may look at the rest.

    Its blocks are C-contiguous, writable float32, and their EMG is finite. Their `first` never goes back, and
    every sample from the first block on is either in a block or counted in `lost_samples`.
    """

    def __init__(self, source: Source, now: Callable[[], float] | None = None) -> None:
        now = now or time.monotonic
        self.info: StreamInfo | None = None  # set once; a source that comes back different is refused
        self.running = False  # whether samples are arriving
        self.lost_samples = 0
        self._source = source
        self._always_valid = getattr(source, "always_valid", False)  # spares a pass over each block
        self._time_of: Callable[[float], float | None] | None = getattr(source, "time_of", None)
        self._now = now
        self._notices = Notices(now)
        self._clock = SampleClock(1.0)
        self._health = Health(self._notices)
        self._pending: deque[Block] = deque()  # the rest of one block that NaNs have cut up
        self._open = False
        self._fresh = True  # no block has come since the source was opened
        self._retry_at = 0.0
        self._silent_since: float | None = None
        self._counter: int | None = None  # where the source's next block should start, on its own counter
        self._position = 0  # the same, unwrapped
        self._last_length = 0

    @property
    def true_rate_hz(self) -> float:
        """The rate on the host's clock; the declared one until the two can be told apart."""
        return self._clock.rate_hz if self.info else 0.0

    @property
    def lag_s(self) -> float:
        """How long the last block had been waiting when it was read."""
        return self._clock.lag_s if self.running else 0.0

    def source_time(self, sample: float) -> float:
        """When a recent sample was taken, by the source's own stamps; without those, its `host_time`."""
        time_s = None
        if self._time_of and self._counter is not None:
            time_s = self._time_of(sample - self._position + self._counter)
        return self.host_time(sample) if time_s is None else time_s

    def host_time(self, sample: float) -> float:
        """When a recent sample reached this computer, if it came promptly, on time.monotonic()."""
        return self._clock.host_time(sample)

    def notices(self) -> dict[str, str]:
        """What is wrong just now, as {kind: message with the remedy}."""
        return notices_of(self._source) | self._notices()

    def read(self, timeout_s: float) -> Block | None:
        """The next block, or None. The call that sets `info` returns None, to leave room for setting up.

        Raises SourceError until `info` is set. After that, a device that fails is waited for;
        a recording raises SourceError if it cannot be read on, and EOFError at its end.
        """
        if self._pending:
            return self._pending.popleft()
        if not self._open:
            self._connect(timeout_s)
            return None
        began = self._now()
        try:
            block = self._source.read(timeout_s)
        except (SourceError, OSError) as error:
            if self.info and not self.info.live:
                raise SourceError(str(error)) from error
            self._disconnect("source_gone", str(error))
            return None
        except EOFError:
            self.running = False
            raise
        now = self._now()
        if block is None or not len(block.samples):
            self._note_silence(began, now)
            return None
        if self._silent_since is not None:
            began, self._silent_since = self._silent_since, None
        return self._accept(block, now, now - began)

    def close(self) -> None:
        self._open = self.running = False
        self._fresh = True
        with contextlib.suppress(SourceError, OSError):
            self._source.close()

    def _connect(self, timeout_s: float) -> None:
        began = self._now()
        if began < self._retry_at:
            time.sleep(min(timeout_s, self._retry_at - began))
            return
        try:
            info = self._source.open(timeout_s)
            if info is not None:
                check_stream(info.name, info.channels, info.rate_hz)
        except (SourceError, OSError) as error:
            if self.info is None:
                self.close()
                raise SourceError(str(error)) from error
            self._disconnect("source_gone", str(error))
            return
        if info is None:
            return
        if self.info is None:
            self._clock = SampleClock(info.rate_hz)
            self.info = info
        elif (info.rate_hz, info.labels, info.aux) != (self.info.rate_hz, self.info.labels, self.info.aux):
            self._disconnect("source_changed", _difference(self.info, info))
            self._retry_at += TUNING.reopen_s - TUNING.retry_s  # each opening may reboot a board
            return
        self._open, self._silent_since = True, None

    def _disconnect(self, kind: str, message: str) -> None:
        self.close()
        self._retry_at = self._now() + TUNING.retry_s
        self._notices.end(*{"source_gone", "source_changed", "source_silent"} - {kind})
        self._notices.start(kind, message)

    def _note_silence(self, began: float, now: float) -> None:
        assert self.info is not None
        if self._silent_since is None:
            self._silent_since = began
        if now - self._silent_since > TUNING.silent_s and self.info.live:
            self.running = False
            message = f"{self.info.name} has stopped sending. Check its power, its cable and its program."
            self._notices.start("source_silent", message)
            if now - self._silent_since > TUNING.reopen_s:
                self._disconnect("source_silent", message)

    def _accept(self, block: Block, now: float, waited_s: float) -> Block | None:
        assert self.info is not None
        counter, samples = int(block.first), block.samples
        if counter != self._counter or self._fresh:
            repeated = self._follow(counter, len(samples), now)
            counter, samples = counter + repeated, samples[repeated:]
            if not len(samples):
                return None
        if samples.dtype != np.float32 or not samples.flags.carray:
            with np.errstate(over="ignore"):
                samples = np.array(samples, np.float32, order="C")
        first, self._last_length = self._position, len(samples)
        self._position += len(samples)
        self._counter = counter + len(samples)
        if not self.running:
            self.running = True
            self._notices.end("source_gone", "source_changed", "source_silent")
        if self._fresh:
            self._fresh = False
            self._clock.restart(self._position, now)
        emg = samples[:, : self.info.channels] if self.info.aux else samples
        if self._clock.observe(self._position, now, waited_s):
            self._health.check(self.info, self._clock, emg)
        if self._always_valid or np.abs(emg).max() < MAX_UV:  # false for NaN too
            return Block(first, samples)
        self._cut_out_invalid(first, samples)
        return self._pending.popleft() if self._pending else None

    def _follow(self, counter: int, length: int, now: float) -> int:
        """Move to a block that is not where it was expected. Return how many of its samples are repeats."""
        assert self.info is not None
        if self._counter is None:
            self._position = counter if counter >= 0 else counter % COUNTER_MODULUS
            return 0
        step = (counter - self._counter) % COUNTER_MODULUS
        rate_hz = self._clock.rate_hz
        # A device that ran on while it was closed has counted that time. One that restarted or paused
        # may be met just where it stopped.
        stood_still = self._fresh and self.info.live and step < TUNING.retry_s * rate_hz / 2
        if step == 0 and not stood_still:
            return 0
        if COUNTER_MODULUS - step <= self._last_length and counter != 0 and not self._fresh:
            return min(COUNTER_MODULUS - step, length)
        away = round((now - self._clock.host_time(self._position)) * rate_hz) - length
        # A restart can also look like a step forward, but then the counter is younger than the gap.
        young = counter <= away + TUNING.retry_s * rate_hz
        disagrees = abs(step - away) > TUNING.counter_slack_s * rate_hz
        if step >= COUNTER_MODULUS // 2 or stood_still or (young and disagrees):
            step = max(1, away)
            self._notices.flash(
                "counter_restart",
                f"{self.info.name} started counting afresh, so the gap of {step / rate_hz:.3f} s is "
                "estimated from the host's clock. If nobody restarted it, check its power supply.",
            )
        self._position += step
        self._lose(step)
        return 0

    def _cut_out_invalid(self, first: int, samples: NDArray[np.float32]) -> None:
        assert self.info is not None
        valid = np.abs(samples[:, : self.info.channels]) < MAX_UV
        whole = valid.all(axis=1)
        edges = np.flatnonzero(np.diff(whole, prepend=False, append=False)).reshape(-1, 2)
        self._pending.extend(Block(first + start, samples[start:stop]) for start, stop in edges.tolist())
        self._lose(len(samples) - int(whole.sum()))
        faulty = np.flatnonzero(~valid.all(axis=0)) + 1
        where = "every channel" if len(faulty) == self.info.channels else f"channel {faulty[0]}"
        self._notices.flash(
            "invalid_samples",
            f"{self.info.name} has values that are not numbers on {where}; those instants count as lost "
            "on all channels. If it lasts, mend the source or leave the channel out with --channels.",
        )

    def _lose(self, count: int) -> None:
        self.lost_samples += count
        self._notices.flash(
            "samples_lost",
            "Samples were lost, and the firings in them. If it goes on, check the cable or network, "
            "and that the link and this computer are fast enough for so many channels.",
        )


def _difference(before: StreamInfo, after: StreamInfo) -> str:
    was, now = (info.channels + sum(not one.digital for one in info.aux) for info in (before, after))
    change = f"{now} channels at {after.rate_hz:g} Hz, not {was} at {before.rate_hz:g} Hz"
    if (was, before.rate_hz) == (now, after.rate_hz):
        change = "other channel labels"
    return f"{before.name} came back with {change}. Set it as it was, or restart emgd to use it as it is."
