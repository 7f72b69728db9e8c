"""The display as a subscriber. A socket stands in for the daemon's, to see what the display asks of it."""

import asyncio
import json
import struct
import tempfile
import time

import numpy as np
import pytest
import zmq
from aiohttp.test_utils import TestClient, TestServer
from support.daemon import PATIENCE_S, eventually

from emgd import events
from emgd.display.history import TOPICS
from emgd.display.live import LiveDisplay
from emgd.display.page import ALWAYS, MAX_WAITING, Page
from emgd.display.subscriber import Subscriber


class Publisher:
    def __init__(self, socket, endpoint):
        self.socket, self.endpoint, self._topics = socket, endpoint, set()

    def topics(self):
        while self.socket.poll(0):
            message = self.socket.recv()
            (self._topics.add if message[0] else self._topics.discard)(message[1:].decode())
        return self._topics

    def send(self, event, age_s=0):
        event.run, event.sent_unix_s = event.run or "a", time.time() - age_s
        self.socket.send_multipart([event.topic.encode(), events.encode(event)])


@pytest.fixture
def publisher():
    with tempfile.TemporaryDirectory() as folder, zmq.Context.instance().socket(zmq.XPUB) as socket:
        socket.linger = 0
        socket.bind(f"ipc://{folder}/events")
        yield Publisher(socket, f"ipc://{folder}/events")


def test_costly_topics_are_subscribed_to_only_while_a_page_needs_them(publisher):
    async def subscribed(topics):
        async with asyncio.timeout(PATIENCE_S):
            while publisher.topics() != topics:
                await asyncio.sleep(0.01)

    async def visit():
        async with TestClient(
            TestServer(LiveDisplay(publisher.endpoint, publisher.endpoint, None).app())
        ) as client:
            await subscribed(TOPICS)
            socket = await client.ws_connect("/events")
            await socket.send_json({"topics": ["signal"]})
            await subscribed(TOPICS | ALWAYS | {"signal"})
            await socket.send_json({"topics": ["raw"], "channel": 2})
            await subscribed(TOPICS | ALWAYS | {"raw"})
            async for message in socket:
                await socket.send_str("ack")
                (length,) = struct.unpack_from("<I", message.data)
                if "raw" in dict(json.loads(message.data[4 : 4 + length])):
                    break
                publisher.send(events.Raw(7, 1000, events.Trace.of([[1, 10], [2, 20]])))
            assert np.frombuffer(message.data, "<f4", 2, 4 + length).tolist() == [10, 20]
            await socket.close()
            await subscribed(TOPICS)

    asyncio.run(visit())


@pytest.mark.parametrize(("seq", "age_s"), [(2, 1000), (3, 0)], ids=["late", "after a missed unit"])
def test_the_subscriber_starts_afresh_rather_than_show_what_may_be_wrong(publisher, seq, age_s):
    subscriber = Subscriber(publisher.endpoint, None)
    subscriber.want({"unit"})
    eventually(lambda: subscriber.take() or publisher.topics())
    publisher.send(events.Unit(1, 5, "appeared", seq=1))
    assert [event.unit for event in eventually(subscriber.take)] == [5]
    publisher.send(events.Unit(1, 6, "appeared", seq=seq), age_s)
    assert eventually(lambda: subscriber.take() or subscriber.epoch) == 1
    subscriber.close()


@pytest.mark.parametrize(
    ("count", "waited_s", "kept"), [(10, 0.1, 10), (10, 2, 0), (MAX_WAITING + 1, 0.1, 0)]
)
def test_a_page_that_falls_behind_loses_its_queue(count, waited_s, kept):
    page = Page()
    page.needs_snapshot = False
    page.offer([events.Firing(1, 1, 0, 0.0, 1.0, False, 0.0)] * count)
    page.shed(waited_s)
    assert (len(page.waiting), page.needs_snapshot) == (kept, not kept)
