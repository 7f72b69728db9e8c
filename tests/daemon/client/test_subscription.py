"""A daemon's computer that loses power closes no connection."""

import contextlib
import select
import socket
import time
from types import SimpleNamespace

import pytest
import zmq
from support.daemon import PATIENCE_S

from emgd import Client
from emgd.client import subscription
from emgd.display.subscriber import Subscriber
from emgd.events import Firing, Status
from emgd.service.publisher import Publisher


class Cable:
    """Relays TCP on loopback. `cut` leaves the connections open and silent; new ones work."""

    def __init__(self, stack, port):
        self._stack, self._port, self._peers = stack, port, {}
        self._listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.endpoint = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self.connections = 0

    def relay(self):
        """Return whether anything came."""
        for end in (ready := select.select([self._listener, *self._peers], [], [], 0.005)[0]):
            if end is self._listener:
                near = self._stack.enter_context(end.accept()[0])
                far = self._stack.enter_context(socket.create_connection(("127.0.0.1", self._port)))
                self._peers |= {near: far, far: near}
                self.connections += 1
            else:
                with contextlib.suppress(ConnectionError):
                    self._peers[end].sendall(end.recv(65536))
        return bool(ready)

    @property
    def is_cut(self):
        return not self._peers

    def cut(self):
        self._peers = {}


@pytest.mark.parametrize("kind", ["client", "display"])
def test_a_silent_connection_is_replaced_but_a_resting_muscle_s_is_not(monkeypatch, kind):
    # The subscription's time passes only as data does, or while the cable is cut.
    clock = SimpleNamespace(now=time.monotonic() + 1e6, monotonic=lambda: clock.now)
    monkeypatch.setattr(subscription, "time", clock)
    with contextlib.ExitStack() as stack:
        events = stack.enter_context(zmq.Context.instance().socket(zmq.XPUB))
        publisher = Publisher(events, "run", lambda *_: None)
        cable = Cable(stack, events.bind_to_random_port("tcp://127.0.0.1"))
        if kind == "client":
            client = stack.enter_context(Client(cable.endpoint, cable.endpoint))
        else:
            display = stack.enter_context(contextlib.closing(Subscriber(cable.endpoint, None)))
            display.want({"firing"})

        def hear(event, for_s=PATIENCE_S):
            deadline, end = time.monotonic() + PATIENCE_S, clock.now + for_s
            while clock.now < end:
                assert time.monotonic() < deadline
                publisher.listen()
                publisher.send(event)
                clock.now += 0.02 * (cable.relay() or cable.is_cut)
                heard = list(iter(lambda: client.receive(0), None)) if kind == "client" else display.take()
                if any(
                    not isinstance(each, Firing) or each.unit == getattr(event, "unit", 0) for each in heard
                ):
                    return True
            return False

        assert hear(Firing(1, 1, 0, 0, 1, False, 0))
        assert not hear(Status("running"), 2 * subscription.SILENCE_S)
        assert cable.connections == 1
        cable.cut()
        assert hear(Firing(1, 2, 0, 0, 1, False, 0))
        assert cable.connections > 1
