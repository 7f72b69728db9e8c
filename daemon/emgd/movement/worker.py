"""The decoding process. It reads windows from the ring, so the hot loop shares no lock with it."""

import os
import select
import signal
import socket
import sys
import time
from multiprocessing.connection import Connection
from typing import NamedTuple

import numpy as np

from emgd_drivers.ring import Ring
from emgd_dsp.arrays import Ints
from emgd_dsp.movement.control import Command, Controller
from emgd_dsp.movement.decoder import Decoder
from emgd_dsp.movement.faults import Fault
from emgd_dsp.movement.session import no_firings
from emgd_dsp.movement.settings import ControlSettings
from emgd_dsp.movement.unit_features import HISTORY_S
from emgd_dsp.movement.windows import STEP_S, Window, step_length, window_length

POLL_S = 0.001
STALL_S = 0.07  # without a new sample; leaves 30 ms of the 100 in which the output must be rest
MOST_BEHIND = 10  # windows; older ones are passed over, since a stale command is worse than none
FIRING_BYTES = 24  # three int64


class Report(NamedTuple):
    end: int
    command: Command
    processing_s: float = 0.0


class Follower:
    """Decides each window as soon as the ring holds it. Windows end at multiples of the step."""

    def __init__(
        self, decoder: Decoder, settings: ControlSettings, ring: Ring, rail_uv: float | None, now: float
    ) -> None:
        rate_hz = decoder.extractor.rate_hz
        self._controller, self._ring = Controller(decoder, settings, rail_uv), ring
        self._length, self._step = window_length(rate_hz), step_length(rate_hz)
        self._history = round(HISTORY_S * rate_hz) + MOST_BEHIND * self._step
        self._firings = no_firings()
        self._end = 0
        self._head = ring.head
        self._overdue = now + STALL_S

    def add_firings(self, rows: Ints) -> None:
        recent = self._firings[self._firings[:, 0] > self._ring.head - self._history]
        self._firings = np.concatenate([recent, rows])

    def step(self, now: float) -> Report | None:
        head = self._ring.head
        if head != self._head:
            self._head, self._overdue = head, now + STALL_S
        oldest = max(head - MOST_BEHIND * self._step, self._ring.tail)
        end = max(self._end, oldest - oldest % self._step) + self._step
        if end <= head:
            began = time.perf_counter()
            if end > self._end + self._step:
                self._controller.halt(Fault("lost"))  # the vote must not reach across what was passed over
            self._end = end
            command = self._controller.step(
                Window(self._ring.read(end - self._length, end), end, self._firings)
            )
            return Report(end, command, time.perf_counter() - began)
        if now >= self._overdue:
            self._overdue = now + STEP_S
            return Report(head, self._controller.halt(Fault("lost")))
        return None


def _work(link: Connection, firings: int) -> None:
    link.send(None)  # imports are done, so the daemon will not wait long to hand over the decoder
    decoder, settings = link.recv()
    with socket.socket(fileno=os.dup(link.fileno())) as channel:
        descriptors = socket.recv_fds(channel, 1, 1)[1]
    rail_uv = link.recv()
    follower = Follower(decoder, settings, Ring.attach(descriptors[0]), rail_uv, time.monotonic())
    wait_s = 0.0
    while True:
        if select.select([firings], [], [], wait_s)[0]:
            if not (data := os.read(firings, 4096 * FIRING_BYTES)):
                return  # only the daemon holds the pipe, so even its SIGKILL ends this
            follower.add_firings(np.frombuffer(data, np.int64).reshape(-1, 3))
        if report := follower.step(time.monotonic()):
            link.send(report)
        wait_s = 0.0 if report else POLL_S


def main() -> None:
    # A service manager signals every process at once; the daemon would take this one's end for a fault.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        _work(Connection(int(sys.argv[1])), sys.stdin.fileno())
    except (EOFError, ConnectionError):
        return
