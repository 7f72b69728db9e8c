"""Print each firing. Start `emgd run sim`, then: python subscribe.py [ENDPOINT]"""

import sys

from emgd import Client

with Client(*sys.argv[1:], topics=["firing"]) as client:
    for firing in client:
        print(f"unit {firing.unit} at {firing.time_s:.4f} s, certainty {firing.certainty:.2f}", flush=True)
