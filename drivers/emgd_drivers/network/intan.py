"""`intan:HOST[:COMMAND_PORT]`: an Intan controller, through the TCP ports of its RHX program."""

import contextlib
import logging
import time
from typing import NamedTuple

import numpy as np

from emgd_drivers.address import Endpoint, parse_endpoint, split_address
from emgd_drivers.errors import SourceError
from emgd_drivers.limits import check_stream
from emgd_drivers.network import tcp
from emgd_drivers.network.intan_commands import PORT_3_4, PORT_3_5, CommandPort, RefusedError
from emgd_drivers.network.intan_stream import ZERO, WaveformParser
from emgd_drivers.network.tcp import Connection, Steps
from emgd_drivers.source import Block, StreamInfo
from emgd_drivers.stream.driver import Driver
from emgd_drivers.stream.overrides import Chosen, Input, Selection

COMMAND_PORT = 5000
SCALE_UV = 0.195
HEADSTAGE_PORTS = "abcdefgh"
MAX_PORT_CHANNELS = 128
LISTEN_S = 5.0  # for RHX to open its waveform port, once asked
START_S = 1.0  # for the first samples of a run, before RHX is asked whether it has begun
STOP_S = 2.0
MAX_SKIPPED_BLOCKS = 8  # with no sound block in so many, the outputs have been changed
PRESS_CONNECT = "In RHX, open Network > Remote TCP Control and press Connect under Commands."

log = logging.getLogger("emgd.drivers")


class _Port(NamedTuple):
    input: Input
    zero: int  # the word that stands for no voltage
    bit: int = 0  # of a digital input, in the word that they share


class IntanSource(Driver):
    always_valid = True
    takes = ("channels", "aux")  # so that RHX sends no others

    def __init__(
        self, address: str, scale_uv: float | None = None, channels: Chosen = None, aux: Chosen = None
    ) -> None:
        super().__init__()
        where, _ = split_address("intan", address, ())
        self._endpoint = parse_endpoint("intan", where, COMMAND_PORT, "127.0.0.1")
        self._name = f"intan:{self._endpoint}"
        self._scale_uv, self._channels, self._aux = scale_uv, channels, aux
        self._opening = tcp.Handshake(self._open)
        # RHX listens only once for each press of Connect, so this outlasts `close`.
        self._commands: CommandPort | None = None
        self._waveforms: Connection | None = None
        self._is_our_run = False  # only a run that emgd started may be stopped
        self._failed = False
        self._next_index: int | None = None
        self._advised = False

    def open(self, timeout_s: float) -> StreamInfo | None:
        self._failed = True
        info = self._opening.advance(timeout_s)
        self._failed = False
        return info

    def close(self) -> None:
        self._opening.abandon()
        # After a failure RHX is left running, so that its counter tells how much was missed.
        if self._is_our_run and not self._failed:
            with contextlib.suppress(SourceError):
                tcp.Handshake(self._stop).advance(STOP_S, self._drain)
        if self._waveforms:
            self._waveforms.close()
        self._waveforms = None
        self._blocks.clear()

    def _receive(self, timeout_s: float) -> list[Block]:
        assert self._waveforms is not None
        blocks, self._failed = [], True
        for first, words in self._parser.feed(self._waveforms.receive(timeout_s)):
            if self._next_index is not None and (first - self._next_index) % 2**32 >= 2**31:
                self._is_our_run = False  # somebody stopped RHX and started it again
            self._next_index = first + len(words)
            values = words[:, self._words] >> self._shifts & self._masks
            blocks.append(Block(first, self._selection.apply(values - self._zeros)))
        if not blocks and self._parser.skipped_bytes > MAX_SKIPPED_BLOCKS * self._parser.block_bytes:
            raise SourceError(
                f"{self._name} sends other channels than emgd asked for. Leave RHX's data outputs to emgd."
            )
        self._failed = False
        return blocks

    def _open(self) -> Steps[StreamInfo]:
        if self._commands is None or self._commands.is_broken:
            self._commands, self._is_our_run = None, False
            gone = f"RHX has closed its connection at {self._endpoint}. {PRESS_CONNECT}"
            remedy = f"{PRESS_CONNECT} It must be pressed again for each run of emgd."
            self._commands = CommandPort((yield from tcp.connect(self._endpoint, gone, remedy)), self._name)
        rhx = self._commands
        rate_hz = float((yield from self._number(rhx, "sampleratehertz")))
        rate_hz = 10_000 / 3 if rate_hz == 3333 else rate_hz
        amplifiers = yield from self._amplifier_channels(rhx)
        ports = {name: _Port(Input(name, gain=SCALE_UV), ZERO) for name in amplifiers}
        ports |= yield from self._board_inputs(rhx)
        names, inputs = list(ports), [port.input for port in ports.values()]
        chosen = sorted(set(Selection(self._name, inputs, self._channels, self._aux, None).columns))
        sent = [names[at] for at in chosen]  # RHX sends them in its own order
        check_stream(self._name, len(sent), rate_hz)
        with contextlib.suppress(RefusedError):
            custom = yield from rhx.ask(*(f"get {name.lower()}.customchannelname" for name in sent))
            for at, label in zip(chosen, custom, strict=True):
                inputs[at] = inputs[at]._replace(label=label or names[at])
        self._selection = Selection(self._name, inputs, self._channels, self._aux, self._scale_uv)
        self._lay_out(list(ports.values()), chosen)
        was_stopped = (yield from self._run_mode(rhx)) == "stop"
        if was_stopped:
            with contextlib.suppress(RefusedError):  # the user has just pressed Run
                yield from rhx.ask("set tcpnumberdatablocksperwrite 1")
        yield from rhx.ask("execute clearalldataoutputs")
        yield from rhx.ask(*(f"set {name.lower()}.tcpdataoutputenabled true" for name in sent))
        yield from self._advise(rhx, was_stopped)
        self._waveforms = yield from self._connect_waveforms(rhx)
        if (yield from self._run_mode(rhx)) == "stop":
            yield from self._start(rhx, self._waveforms)
        rail_uv = (ZERO - 1) * (self._scale_uv or SCALE_UV)
        return self._selection.describe(StreamInfo(self._name, rate_hz, (), rail_uv, large_blocks=True))

    def _lay_out(self, ports: list[_Port], sent: list[int]) -> None:
        """Each channel that is sent has a word of the frame, but the digital inputs share the last."""
        analogue = [at for at in sent if not ports[at].input.digital]
        self._parser = WaveformParser(len(analogue) + (analogue != sent))
        self._words = np.array([analogue.index(at) if at in analogue else -1 for at in range(len(ports))])
        self._shifts = np.array([port.bit for port in ports], np.uint16)
        self._masks = np.array([1 if port.input.digital else 0xFFFF for port in ports], np.uint16)
        self._zeros = np.array([port.zero for port in ports], np.float32)

    def _start(self, rhx: CommandPort, waveforms: Connection) -> Steps[None]:
        """RHX obeys what it reads together with this command only after the run, so nothing follows soon."""
        self._is_our_run, self._next_index = True, None
        rhx.send("set runmode run")
        deadline = time.monotonic() + START_S
        while not waveforms.has_data() and time.monotonic() < deadline:
            yield
        try:
            yield from self._run_mode(rhx)
        except RefusedError:  # its complaint came before the answer
            self._is_our_run = False
            if (yield from self._run_mode(rhx)) == "stop":
                raise

    def _board_inputs(self, rhx: CommandPort) -> Steps[dict[str, _Port]]:
        """The analogue and digital inputs that the user has enabled in RHX."""
        is_old = rhx.controller == "controllerrecordusb2"  # it counts from 00
        ports = {}
        for at in range(8):
            name = f"ANALOG-IN-{at:02}" if is_old else f"ANALOG-IN-{at + 1}"
            volts, zero = (50.354e-6, 0) if is_old else (312.5e-6, ZERO)
            ports[name] = _Port(Input(name, "V", False, gain=volts), zero)
        for at in range(16):
            name = f"DIGITAL-IN-{at + (not is_old):02}"
            ports[name] = _Port(Input(name, "", False, True), 0, at)
        enabled = {}
        for name, port in ports.items():
            with contextlib.suppress(RefusedError):  # most need an expander
                if (yield from rhx.get(f"{name.lower()}.enabled")).lower() == "true":
                    enabled[name] = port
        return enabled

    def _amplifier_channels(self, rhx: CommandPort) -> Steps[list[str]]:
        names = []
        for port in HEADSTAGE_PORTS:
            with contextlib.suppress(RefusedError):  # most controllers have fewer ports
                count = yield from self._number(rhx, f"{port}.numberamplifierchannels")
                names += [f"{port.upper()}-{number:03}" for number in range(min(count, MAX_PORT_CHANNELS))]
        if not names:
            raise SourceError(f"{self._name} has no headstage. Plug one in, and press Rescan Ports in RHX.")
        return names

    def _connect_waveforms(self, rhx: CommandPort) -> Steps[Connection]:
        names = PORT_3_4
        try:
            status = yield from rhx.get(names.status)
        except RefusedError:
            names = PORT_3_5
            status = yield from rhx.get(names.status)
        # The host is the one that the user gave, whatever address RHX has for itself.
        endpoint = Endpoint(self._endpoint.host, (yield from self._number(rhx, names.port)))
        if status.lower() == "connected":  # RHX may not have noticed that the last reader left
            yield from rhx.ask(names.disconnect)
        if status.lower() != "pending":
            yield from rhx.ask(names.listen)
        deadline, gone = time.monotonic() + LISTEN_S, f"RHX has closed its waveform port, {endpoint}."
        remedy = "In RHX's Remote TCP Control window, give the Waveform Output the same host as the Commands."
        while True:
            try:
                return (yield from tcp.connect(endpoint, gone, remedy))
            except SourceError:
                if time.monotonic() > deadline:
                    raise
            yield from tcp.pause(0.05)

    def _advise(self, rhx: CommandPort, was_stopped: bool) -> Steps[None]:
        if self._advised:
            return
        self._advised = True
        if not was_stopped:
            log.warning(
                "RHX is already running, so it keeps its blocks a write, which by default delay firings by "
                "over 40 ms. For the least delay, stop it before starting emgd."
            )
        with contextlib.suppress(RefusedError):
            if (yield from rhx.get("notchfilterfreqhertz")).lower() != "none":
                log.warning("RHX's notch filter is on, and it bends MUPs. Set it to None.")

    def _stop(self) -> Steps[None]:
        rhx, self._is_our_run = self._commands, False
        if rhx and not rhx.is_broken and (yield from self._run_mode(rhx)) == "run":
            yield from rhx.ask("set runmode stop")

    def _drain(self, wait_s: float) -> None:
        """RHX waits on each write of waveforms, so they are read while its answer is awaited."""
        with contextlib.suppress(SourceError):
            if self._waveforms:
                self._waveforms.receive()
        time.sleep(wait_s)

    @staticmethod
    def _run_mode(rhx: CommandPort) -> Steps[str]:
        return (yield from rhx.get("runmode")).lower()

    def _number(self, rhx: CommandPort, name: str) -> Steps[int]:
        text = yield from rhx.get(name)
        if not (text.isascii() and text.isdecimal() and len(text) < 10):
            raise RefusedError(f"{self._name} gives {text[:40]!r} for {name}. Use RHX 3.4 or 3.5.")
        return int(text)
