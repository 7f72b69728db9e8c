"""The daemon's side of live decoding: it keeps the decoding process alive and passes on its commands."""

import contextlib
import logging
import os
import select
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Collection, Sequence
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

import numpy as np

from emgd.errors import EmgdError
from emgd.movement.decoder_file import check_fit, load_decoder
from emgd.movement.worker import FIRING_BYTES, Report
from emgd_drivers.ring import Ring
from emgd_drivers.source import StreamInfo
from emgd_dsp.arrays import Array
from emgd_dsp.movement.control import Command
from emgd_dsp.movement.faults import Fault
from emgd_dsp.movement.session import parts
from emgd_dsp.movement.settings import ControlSettings
from emgd_dsp.movement.windows import STEP_S, WINDOW_S

START_S = 60.0  # for the process's imports, on a slow and busy machine
SILENT_S = 0.15  # a healthy process reports at least every 120 ms, even as the source stalls
HUNG_S = 5.0
RESTART_S = 0.5
MOST_UNITS_MISSING = 0.2

log = logging.getLogger(__name__)


class _Process:
    """The decoding process, a link to it, and a pipe for firings that never blocks its writer."""

    def __init__(self, firings: int) -> None:
        self.link, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [
                    sys.executable,
                    "-P",
                    "-c",
                    "from emgd.movement.worker import main; main()",
                    str(theirs.fileno()),
                ],
                stdin=firings,
                pass_fds=[theirs.fileno()],
                process_group=0,  # Ctrl-C is for the daemon alone
            )

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        self.link.close()


class LiveDecoder:
    def __init__(self, path: Path, settings: ControlSettings) -> None:
        self._path, self._settings = Path(path), settings
        self._decoder = load_decoder(self._path)
        self._firings_out, self._firings_in = os.pipe()
        os.set_blocking(self._firings_in, False)
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None
        self._process = _Process(self._firings_out)
        # Ready before the source opens, so that its first windows are not late.
        try:
            if not self._process.link.poll(START_S):
                raise TimeoutError
            self._greet()
        except (EOFError, OSError):
            self.close()
            raise EmgdError(
                "The decoding process did not start. Check free memory and the installation."
            ) from None

    def describe(self) -> dict[str, Any]:
        return {"file": str(self._path), "movements": list(self._decoder.movements)}

    def start(
        self,
        info: StreamInfo,
        ring: Ring,
        publish: Callable[[dict[str, Any]], None],
        groups: Sequence[Sequence[int]] = (),
        unit_ids: Collection[int] = (),
    ) -> None:
        """Follow the ring. `publish` gets the fields of each `movement` event, on another thread."""
        check_fit(self._decoder, self._path, info, groups)
        self._check_units(unit_ids)
        self._info, self._ring, self._publish = info, ring, publish
        self._thread = threading.Thread(target=self._supervise, name="movement", daemon=True)
        self._thread.start()

    def observe(self, mups: Array) -> None:
        """Take the hot path's MUP rows."""
        if not self._decoder.extractor.units or not len(mups):
            return
        firings = mups[mups["unit"] > 0]
        data = np.column_stack([firings["sample"], firings["unit"], firings["group"]]).tobytes()
        size = select.PIPE_BUF - select.PIPE_BUF % FIRING_BYTES  # written whole or not at all
        with contextlib.suppress(BlockingIOError):  # the process is stuck, which its silence will show
            for at in range(0, len(data), size):
                os.write(self._firings_in, data[at : at + size])

    def close(self) -> None:
        if self._closing.is_set():
            return
        self._closing.set()
        self._process.kill()
        if self._thread:
            self._thread.join()
        self._process.close()
        os.close(self._firings_in)
        os.close(self._firings_out)

    def _check_units(self, unit_ids: Collection[int]) -> None:
        units = self._decoder.extractor.units
        missing = ", ".join(absent := [str(unit) for unit in units if unit not in unit_ids])
        if len(absent) > MOST_UNITS_MISSING * len(units):
            raise EmgdError(
                f"The decoder {self._path} uses motor units that the daemon does not have ({missing}). "
                "Give the --bank file that was in use during its calibration, or calibrate again."
            )
        if absent:
            log.warning("The bank lacks the decoder's units %s, which count as silent.", missing)

    def _greet(self) -> None:
        self._process.link.recv()
        self._process.link.send((self._decoder, self._settings))

    def _supervise(self) -> None:
        while not self._closing.is_set():
            with contextlib.suppress(EOFError, OSError):
                self._relay(self._process.link)
            self._process.close()
            if not self._closing.is_set():
                log.warning("The decoding process failed. The output is rest until it has restarted.")
                self._restart()

    def _relay(self, link: Connection) -> None:
        with socket.socket(fileno=os.dup(link.fileno())) as channel:
            socket.send_fds(channel, [b"\0"], [self._ring.fileno()])
        link.send(self._info.rail_uv)
        while link.poll(SILENT_S) or self._rest_until(link.poll, HUNG_S):
            self._send(link.recv())

    def _restart(self) -> None:
        while not self._closing.is_set():
            self._rest_until(self._closing.wait, RESTART_S)
            with contextlib.suppress(EOFError, OSError):
                self._process = _Process(self._firings_out)
                if self._rest_until(self._process.link.poll, START_S):
                    self._greet()
                    return
            self._process.close()

    def _rest_until(self, happens: Callable[[float], bool], timeout_s: float) -> bool:
        """Publish rest at the usual pace while waiting. Return whether it happened."""
        deadline = time.monotonic() + timeout_s
        while time.monotonic() < deadline and not self._closing.is_set():
            self._send(Report(self._ring.head, Command(fault=Fault("decoder"))))
            if happens(STEP_S):
                return True
        return False

    def _send(self, report: Report) -> None:
        command, fault = report.command, report.command.fault
        self._publish(
            {
                "movement": command.movement,
                "movements": list(parts(command.movement)),
                "confidence": command.confidence,
                "speed": command.speed,
                "raw": command.raw,
                "rejected": command.rejected,
                "fault": fault.kind if fault else None,
                "channel": fault.channel + 1 if fault and fault.channel is not None else None,
                "sample": report.end,
                "time_s": report.end / self._info.rate_hz,
                "window_s": WINDOW_S,
                "processing_s": report.processing_s,
            }
        )
