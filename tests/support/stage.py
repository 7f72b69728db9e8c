"""A stand-in for the daemon on real ZeroMQ sockets, whose every event a test decides."""

import contextlib
import queue
import secrets
import tempfile
import threading
from collections import defaultdict

import msgspec
import numpy as np
import zmq

from emgd import events, protocol
from emgd.service.publisher import Publisher

RATE_HZ, TICK_S = 2000.0, 0.05
STEP = round(RATE_HZ * TICK_S)
TEMPLATE = -100 * np.arange(-20, 40) / 2 * np.exp(-((np.arange(-20, 40) / 2) ** 2) / 2)


class Stage:
    """One channel, whose units fire at `rates_hz`. `on_tick(time_s)` is called before each tick."""

    def __init__(self, folder, context):
        self.publish, self.control = f"ipc://{folder}/events", f"ipc://{folder}/control"
        self._events, self._control = context.socket(zmq.XPUB), context.socket(zmq.REP)
        self._publisher = Publisher(self._events, "", lambda topic, body: None)
        self._control.linger = 0
        self._events.bind(self.publish)
        self._control.bind(self.control)
        self._later, self.stopped = queue.SimpleQueue(), threading.Event()
        self._begin({})

    def restart(self, **status):
        """Become another run, with units 1 to 3."""
        self._do(lambda: self._begin(status))

    def send(self, event):
        self._do(lambda: self._send(event))

    @property
    def run(self):
        return self._publisher.run

    @property
    def time_s(self):
        return self.status.sample / RATE_HZ

    def _do(self, job):
        done = threading.Event()
        self._later.put(lambda: (job(), done.set()))
        assert done.wait(180)

    def _begin(self, status):
        self._publisher.run = secrets.token_hex(6)
        usual = {"rate_hz": RATE_HZ, "labels": ["needle"], "groups": [[1]], "decomposing": True}
        self.status = events.Status("running", **usual | status)
        self.rates_hz = {1: 10.0, 2: 8.0, 3: 0.0} if self.status.decomposing else {}
        self.speed, self.paused, self.hum_uv, self.size_uv, self.refusal = 1, False, 0, 50, None
        self.requests, self.sent, self.on_tick = [], defaultdict(list), lambda time_s: ()
        self._phases = defaultdict(float)
        train = events.Train(50, 10, 100, 10, True, 0.99, 0.05, 0.05)
        template = events.Trace.of(TEMPLATE[None])
        self.units = {
            n: events.Unit(1, n, "appeared", active=True, template=template, center=20, train=train)
            for n in self.rates_hz
        }

    def _send(self, event):
        if isinstance(event, events.Unit):
            self.units.pop(event.unit) if event.gone else self.units.update({event.unit: event})
        self._publisher.send(event)
        self.sent[event.topic].append(event)

    def _answer(self, request):
        self.requests.append(request)
        if self.refusal:
            return protocol.Reply(False, error=self.refusal)
        unit, change = self.units.get(request.get("unit")), msgspec.structs.replace
        match request["command"]:
            case "rename":
                self._send(change(unit, change="renamed", name=request["name"]))
            case "merge":
                self._send(events.Unit(1, request["other"], "merged", request["unit"]))
            case "hold":
                self.status.held = request["units"]
                for n, each in list(self.units.items()):
                    self._send(change(each, change="held", held=n in request["units"]))
            case "status":
                return protocol.Reply(True, self.status)
        return protocol.Reply(True, {"sample": self.status.sample})

    def _tick(self):
        first = self.status.sample
        self.status.sample += STEP
        for event in self.on_tick(self.time_s) or ():
            self._send(event)
        time = np.arange(first, first + STEP)[:, None] / RATE_HZ
        cleaned = self.size_uv * np.sin(2 * np.pi * 130 * time)
        raw = cleaned + self.hum_uv * np.sin(2 * np.pi * 50 * time)
        for kind, samples in (events.Raw, raw), (events.Cleaned, cleaned):
            self._publisher.send(kind(first, RATE_HZ, events.Trace.of(samples)))
        self._publisher.send(events.Signal(first, RATE_HZ, 1, events.Trace.of(raw), events.Trace.of(raw)))
        rates = [events.UnitRate(1, unit, self.rates_hz.get(unit, 0.0)) for unit in self.units]
        for rate in rates:
            fired, self._phases[rate.unit] = divmod(self._phases[rate.unit] + rate.rate_hz * TICK_S, 1)
            if fired:
                self._send(events.Firing(1, rate.unit, first, first / RATE_HZ, 1.0, False, 0.0))
        self._send(events.Rate(first + STEP, self.time_s, rates, [sum(rate.rate_hz for rate in rates)]))

    def serve(self):
        while not self.stopped.wait(TICK_S):
            while not self._later.empty():
                self._later.get()()
            if "unit" in self._publisher.listen():
                for unit in self.units.values():
                    self._publisher.send(unit)
            while self._control.poll(0):
                self._control.send(events.encode(self._answer(msgspec.msgpack.decode(self._control.recv()))))
            for _ in range(0 if self.paused else self.speed):
                self._tick()
            self._publisher.send(self.status)
        self._events.close()
        self._control.close()


@contextlib.contextmanager
def staged():
    with tempfile.TemporaryDirectory() as folder, zmq.Context() as context:
        stage = Stage(folder, context)
        (thread := threading.Thread(target=stage.serve)).start()
        try:
            yield stage
        finally:
            stage.stopped.set()
            thread.join()
