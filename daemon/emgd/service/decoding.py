"""The daemon's side of live decoding: it passes on the decoder's commands, and rest while there are none."""

import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace

from emgd.errors import EmgdError
from emgd.events import Alarm, Cue, Unit
from emgd.protocol import Adapt
from emgd.service.decoding_alarms import alarms_of, spared_channels
from emgd.service.messages import Attach
from emgd.service.supervisor import Role, Supervisor
from emgd.storage.decoder_file import check_fit, load_decoder
from emgd.storage.session_file import known_unit
from emgd_drivers.source import StreamInfo
from emgd_drivers.stream.ring import Ring
from emgd_dsp.arrays import Array
from emgd_dsp.errors import DataError
from emgd_dsp.movement.control import Command
from emgd_dsp.movement.faults import Fault
from emgd_dsp.movement.session import REST, parts
from emgd_dsp.movement.settings import ControlSettings
from emgd_dsp.movement.unit_map import UnitMap
from emgd_dsp.movement.windows import STEP_S, WINDOW_S

DECODER = Role(
    "decoder",
    "emgd.service.decoding_worker",
    niceness=0,  # a hand waits for it
    start_s=60.0,  # for its imports, on a slow and busy machine
    silence_s=5.0,
    restart_s=(0.5, 0.5),
)
MAX_EARLIER = 8  # decoders that `revert` can go back through
SILENT_S = 0.15  # a healthy process reports at least every 120 ms, even as the source stalls

log = logging.getLogger(__name__)


class StartDecoder(NamedTuple):
    """To the process; and from it, once it has renewed the decoder."""

    decoder: bytes  # pickled once, so that a restart costs the hot loop little
    settings: ControlSettings
    path: Path


class Report(NamedTuple):
    end: int  # the sample at which the window ends
    command: Command
    processing_s: float = 0.0


class LiveDecoder:
    def __init__(self, supervisor: Supervisor, path: Path, settings: ControlSettings) -> None:
        self._path = Path(path)
        self._decoder = load_decoder(self._path)
        try:
            self._decoder.check_spare(settings.spare)
        except DataError as error:
            raise EmgdError(f"{path}: {error}") from None
        self._start = StartDecoder(pickle.dumps(self._decoder), settings, self._path)
        self._earlier: deque[StartDecoder] = deque(maxlen=MAX_EARLIER)
        self._units: dict[int, Unit] = {}
        self._state = Command()  # the process's latest
        self._adapting = False
        self._rest_at = 0.0
        self._ring: Ring | None = None
        self._process = process = supervisor.start(DECODER, self._take, self._begin)
        self._begin()
        # Ready before the source opens, so that its first windows are not late.
        while process.heard_at is None:
            if not process.alive:
                raise EmgdError("The decoding process did not start. Check free memory and the installation.")
            time.sleep(0.005)
            process.receive(time.monotonic())
            process.tend(time.monotonic())

    @property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The groups whose units it needs, if it needs any."""
        return self._decoder.extractor.groups if self._decoder.extractor.units else ()

    def describe(self) -> dict[str, Any]:
        previous = str(self._earlier[-1].path) if self._earlier else None
        return {
            "file": str(self._start.path),
            "movements": list(self._decoder.movements),
            "previous": previous,
        }

    def start(
        self,
        info: StreamInfo,
        ring: Ring,
        publish: Callable[[dict[str, Any]], None],
        groups: Sequence[Sequence[int]] = (),
        units: Iterable[Unit] = (),
        show: Callable[[Cue], None] = lambda _: None,
    ) -> None:
        """Follow the ring. `publish` gets the fields of each `movement` event, and `show` the cues."""
        check_fit(self._decoder, self._path, info, groups)
        self._units = {unit.unit: unit for unit in units}
        self._check_units()
        self._info, self._ring, self._publish, self._show = info, ring, publish, show
        self._rest_at = time.monotonic() + SILENT_S
        self._attach(ring)

    def observe(self, mups: Array) -> None:
        """Take the hot path's MUP rows."""
        if self._decoder.extractor.units:
            self._process.send(mups.tobytes())

    def hear(self, unit: Unit) -> None:
        """Take a `unit` event."""
        if self._decoder.extractor.units and self._ring is not None:
            self._units[unit.unit] = unit = replace(unit, shimmer=None, best_shimmer=None)
            if unit.gone:
                del self._units[unit.unit]
            self._process.send(unit, essential=True)

    def alarms(self) -> list[Alarm]:
        return list(alarms_of(self._state))

    def check_free(self) -> None:
        if self._adapting:
            raise EmgdError("The decoder is being renewed already. Follow the cues until they end.")

    def revert(self) -> dict[str, str]:
        """Go back to the decoder before the last adaptation."""
        if not self._earlier:
            raise EmgdError("No other decoder has been in use in this run. Give one to --decoder.")
        self._start = self._earlier.pop()
        self._process.send(self._start, essential=True)  # a process that is down gets it as it starts
        self._take(Cue("adapt", "done", REST, text=f"The decoder is {self._start.path.name} again."))
        return {"file": str(self._start.path)}

    def adapt(self, request: Adapt) -> None:
        """Begin to cue one repetition of each movement, from which the decoder is renewed."""
        if self._ring is None or not self._process.send(request):
            raise EmgdError("The decoder is not running. Wait for the state `running`, and try again.")
        self._adapting = True

    def poll(self, now: float) -> None:
        """Publish the commands that have come or, at their usual pace, rest while the process is silent."""
        self._process.receive(now)
        if self._ring is not None and now >= self._rest_at:
            self._send(Report(self._ring.head, Command(fault=Fault("decoder"))))
            self._rest_at = now + STEP_S

    def _begin(self) -> None:
        self._process.send(self._start)
        if self._ring is not None:
            self._attach(self._ring)
        if self._adapting:
            text = "The decoding process was restarted. Try again."
            self._take(Cue("adapt", "done", REST, text=text, failed=True))

    def _attach(self, ring: Ring) -> None:
        self._process.send(Attach(self._info, ()), ring.handle)
        self._process.send(list(self._units.values()), essential=True)

    def _check_units(self) -> None:
        extractor = self._decoder.extractor
        units = UnitMap(extractor.units, self._decoder.units, extractor.rate_hz)
        units.update(*map(known_unit, self._units.values()))
        missing = ", ".join(map(str, units.missing))
        if units.too_few:
            raise EmgdError(
                f"The decoder {self._path} uses motor units that the daemon does not have ({missing}). "
                "Give the --bank file that was in use during its calibration, or calibrate again."
            )
        if missing:
            log.warning("The bank lacks the decoder's units %s, which count as silent until learnt.", missing)

    def _take(self, message: object) -> None:
        match message:
            case Report():
                self._state = message.command
                self._send(message)
            case StartDecoder():
                self._earlier.append(self._start)
                self._start = message
            case Cue():
                if message.phase == "done":
                    self._adapting = False
                    log.info("%s", message.text)
                self._show(message)

    def _send(self, report: Report) -> None:
        self._rest_at = time.monotonic() + SILENT_S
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
                "spared": spared_channels(command),
                "turn": command.turn,
                "unfamiliar": command.unfamiliar,
                "sample": report.end,
                "time_s": report.end / self._info.rate_hz,
                "window_s": WINDOW_S,
                "processing_s": report.processing_s,
            }
        )
