"""Boards on a real pty. The frame is built here from its description, apart from the driver's code."""

import contextlib
import os
import struct
import threading
import time
import tty
import zlib
from pathlib import Path

import numpy as np

RATE_HZ = 31250.0
SCALE_UV = 0.25


def frame(first, counts, rate_hz=RATE_HZ, scale_uv=SCALE_UV, width=2, version=1):
    """One frame of `counts`, (samples, channels)."""
    counts = np.asarray(counts).astype("<i4")
    length, channels = counts.shape
    head = struct.pack(
        "<2sBBHHIff", b"\xa5\x5a", version, width, channels, length, first % 2**32, rate_hz, scale_uv
    )
    body = head + counts.reshape(-1, 1).view(np.uint8)[:, :width].tobytes()
    return body + struct.pack("<I", zlib.crc32(body))


def ramp(first, length, channels):
    """Counts that tell their own index and channel, to prove that nothing is lost or moved."""
    return (np.arange(first, first + length)[:, None] + 100 * np.arange(channels)) % 1000 - 500


class Pty:
    """A port under a name that survives unplugging, as those in /dev/serial/by-id do."""

    def __init__(self, link):
        self.path = str(link)
        self._lock = threading.RLock()
        self._master = None
        self.plug()

    def plug(self):
        with self._lock:
            self._master, self._slave = os.openpty()
            tty.setraw(self._slave)
            os.set_blocking(self._master, False)
            self.device = os.ttyname(self._slave)
            self._queued = bytearray()
            Path(self.path).symlink_to(self.device)

    def unplug(self):
        with self._lock:
            if self._master is not None:
                Path(self.path).unlink()
                os.close(self._master)
                os.close(self._slave)
                self._master = None

    def send(self, data=b""):
        """Queue bytes, and write as many as the port takes. Return how many are left."""
        with self._lock:
            if self._master is None:
                return 0
            self._queued += data
            with contextlib.suppress(BlockingIOError):
                while self._queued:
                    del self._queued[: os.write(self._master, self._queued)]
            return len(self._queued)

    def receive(self):
        with self._lock, contextlib.suppress(BlockingIOError):
            if self._master is not None:
                return os.read(self._master, 4096)
        return b""

    def close(self):
        self.unplug()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class PacedPty(Pty):
    """Calls `tick` every `step` samples, from a thread."""

    def __init__(self, link, pace_hz, step):
        super().__init__(link)
        self.paused = False  # the counter runs on, and nothing is sent
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(step / pace_hz,), daemon=True)
        self._thread.start()

    def _run(self, period_s):
        due = time.monotonic()
        while not self._stop.wait(max(0, (due := due + period_s) - time.monotonic())):
            with self._lock:
                self.tick()

    def close(self):
        self._stop.set()
        self._thread.join()
        super().close()


class PtyBoard(PacedPty):
    """Sends frames in real time to `spec`, whether or not anyone reads, and drops them when its FIFO is full.

    `signal` is microvolts, (samples, channels), played in a loop; without it the board sends `ramp`.
    `index` is the counter: set it to 0 for a reboot. `damage(index, frame)` may return other bytes to send.
    """

    def __init__(self, link, signal=None, *, channels=2, rate_hz=RATE_HZ, first=0, step=32, width=2,
                 pace_hz=None, fifo_s=30.0, damage=None):  # fmt: skip
        self.spec = f"serial:{link}"
        self.counts = None if signal is None else np.rint(signal / SCALE_UV).clip(-32767, 32767)
        self.channels = channels if signal is None else signal.shape[1]
        self.rate_hz, self.index, self.step, self.width = rate_hz, first, step, width
        self.fifo_s, self.damage = fifo_s, damage
        super().__init__(link, pace_hz or rate_hz, step)

    def restart(self, index=0):
        with self._lock:
            self.index = index

    def tick(self):
        index, self.index = self.index, self.index + self.step
        if self.paused or self.send() > self.fifo_s * self.rate_hz * self.channels * self.width:
            return
        if self.counts is None:
            counts = ramp(index, self.step, self.channels)
        else:
            counts = self.counts[np.arange(index, self.index) % len(self.counts)]
        data = frame(index, counts, self.rate_hz, width=self.width)
        self.send(self.damage(index, data) if self.damage else data)


def spikerbox_frames(counts, bits):
    values = np.asarray(counts) + 2 ** (bits - 1)
    data = np.stack([values >> 7, values & 0x7F], axis=2).astype(np.uint8)
    data[:, 0, 0] |= 0x80
    return data.tobytes()


def spikerbox_message(text):
    return b"\xff\xff\x01\x01\x80\xff" + text + b"\xff\xff\x01\x01\x81\xff"


class PtySpikerBox(PacedPty):
    """Sends `ramp` as a SpikerBox does, and answers its commands in the middle of a frame."""

    def __init__(self, link, hardware_type="MSBPCDC", *, channels=2, bits=10, rate_hz=10_000.0, step=20):
        self.spec = f"spikerbox:{link}"
        self.hardware_type, self.channels, self.bits, self.step = hardware_type, channels, bits, step
        self.started = hardware_type not in ("MSBPCDC", "NSBPCDC")
        self.commands, self.messages, self.index = [], [], 0
        self.dropping = 0  # samples to leave out next
        super().__init__(link, rate_hz, step)

    def tick(self):
        for command in self.receive().decode().split():
            self.commands.append(command)
            if command == "b:;" and self.hardware_type:
                self.messages.append(f"HWT:{self.hardware_type};".encode())
            elif command in ("start:;", "h:;"):
                self.started = command == "start:;"
            elif command.startswith("c:") and self.hardware_type == "MUSCLESS":
                self.channels = int(command[2:-1])
        data = spikerbox_frames(ramp(self.index, self.step, self.channels), self.bits) * self.started
        self.index += self.step
        message = spikerbox_message(self.messages.pop(0)) if self.messages else b""
        if self.dropping > 0:
            self.dropping -= self.step
        elif not self.paused:
            self.send(data[:3] + message + data[3:])
