"""For soak.py: a board, a daemon, and a subscriber that checks every sample that comes through."""

import contextlib
import functools
import io
import math
import mmap
import random
import sys
import time
from collections import Counter, defaultdict
from pathlib import Path
from typing import Self

import numpy as np
import zmq

from emgd.events import Alarm, Firing, Raw, Status, Unit
from emgd_dsp.arrays import F32, Array
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support.board import RATE_HZ, SCALE_UV, PtyBoard
from support.daemon import FIRST_START_S, Daemon, eventually
from support.recordings import records as records

LOOP_S = 20
FIFO_S = 0.25
AHEAD_S = 4.0  # a board that runs faster than real time waits for a subscriber this far behind
ESTABLISHED_HZ = 4.0  # a unit found this often at the start is expected at the end
SAME_S = 0.001
SAME_SHARE = 0.7  # of a unit's firings, at the same places in the loop; two different units share 2 %

Trains = dict[int, list[int]]


class Verdict:
    failed = False

    def check(self, passed: bool, figures: str) -> None:
        print("ok   " if passed else "FAIL ", figures, flush=True)
        self.failed |= not passed


@functools.cache
def _muscle(channels: int) -> F32:
    samples = simulate(Scene(rate_hz=RATE_HZ, channels=channels), LOOP_S).samples
    return np.rint(samples / SCALE_UV).clip(-32767, 32767) * SCALE_UV


class Board(PtyBoard):
    """Stands still at `limit`, counter and all."""

    limit: float = 0

    def tick(self) -> None:
        if self.index < self.limit:
            super().tick()
        else:
            self.send()


class Rig:
    def __init__(self, folder: Path, channels: int, *options: object, speed: float = 1) -> None:
        self._signal, self._speed, self._chance = _muscle(channels), speed, random.Random(0)
        self.damaged_share = 0.0
        self.board = Board(
            folder / "port",
            self._signal,
            step=round(32 * speed),
            pace_hz=speed * RATE_HZ,
            fifo_s=FIFO_S if speed == 1 else 2 * AHEAD_S,
            damage=self._damage,
        )
        self.daemon = Daemon(folder, self.board.spec, *options)
        self.status = Status("waiting")
        self.first = self.head = 0  # of the samples that came through
        self.board_late_s = 0.0  # the furthest that the board fell behind its own pace
        self.alarms: Counter[str] = Counter()
        self.memory: list[tuple[float, float]] = []  # (seconds, megabytes)
        self._whole = self._wrong = self._backwards = self._firings = 0
        self._trains: Trains = defaultdict(list)
        self._last: dict[int, int] = {}
        self._merged: dict[int, int] = {}
        self._silences: list[str] = []
        self._finished = False

    def __enter__(self) -> Self:
        self.daemon.start()
        topics = ["firing", "unit", "raw", "alarm", "status"]
        self._client = self.daemon.client(topics, timeout_s=FIRST_START_S)
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        # The daemon's log is shown only if the run broke off.
        with contextlib.redirect_stdout(sys.stdout if failure else io.StringIO()):
            self.daemon.__exit__()
        self.board.close()

    @property
    def elapsed_s(self) -> float:
        return time.monotonic() - self._began

    def start(self, first: int = 0) -> None:
        eventually(lambda: self._client.status().detail == "waiting for samples", FIRST_START_S)
        self._began = time.monotonic()
        self.watch(1.5)  # the side processes start, and the port opens
        self.board.restart(first)
        self.head = first
        self._release()
        self._began = time.monotonic()

    def stalled_subscriber(self, context: zmq.Context[zmq.Socket[bytes]]) -> zmq.Socket[bytes]:
        socket = context.socket(zmq.SUB)
        socket.rcvhwm = 1
        socket.subscribe(b"")
        socket.connect(self.daemon.publish)
        return socket

    def watch(self, seconds: float, needs_firings: str | None = None) -> None:
        """Take events for so long. `needs_firings` names a fault that must not stop them for a second."""
        deadline, fired_at, longest_s = time.monotonic() + seconds, time.monotonic(), 0.0
        while (left_s := deadline - time.monotonic()) > 0:
            if self.daemon.process.poll() is not None:
                raise SystemExit(f"FAIL  the daemon ended with {self.daemon.process.returncode}")
            event = self._client.receive(min(left_s, 0.2))
            longest_s = max(longest_s, time.monotonic() - fired_at)
            if isinstance(event, Firing):
                fired_at = time.monotonic()
            self._take(event)
            if self.board.limit == math.inf:
                self.board_late_s = max(self.board_late_s, self.elapsed_s - self.board.index / RATE_HZ)
        if needs_firings and longest_s > 1:
            self._silences.append(f"{longest_s:.1f} s {needs_firings}")

    def watch_until(self, sample: float) -> None:
        deadline = time.monotonic() + 60 + (sample - self.head) / RATE_HZ
        while self.head < sample:
            if time.monotonic() > deadline:
                raise SystemExit(f"FAIL  the daemon came to sample {self.head}, and not to {sample:.0f}")
            self.watch(0.1)

    def one_loop(self) -> Trains:
        """Return where in the loop each unit fires."""
        self._trains = defaultdict(list)
        self.watch_until(self.head + len(self._signal))
        trains, self._trains = self._trains, defaultdict(list)
        return trains

    def wrong(self, first: int, samples: Array) -> int:
        """Count the values that are neither marked as lost nor what the board sent for that instant."""
        sent = self._signal[np.arange(first, first + len(samples)) % len(self._signal)]
        return int(((samples != sent) & ~np.isnan(samples)).sum())

    def finish(self, verdict: Verdict) -> None:
        """Stop the board, balance the books, and stop the daemon."""
        self._finished, self.board.limit = True, 0
        self.watch(0.5)
        sent = self.board.index
        for _ in range(100):
            if self.head < sent:
                self.watch(0.1)
        status = self.status = self._client.status()
        span = sent - self.first
        verdict.check(
            status.sample == sent and self._whole + status.lost_samples == span and not self._wrong,
            f"samples: {span} sent = {self._whole - status.skipped_samples} processed "
            f"+ {status.lost_samples} counted as lost + {status.skipped_samples} counted as skipped; "
            f"{span - self._whole - status.lost_samples} unaccounted for, {self._wrong} wrong values",
        )
        verdict.check(
            not self._backwards and not self._silences and self._firings > 0,
            f"firings: {self._firings}, {self._backwards} out of order; pauses: {self._silences or 'none'}",
        )
        verdict.check(
            not self._client.lost, f"events that the reading subscriber missed: {self._client.lost}"
        )
        code = self.daemon.stop()
        verdict.check(code == 0 and "Traceback" not in self.daemon.log, f"the daemon ended with {code}")
        if "Traceback" in self.daemon.log:
            print(self.daemon.log)

    def judge_ids(self, before: Trains, after: Trains, verdict: Verdict) -> None:
        """An id has survived if it, or the one that it was merged into, still marks the same firings."""
        established = [unit for unit, train in before.items() if len(train) >= ESTABLISHED_HZ * LOOP_S]
        gone = []
        for unit in established:
            heir = unit
            while heir in self._merged:
                heir = self._merged[heir]
            apart = np.abs(np.subtract.outer(before[unit], after.get(heir, [-RATE_HZ]))).min(axis=1)
            if np.mean(apart <= SAME_S * RATE_HZ) < SAME_SHARE:
                gone.append(unit)
        verdict.check(
            bool(established) and not gone,
            f"ids: {len(established) - len(gone)} of {len(established)} mark the same firings at the end"
            f"{f' (not {sorted(gone)})' if gone else ''}; {len(after)} fire then, of {len(self._last)} ever",
        )

    def _release(self) -> None:
        if not self._finished:
            self.board.limit = math.inf if self._speed == 1 else self.head + AHEAD_S * RATE_HZ

    def _take(self, event: object) -> None:
        match event:
            case Firing():
                self._firings += 1
                self._backwards += event.sample <= self._last.get(event.unit, -1)
                self._last[event.unit] = event.sample
                self._trains[event.unit].append(event.sample % len(self._signal))
            case Raw():
                samples = event.samples.array
                whole = np.flatnonzero(~np.isnan(samples[:, 0]))
                if len(whole) and not self._whole:
                    self.first = event.sample + int(whole[0])
                self.head = event.sample + len(samples)
                self._release()
                self._whole += len(whole)
                self._wrong += self.wrong(event.sample, samples)
            case Unit(change="merged", other=int(other)):
                self._merged[event.unit] = other
            case Alarm(active=True):
                self.alarms[event.kind] += 1
            case Status():
                self.status = event
                with contextlib.suppress(OSError):  # a child has just died
                    self.memory.append((self.elapsed_s, self._megabytes()))

    def _megabytes(self) -> float:
        pids = [self.daemon.process.pid, *self.daemon.children()]
        pages = sum(int(Path(f"/proc/{pid}/statm").read_text().split()[1]) for pid in pids)
        return pages * mmap.PAGESIZE / 1e6

    def _damage(self, _index: int, frame: bytes) -> bytes:
        if not self.damaged_share or self._chance.random() > self.damaged_share:
            return frame
        at = self._chance.randrange(len(frame))
        flipped = frame[:at] + bytes([frame[at] ^ 0x10]) + frame[at + 1 :]
        return self._chance.choice([flipped, frame[:at], self._chance.randbytes(at) + frame])
