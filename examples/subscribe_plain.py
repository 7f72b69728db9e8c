"""A subscriber with nothing but ZeroMQ and msgpack, to copy into other languages.

emgd run sim --publish tcp://127.0.0.1:7420
python subscribe_plain.py tcp://127.0.0.1:7420
"""

import sys

import msgpack
import zmq

subscriber = zmq.Context().socket(zmq.SUB)
subscriber.connect(sys.argv[1])
subscriber.subscribe(b"firing")
subscriber.subscribe(b"status")  # it comes every second, so silence means that the daemon is gone
expected = {}  # the next `seq` of each run and topic

while True:
    if not subscriber.poll(2000):
        print("no word from the daemon", flush=True)
        continue
    topic, body = subscriber.recv_multipart()
    event = msgpack.unpackb(body)
    stream = event["run"], topic
    if missed := event["seq"] - expected.get(stream, event["seq"]):
        print(f"missed {missed} {topic.decode()} events", flush=True)
    expected[stream] = event["seq"] + 1
    if topic == b"firing":
        print(f"unit {event['unit']} at {event['time_s']:.4f} s, run {event['run']}", flush=True)
