"""Stands in for a stimulator on a serial port, and for an OSC program. It counts what comes each second.

python stand_in_device.py SERIAL_PORT UDP_PORT
"""

import contextlib
import os
import select
import socket
import sys
import time
from collections import Counter
from pathlib import Path

from pythonosc.osc_message import OscMessage

port, (device, host) = Path(sys.argv[1]), os.openpty()
osc = socket.socket(type=socket.SOCK_DGRAM)
osc.bind(("127.0.0.1", int(sys.argv[2])))
port.symlink_to(os.ttyname(host))
print(f"Waiting for pulses on {port}, and for OSC on port {sys.argv[2]}.", flush=True)
try:
    with contextlib.suppress(KeyboardInterrupt):
        while True:
            counts: Counter[str] = Counter()
            until = time.monotonic() + 1
            while ready := select.select([device, osc], [], [], max(until - time.monotonic(), 0))[0]:
                if device in ready:
                    counts["pulses"] += len(os.read(device, 1024))
                if osc in ready:
                    counts[OscMessage(osc.recv(65536)).address] += 1
            if counts:
                print(", ".join(f"{count} {name}" for name, count in sorted(counts.items())), flush=True)
finally:
    port.unlink()
