"""A subscriber to the daemon's events, and a caller of its control endpoint."""

import contextlib
import math
import secrets
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, Self

import msgspec
import zmq

from emgd import events, protocol
from emgd.client import access
from emgd.client.subscription import Subscription
from emgd.client.trains import Trains
from emgd.errors import EmgdError
from emgd.events import Cue, Event, Status, Unit

MAX_COUNTERS = 1024  # one a topic and run; the longest unheard go first


class Client:
    """Connects in the background, and again whenever the daemon returns. One thread uses it.

        with Client(topics=["firing"]) as client:
            for firing in client:
                print(firing.unit, firing.time_s)

    `lost` counts the events that this client missed, and `lag_s` is the age of the last one
    when it was received. With `keep_trains_s`, `trains` gives that much of each unit's firings,
    as corrected by revisions and merges. `key` is a client's key file from `emgd keys`.

    A request that is given the `run` of the event it was decided on is refused by any other run.
    """

    def __init__(
        self,
        publish: str | None = None,
        control: str | None = None,
        *,
        topics: Iterable[str] = ("firing",),
        keep_trains_s: float = 0.0,
        key: str | Path | None = None,
        timeout_s: float = 5.0,
    ) -> None:
        self.lost = 0
        self.lag_s = 0.0
        self._topics = {topics} if isinstance(topics, str) else set(topics)
        if unknown := self._topics - events.TOPICS.keys():
            raise EmgdError(f"There is no topic {min(unknown)!r}. Choose from: {', '.join(events.TOPICS)}.")
        self._control = control
        self._timeout_s = timeout_s
        self._key, self._owner = key, secrets.token_hex(6)
        self._trains = Trains(keep_trains_s) if keep_trains_s > 0 else None
        # By daemon, since several may stand behind one proxy.
        self._seq: dict[tuple[str, str], int] = {}
        self._subscribed = self._topics.union(Trains.TOPICS if self._trains else ())
        self._subscriber = Subscription(publish or access.default_endpoint("events"), key)
        self._subscriber.want(self._subscribed)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Any]:
        while True:
            yield self.receive()

    def close(self) -> None:
        self._subscriber.close()

    def receive(self, timeout_s: float | None = None) -> Event | None:
        """Return the next event, or None after the timeout."""
        deadline = math.inf if timeout_s is None else time.monotonic() + timeout_s
        while frames := self._subscriber.receive(deadline):
            event = self._take(frames)
            if event is not None and event.topic in self._topics:
                return event
        return None

    def trains(self) -> dict[int, list[float]]:
        """Each unit's firing times in seconds, from the events received so far."""
        if self._trains is None:
            raise EmgdError("This client keeps no trains. Make it with keep_trains_s=60, say.")
        return self._trains.times()

    def status(self) -> Status:
        return msgspec.convert(self._request(protocol.GetStatus()), Status)

    def units(self) -> list[Unit]:
        """The current units, without their shimmer."""
        return msgspec.convert(self._request(protocol.GetUnits()), list[Unit])

    def relearn(self, group: int | None = None, *, run: str | None = None) -> None:
        """Forget the units of one group, or of all, and find them anew."""
        self._request(protocol.Relearn(group, run=run))

    def rename(self, unit: int, name: str, *, run: str | None = None) -> None:
        """An empty name removes the name."""
        self._request(protocol.Rename(unit, name, run=run))

    def merge(self, unit: int, other: int, *, run: str | None = None) -> None:
        """Make two units one, which keeps the older id."""
        self._request(protocol.Merge(unit, other, run=run))

    def split(self, unit: int, *, run: str | None = None) -> None:
        self._request(protocol.Split(unit, run=run))

    def drop(self, unit: int, *, run: str | None = None) -> None:
        self._request(protocol.Drop(unit, run=run))

    def hold(self, units: Iterable[int], *, run: str | None = None) -> None:
        """Keep just these units from being merged, split or dropped, and raise an alarm if one is lost."""
        self._request(protocol.Hold(tuple(units), run=run))

    def start_recording(self, *, run: str | None = None) -> str:
        """Return the folder, on the daemon's host."""
        return str(self._request(protocol.StartRecording(run=run))["folder"])

    def stop_recording(self, *, run: str | None = None) -> str:
        return str(self._request(protocol.StopRecording(run=run))["folder"])

    def mark(self, text: str, *, run: str | None = None) -> int:
        """Publish and record a note. Return its sample."""
        return int(self._request(protocol.SetMark(text, run=run))["sample"])

    def set_baseline(
        self,
        channel: int,
        activity_uv: float,
        resting: bool = False,
        factor: float = 2.0,
        *,
        run: str | None = None,
    ) -> None:
        """Have an alarm raised when the channel leaves this activity, or discharges if it is `resting`."""
        self._request(protocol.SetBaseline(channel, activity_uv, resting, factor, run=run))

    def clear_baseline(self, channel: int, *, run: str | None = None) -> None:
        self._request(protocol.SetBaseline(channel, run=run))

    def save_bank(self, *, run: str | None = None) -> str:
        """Write the daemon's --bank file now, and return its path."""
        return str(self._request(protocol.SaveBank(run=run))["file"])

    def cue(self, cue: Cue, *, run: str | None = None) -> int:
        """Publish a cue for the display. Return its sample."""
        return int(self._request(protocol.ShowCue(cue, self._owner, run=run))["sample"])

    def adapt(self, contract_s: float = 3.0, rest_s: float = 3.0, *, run: str | None = None) -> None:
        """Have the daemon cue each movement once and renew its decoder. The last `cue` gives the outcome."""
        self._request(protocol.Adapt(contract_s, rest_s, run=run))

    def revert(self, *, run: str | None = None) -> str:
        """Go back to the decoder that was in use before the last adaptation. Return its file."""
        return str(self._request(protocol.Revert(run=run))["file"])

    def _take(self, frames: list[bytes]) -> Event | None:
        topic = frames[0].decode(errors="replace")
        if topic not in self._subscribed:
            return None
        try:
            event = events.decode(topic, frames[-1])
        except msgspec.DecodeError as error:
            raise EmgdError(
                f"A {topic} event is not understood ({error}). Check that the endpoint is an emgd daemon's."
            ) from None
        last = self._seq.pop((event.run, topic), event.seq - 1)
        self._seq[event.run, topic] = event.seq
        if len(self._seq) > MAX_COUNTERS:
            del self._seq[next(iter(self._seq))]
        self.lost += max(0, event.seq - last - 1)
        self.lag_s = max(0.0, time.time() - event.sent_unix_s)
        if self._trains is not None:
            self._trains.apply(event)
        return event

    def _request(self, request: protocol.Request) -> Any:
        endpoint = self._control or access.default_endpoint("control")
        # A socket a request: one that timed out is then neither sent late nor answered late.
        is_there = access.wait_for(endpoint, self._timeout_s)
        with access.connected(zmq.REQ, endpoint, self._key) as socket:
            with contextlib.suppress(zmq.Again):  # it has no daemon to queue for
                socket.send(msgspec.msgpack.encode(request, enc_hook=_plain), zmq.NOBLOCK)
            if not is_there or not socket.poll(round(1000 * self._timeout_s)):
                raise EmgdError(
                    f"No answer from {endpoint} within {self._timeout_s:g} s. "
                    "Check that `emgd run` is running with that --control endpoint, and any keys."
                )
            reply = msgspec.msgpack.decode(socket.recv(), type=protocol.Reply)
        if not reply.ok:
            raise EmgdError(reply.error)
        return reply.result


def _plain(value: Any) -> Any:
    """Let callers pass numpy's scalars."""
    if hasattr(value, "item"):
        return value.item()
    raise TypeError(f"A request cannot hold a {type(value).__name__}")
