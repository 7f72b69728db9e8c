"""The far ends of a closed loop: an OSC receiver, and a device on a serial port."""

import contextlib
import os
import select
import socket
import threading
import time
import tty
from pathlib import Path

from pythonosc.osc_message import OscMessage


class Receivers:
    """Keeps what comes, with its time. `options` send a daemon's OSC here, and `port` is for its pulses."""

    def __init__(self, folder):
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self.socket.bind(("127.0.0.1", 0))
        self.options = ["--osc", f"127.0.0.1:{self.socket.getsockname()[1]}"]
        self.port, self.datagrams, self.pulses = Path(folder, "stimulator"), [], []
        self.plug()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def plug(self):
        self.device, self._host = os.openpty()
        tty.setraw(self._host)
        self.port.symlink_to(os.ttyname(self._host))

    def unplug(self):
        self.port.unlink()
        os.close(self.device)
        os.close(self._host)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self.close()

    def close(self):
        with contextlib.suppress(FileNotFoundError):
            self.unplug()
        self.socket.close()

    def osc(self, address):
        return [
            message.params for _, data in self.datagrams if (message := OscMessage(data)).address == address
        ]

    def read(self, timeout_s):
        """Take what has come. Return whether anything had."""
        ready = select.select([self.socket, self.device], [], [], timeout_s)[0]
        now = time.monotonic()
        if self.device in ready:
            self.pulses += [(now, byte) for byte in os.read(self.device, 4096)]
        if self.socket in ready:
            self.datagrams.append((now, self.socket.recv(1 << 16)))
        return bool(ready)

    def _run(self):
        while self.read(0.05) or not self._stop.is_set():
            pass
