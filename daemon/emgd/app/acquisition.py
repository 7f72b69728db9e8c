"""The app's own daemon: one source at a time, on endpoints that outlast it, so that the page can follow."""

import contextlib
import secrets
import subprocess
import time
from collections import Counter
from pathlib import Path

import msgspec

from emgd.app.folder import Folder
from emgd.channels import parse_channels
from emgd.client import Client
from emgd.display.demo import end, private_endpoints, spawn_emgd
from emgd.errors import EmgdError
from emgd.events import Status, Unit
from emgd_drivers.files import ReadOptions
from emgd_drivers.registry import known_schemes
from emgd_dsp.quantify.mup import NOISY, ON_SKIN, SMALL, is_distant, rise_time_ms
from emgd_dsp.trust.errors import MAX_TRUSTED, MIN_FIRINGS

POLL_TIMEOUT_S = 0.5
MIN_HEARD_S = 2.0  # a unit that fell silent sooner after Record belongs to the needle's last place
MAX_TAKE_S = 600.0  # a site that was never stopped must not fill the disk


class Choice(msgspec.Struct, frozen=True):
    """A device, or else a file of the app's folder; and what the user says of it."""

    device: str = ""
    file: str = ""
    rate_hz: float | None = None
    scale_uv: float | None = None
    channels: str | None = None
    stream: str | None = None
    raw: str | None = None

    @property
    def options(self) -> ReadOptions:
        channels = parse_channels(self.channels) if self.channels else None
        return ReadOptions(self.rate_hz, self.scale_uv, channels, self.stream or None, self.raw or None)


class Acquisition:
    def __init__(self, folder: Folder, stack: contextlib.ExitStack) -> None:
        self._folder = folder
        self._scratch, self.publish, self.control = stack.enter_context(private_endpoints())
        self._client = stack.enter_context(Client(self.publish, self.control, topics=()))
        # The daemon keeps its units' measures fresh only for a subscriber.
        self._poller = stack.enter_context(
            Client(self.publish, self.control, topics=["unit"], timeout_s=POLL_TIMEOUT_S)
        )
        stack.callback(self.disconnect)
        self._process: subprocess.Popen[bytes] | None = None
        self.choice: Choice | None = None
        self.status: Status | None = None
        self.problem = ""
        self.mups: dict[tuple[int, int], int] = {}  # by group and site of this take: the units that count
        self._first_sample = 0  # of this take
        self.take = ""  # tells this take from any other
        self.taking_since: float | None = None

    def connect(self, choice: Choice, records: Path) -> None:
        options = choice.options
        if choice.file:
            source = str(self._folder.recording(choice.file, options))
        elif (source := choice.device.strip()).partition(":")[0].lower() not in (
            schemes := ["sim", *known_schemes()]
        ):
            raise EmgdError(f"A device is written DRIVER:ADDRESS, with one of {', '.join(schemes)}.")
        if "\0" in source + (choice.stream or "") + (choice.raw or ""):
            raise EmgdError("The source's name holds a null character. Type it again.")
        self.disconnect()
        (config := self._scratch / "emgd.toml").write_text("record_at_start = false\n")
        given = {
            "rate": choice.rate_hz,
            "scale": choice.scale_uv,
            "channels": choice.channels,
            "stream": choice.stream,
            "raw": choice.raw,
        }
        given |= {
            "config": str(config),
            "record": str(records),
            "publish": self.publish,
            "control": self.control,
        }
        arguments = [f"--{name}={value}" for name, value in given.items() if value]
        self._process = spawn_emgd(["run", source, *arguments], self._scratch / "log")
        self.choice, self.problem = choice, ""

    def disconnect(self) -> None:
        """A site that is being taken is complete on disk when this returns."""
        if self._process:
            end(self._process)
        self._process = self.choice = self.status = self.taking_since = None
        self.mups = {}

    def poll(self) -> None:
        if self._process is None:
            return
        if (code := self._process.poll()) is not None:
            said = last_message(self._scratch / "log") if code > 0 else ""
            self.problem = said or ("The daemon stopped. Connect again." if code else "")
            self.disconnect()
            return
        with contextlib.suppress(EmgdError):  # it is still starting, or busy
            while self._poller.receive(0):
                pass
            self.status = self._poller.status()
            if self.taking_since and self.status.rate_hz:
                self.count(self._poller.units(), self.status.rate_hz)
        if self.taking_since and time.monotonic() > self.taking_since + MAX_TAKE_S:
            self.stop()

    def start(self) -> None:
        if self.taking_since:
            raise EmgdError("A site is being recorded already.")
        if self.status is None or self.status.state != "running":
            raise EmgdError("No signal is arriving. Connect a source first.")
        if not self.status.decomposing:
            raise EmgdError("This source is too slow for MUPs. Connect one of at least 4 kHz.")
        # The needle is in a new place. A busy learner obeys later, and the recording must not wait for it.
        with contextlib.suppress(EmgdError):
            self._poller.relearn()
        self._first_sample = self.status.sample
        self._client.start_recording()
        self.taking_since, self.mups, self.take = time.monotonic(), {}, secrets.token_hex(4)

    def stop(self, take: str | None = None) -> None:
        if self.taking_since and take not in (None, self.take):
            raise EmgdError("That recording has ended, and another has begun. It was not stopped.")
        if self.taking_since:
            try:
                self._client.stop_recording()
            except EmgdError:
                self.disconnect()
                raise
            self.taking_since = None

    def count(self, units: list[Unit], rate_hz: float) -> None:
        """The daemon forgets a site's units once the needle has moved on, but they have been recorded."""
        units = [unit for unit in units if unit.last_sample > self._first_sample + MIN_HEARD_S * rate_hz]
        counts = Counter((unit.group, unit.site) for unit in units if _would_count(unit, rate_hz))
        present = {unit.group: unit.site for unit in sorted(units, key=lambda unit: unit.last_sample)}
        for group, site in {(unit.group, unit.site) for unit in units}:
            kept = 0 if site == present[group] else self.mups.get((group, site), 0)
            self.mups[group, site] = max(counts[group, site], kept)


def last_message(log: Path) -> str:
    """Return what a command of ours said last on its way out."""
    lines = log.read_text("utf-8", "replace").splitlines()
    return next((line.removeprefix("emgd: ") for line in reversed(lines) if line.startswith("emgd: ")), "")


def _would_count(unit: Unit, rate_hz: float) -> bool:
    """A unit counts until it is known not to. At a brief site, only the report has the time to measure it."""
    train, measures = unit.train, unit.measures
    if not (train and train.valid and unit.template) or unit.notes.get("duration") in (NOISY, SMALL, ON_SKIN):
        return False
    if train.firings >= MIN_FIRINGS and train.missed + train.false > MAX_TRUSTED:
        return False
    wave = unit.template.array[int(measures.get("channel") or 1) - 1]
    return not is_distant(measures.get("amplitude_uv") or 0, rise_time_ms(wave, rate_hz))
