"""Emulated amplifiers on loopback, written from their protocols and apart from the drivers' code.

Like PtyBoard, each sends `ramp` or a `signal` (microvolts, in a loop) in real time. `index` counts samples
whether or not they are sent, `paused` freezes it, and `unplug` and `plug` end and restart its program.
"""

import contextlib
import ctypes.util
import fcntl
import json
import os
import random
import socket
import struct
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import zmq
from support.board import SCALE_UV, ramp
from support.programs import require

HOST = "127.0.0.1"
CONTEXT = zmq.Context()  # never ended: libzmq can abort if that meets a subscriber who is leaving
INPUTS = ("analog-in-1", "analog-in-2", "digital-in-01", "digital-in-02")  # of RHX with no expander


class Emulator:
    scale_uv = SCALE_UV

    def __init__(self, signal, channels, rate_hz, step, pace):
        self.signal, self.channels = signal, channels if signal is None else signal.shape[1]
        self.rate_hz, self.step, self.index, self.paused = rate_hz, step, 0, False
        self.dropping = 0  # samples to leave out next
        self.lock, self._stop, self._random = threading.RLock(), threading.Event(), random.Random(0)
        self.plug()
        self._thread = threading.Thread(target=self._run, args=(step / rate_hz / pace,), daemon=True)
        self._thread.start()

    def counts(self, length):
        if self.signal is None:
            return ramp(self.index, length, self.channels)
        rows = np.arange(self.index, self.index + length) % len(self.signal)
        return np.rint(self.signal[rows] / self.scale_uv).clip(-32767, 32767).astype(int)

    def serve(self):
        """Answer the host."""

    def _run(self, period_s):
        due = time.monotonic() + period_s
        while not self._stop.wait(min(0.002, max(0, due - time.monotonic()))):
            with self.lock:
                self.serve()
                if time.monotonic() >= due:
                    due += period_s
                    dropped = min(self.dropping, self.step)  # read once, since a test may set it meanwhile
                    self.tick(sending=not self.paused and not dropped)
                    if dropped:
                        self.dropping -= dropped
                    self.index += self.step

    def close(self):
        self._stop.set()
        self._thread.join()
        self.unplug()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Port:
    """A TCP server for one client. Its number stays reserved while it does not listen."""

    def __init__(self, once=False):
        self.number, self.client, self._once, self._listener = 0, None, once, None
        self._reserve = self._bound()
        self.number, self._unsent = self._reserve.getsockname()[1], bytearray()

    def _bound(self):
        end = socket.socket()
        end.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        end.bind((HOST, self.number))
        return end

    @property
    def status(self):
        return "Connected" if self.client else "Pending" if self._listener else "Disconnected"

    def listen(self):
        self._listener = self._bound()
        self._listener.listen()
        self._listener.setblocking(False)

    def receive(self):
        if self._listener and not self.client:
            with contextlib.suppress(BlockingIOError):
                self.client = self._listener.accept()[0]
                self.client.setblocking(False)
                self.client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                if self._once:
                    self._listener = self._listener.close()
        try:
            if data := self.client.recv(4096) if self.client else None:
                return data
        except BlockingIOError:
            return b""
        except OSError:
            pass
        self.hang_up()
        return b""

    def send(self, data=b"", most=None):
        if self.client:
            self._unsent += data
            with contextlib.suppress(OSError):
                del self._unsent[: self.client.send(self._unsent[:most])]

    def hang_up(self):
        self.client = self.client and self.client.close()
        self._unsent.clear()

    def shut(self):
        self.hang_up()
        self._listener = self._listener and self._listener.close()

    def __del__(self):
        self._reserve.close()


class Rhx(Emulator):
    """Each port takes one client, once. Answers have no end, run together and come in odd pieces.

    `enabled` names inputs of the controller. An analogue one is at 1 V, and the digital word is index // 100.
    """

    scale_uv = 0.195

    def __init__(self, signal=None, *, channels=2, rate_hz=30_000, blocks=1, pace=1.0, mode="Stop", first=0,
                 on_port_b=0, kind="ControllerStimRecord", version="3.4", enabled=()):  # fmt: skip
        self.command_port, self.waveform_port = Port(once=True), Port(once=True)
        self.spec = f"intan:{HOST}:{self.command_port.number}"
        self.mode, self.kind, self.on_port_b, self.counter = mode, kind, on_port_b, first
        self.commands, self.outputs, self.names, self.notch = [], set(), {"a-001": "biceps; deep"}, "None"
        self.blocks_a_write, self._listen_at = 10, None
        self.version, self.enabled, self._after_the_run = version, enabled, []
        super().__init__(signal, channels, rate_hz, 128 * blocks, pace)

    def plug(self):
        """The user presses Connect."""
        with self.lock:
            self.command_port.listen()

    def unplug(self):
        with self.lock:
            self.command_port.shut()
            self.waveform_port.shut()
            self.mode, self.outputs = "Stop", set()

    def press(self, mode):
        with self.lock:
            self.mode, self.counter = mode, 0

    def serve(self):
        # RHX keeps no remainder of a read.
        batch = [each for each in self.command_port.receive().decode("latin-1").lower().split(";") if each]
        if self.mode == "Stop":
            batch, self._after_the_run = self._after_the_run + batch, []
        while batch:
            self.commands.append(command := batch.pop(0))
            answer = self._obey(*command.split(" "))
            self.command_port.send(answer.encode("latin-1"), most=0)
            if command == "set runmode run" and not answer:  # the run is a loop within this command
                batch, self._after_the_run = [], batch
        self.command_port.send(most=self._random.choice([7, 40, 4000]))
        if self._listen_at and time.monotonic() > self._listen_at:
            self._listen_at = self.waveform_port.listen()
        self.waveform_port.receive()
        self.waveform_port.send()

    def _native(self):
        on_a = self.channels - self.on_port_b
        return [f"a-{n:03}" for n in range(on_a)] + [f"b-{n:03}" for n in range(self.on_port_b)]

    def _obey(self, verb, name="", value=""):
        owner, _, item = name.rpartition(".")
        if self.version == "3.5":  # as if the earlier names were gone
            if "tcpwaveformdataoutput" in name:
                return "Unrecognized parameter"
            if owner == "tcpwaveformdatasocket" and verb == "set":
                verb, name = "execute", "dis" * (value == "disconnected") + "connecttcpwaveformdataoutput"
        if verb == "get":
            values = {
                "Type": self.kind,
                "SampleRateHertz": int(self.rate_hz),
                "RunMode": self.mode,
                "NotchFilterFreqHertz": self.notch,
                "TCPWaveformDataOutputPort": self.waveform_port.number,
                "TCPWaveformDataOutputConnectionStatus": self.waveform_port.status,
            }
            if owner in ("a", "b", "c", "d"):
                values = {"NumberAmplifierChannels": sum(each[0] == owner for each in self._native())}
            elif owner == "tcpwaveformdatasocket" and self.version == "3.5":
                values = {"Port": self.waveform_port.number, "Status": self.waveform_port.status}
            elif owner in INPUTS:
                values = {"Enabled": owner in self.enabled, "CustomChannelName": owner.upper()}
            elif owner in self._native():
                values = {"CustomChannelName": self.names.get(owner, owner.upper())}
            found = [f"Return: {key} {held}" for key, held in values.items() if key.lower() == item]
            return found[0] if found else "Unrecognized parameter"
        if verb == "execute":
            if name == "clearalldataoutputs":
                self.outputs = set()
            elif name == "connecttcpwaveformdataoutput":
                self._listen_at = time.monotonic() + 0.03
            elif name == "disconnecttcpwaveformdataoutput":
                self.waveform_port.shut()
            else:
                return "Unrecognized action"
        elif name == "runmode":
            if (value == "stop") == (self.mode == "Stop"):
                return f"Board is already {'stopped' if value == 'stop' else 'running'}"
            self.press(value.title())
        elif name == "tcpnumberdatablocksperwrite":
            if self.mode != "Stop":
                return "TCPNumberDataBlocksPerWrite cannot be set while controller is running"
            self.blocks_a_write = int(value)
        elif owner in [*self._native(), *INPUTS] and item == "tcpdataoutputenabled":
            self.outputs.add(owner)
        else:
            return "Unrecognized parameter"
        return ""

    def tick(self, sending):
        if self.mode == "Stop":
            return
        columns = [at for at, name in enumerate(self._native()) if name in self.outputs]
        if sending and columns:
            index = np.arange(self.counter, self.counter + self.step) % 2**32
            words = [*(self.counts(self.step)[:, columns].T + 32768)]
            words += [np.full(self.step, 32768 + 3200) for name in self.outputs if name.startswith("analog")]
            words += [index // 100 % 2**16] * any(name.startswith("digital") for name in self.outputs)
            frames = np.zeros(self.step, [("index", "<u4"), ("words", "<u2", (len(words),))])
            frames["index"], frames["words"] = index, np.transpose(words)
            self.waveform_port.send(
                b"".join(b"\x08\x7a\xf0\x2e" + b.tobytes() for b in frames.reshape(-1, 128))
            )
        self.counter += self.step


def maxim_crc(data):
    """As a shift register, a bit at a time."""
    register = 0
    for bit in np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little"):
        register = register >> 1 ^ (0x8C if (register ^ int(bit)) & 1 else 0)
    return register


class Quattrocento(Emulator):
    """A session that was not stopped goes on, and meets the next client in mid-frame."""

    scale_uv = 5e6 / 65536 / 150

    def __init__(
        self, signal=None, *, channels=2, step=32, pace=1.0, first=65_000, left_running=True, rate_hz=10_240
    ):
        self.port, self.messages, self.counter, self._text = Port(), [], first, b""
        self.spec = f"quattrocento:{HOST}:{self.port.number}" + f",rate={rate_hz}" * (rate_hz != 10_240)
        self.words, self.acquiring, self.slip = 216, left_running, 0  # `slip` bytes are left out next
        super().__init__(signal, channels, rate_hz, step, pace)

    def plug(self):
        with self.lock:
            self.port.listen()

    def unplug(self):
        with self.lock:
            self.port.shut()

    def serve(self):
        was_connected = self.port.client
        self._text += self.port.receive()
        if self.port.client and not was_connected and self.acquiring:
            self.port.send(bytes(range(77)))
        while len(self._text) >= 40:
            message, self._text = self._text[:40], self._text[40:]
            if maxim_crc(message) == 0:
                self.messages.append(message)
                self.acquiring, self.words = bool(message[0] & 1), 120 + 96 * (message[0] >> 1 & 3)
        self.port.send()

    def tick(self, sending):
        if sending and self.acquiring:
            frames = np.zeros((self.step, self.words), "<i2")
            frames[:, : self.channels], frames[:, -24] = self.counts(self.step), 1000
            frames[:, -8] = np.arange(self.counter, self.counter + self.step).astype(np.int16)
            frames[:, -7] = np.arange(self.counter, self.counter + self.step) // 128 % 2 * 31767
            self.port.send(frames.tobytes()[self.slip :], most=self._random.choice([1001, 1 << 20]))
            self.slip = 0
        self.counter += self.step


def zmq_interface_message(number, first, channel, samples, name, rate_hz):
    content = {"stream": "example", "channel_num": channel, "num_samples": len(samples)}
    content |= {"sample_num": first, "sample_rate": rate_hz} | ({"channel_name": name} if name else {})
    header = {"message_num": number, "type": "data", "data_size": 4 * len(samples), "content": content}
    return [b"DATA\0", json.dumps(header).encode(), samples.astype("<f4").tobytes()]


def ttl_word(index):
    """The third line changes every 100 samples."""
    return index // 100 % 2 << 2


def falcon_message(first, samples, rate_hz):
    """A FlatBuffers table: root offset, vtable, table, vectors. A first sample of 0 is left out."""
    length, channels = samples.shape
    vector = struct.pack("<I", samples.size) + samples.T.astype("<f4").tobytes()
    codes = struct.pack("<I", length) + ttl_word(np.arange(first, first + length)).astype("<u2").tobytes()
    vtable = struct.pack("<11H2x", 22, 32, 4, 28, 0, 8, 12, 20 * bool(first), 0, 0, 16)
    table = struct.pack("<iIIIIQI", len(vtable), 28, channels, length, int(rate_hz), first, 4 + len(vector))
    return [struct.pack("<I", 4 + len(vtable)) + vtable + table + vector + codes]


class OpenEphys(Emulator):
    """Blocks of uneven length, a message a channel, holes in the channels' numbers, and events between."""

    def __init__(self, signal=None, *, channels=2, rate_hz=30_000, step=600, pace=1.0, falcon=False, first=0):
        self._socket, self._port = None, Port()
        self.spec = f"openephys:{HOST}:{self._port.number}"
        self.falcon, self.names, self.skipping = falcon, {}, None  # `skipping` is a channel to omit once
        self._first = first
        super().__init__(signal, channels, rate_hz, step, pace)

    def plug(self):
        with self.lock:
            self._socket = CONTEXT.socket(zmq.PUB)
            self._socket.linger = 0  # a connection keeps the value that it had at `bind`
            while True:
                with contextlib.suppress(zmq.ZMQError):  # the last one closes in the background
                    self._socket.bind(f"tcp://{HOST}:{self._port.number}")
                    break
            self.counter, self._first, self._number = self._first, 0, 0

    def unplug(self):
        with self.lock:
            self._socket = self._socket and self._socket.close()

    def tick(self, sending):
        samples, cut = self.counts(self.step) * self.scale_uv, self._random.randrange(1, self.step)
        for first, part in (self.counter, samples[:cut]), (self.counter + cut, samples[cut:]):
            for message in self._messages(first, part) if sending and self._socket else ():
                self._socket.send_multipart(message)
        self.counter += self.step

    def _messages(self, first, samples):
        if self.falcon:
            yield falcon_message(first, samples, self.rate_hz)
            return
        yield [b"EVENT\0", b'{"type": "event", "message_num": 0}']
        for at in range(first + -first % 100, first + len(samples), 100):
            header = {"type": "event", "content": {"type": 3, "sample_num": at}, "data_size": 10}
            word = ttl_word(at)
            yield [b"EVENT\0", json.dumps(header).encode(), struct.pack("<B?Q", 2, word, word)]
        for column in range(self.channels):
            self._number += 1
            if column == self.skipping:
                self.skipping = None
                continue
            name = self.names.get(column, f"CH{2 * column + 1}")
            yield zmq_interface_message(
                self._number, first, 2 * column, samples[:, column], name, self.rate_hz
            )


class SoundCard(Emulator):
    """A PulseAudio server of its own, whose one source is a pipe. `env` leads PortAudio to it."""

    def __init__(self, signal=None, *, channels=2, step=96, pace=1.0):
        require("pulseaudio")
        plugins = (
            Path("/usr/lib").glob(f"{level}alsa-lib/libasound_module_pcm_pulse.so") for level in ("", "*/")
        )
        if not (ctypes.util.find_library("portaudio") and any(map(list, plugins))):
            pytest.skip("needs libportaudio2 and libasound2-plugins")
        self._folder = tempfile.TemporaryDirectory(prefix="emgd-")
        self._path, self._server, self._pipe = Path(self._folder.name), None, None
        self.spec, self._address = "sound:emulated", f"unix:{self._path}/socket"
        (self._path / "alsa.conf").write_text(
            f'pcm.emulated {{ type pulse server "{self._address}" device "card" }}\n'
        )
        (self._path / "client.conf").write_text("autospawn = no\n")
        self.env = {
            "ALSA_CONFIG_PATH": f"/usr/share/alsa/alsa.conf:{self._path}/alsa.conf",
            "PULSE_SERVER": self._address,
            "PULSE_CLIENTCONFIG": str(self._path / "client.conf"),
        }
        super().__init__(signal, channels, 48_000, step, pace)

    def plug(self):
        path, layout = self._path, "mono" if self.channels == 1 else "stereo"
        source = f"file={path}/pipe source_name=card rate=48000 format=s16le channel_map={layout}"
        command = ["pulseaudio", "-n", "--daemonize=no", "--exit-idle-time=-1", "--use-pid-file=no"]
        command += ["--disable-shm", "-L", f"module-pipe-source {source} channels={self.channels}"]
        command += ["-L", f"module-native-protocol-unix socket={path}/socket auth-anonymous=1"]
        env = {"HOME": str(path), "XDG_RUNTIME_DIR": str(path), "PATH": os.environ["PATH"]}
        self._server = subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL)
        with socket.socket(socket.AF_UNIX) as probe:  # the file is there before the server listens
            while probe.connect_ex(str(path / "socket")):
                assert self._server.poll() is None, "PulseAudio did not start"
                time.sleep(0.01)
        self._pipe = os.open(path / "pipe", os.O_WRONLY | os.O_NONBLOCK)
        # The usual size holds 0.7 s of one channel, and a busy machine may keep the server waiting longer.
        fcntl.fcntl(self._pipe, fcntl.F_SETPIPE_SZ, 1 << 20)

    def unplug(self):
        with self.lock:
            if self._server:
                self._pipe = os.close(self._pipe)
                self._server.kill()
                self._server.wait()
                self._server = None
                for name in "socket", "pipe":
                    (self._path / name).unlink()

    def close(self):
        super().close()
        self._folder.cleanup()

    def tick(self, sending):
        if sending and self._pipe is not None:
            with contextlib.suppress(BlockingIOError):
                os.write(self._pipe, self.counts(self.step).astype("<i2").tobytes())


@contextlib.contextmanager
def plugged_in(card, monkeypatch):
    """Have this process's PortAudio see a SoundCard."""
    with card:
        for name, value in card.env.items():
            monkeypatch.setenv(name, value)
        import sounddevice

        sounddevice._terminate()
        sounddevice._initialize()
        yield card
