"""Let several daemons feed one set of subscribers: python proxy.py OUTPUT DAEMON [DAEMON ...]"""

import sys

import zmq

output, *daemons = sys.argv[1:]
context = zmq.Context()
upstream, downstream = context.socket(zmq.XSUB), context.socket(zmq.XPUB)
# Pass on every subscription and its end: a daemon then resends its units to each newcomer,
# and stops making the topics that nobody wants any more.
downstream.setsockopt(zmq.XPUB_VERBOSER, 1)
downstream.bind(output)
for daemon in daemons:
    upstream.connect(daemon)
zmq.proxy(upstream, downstream)
