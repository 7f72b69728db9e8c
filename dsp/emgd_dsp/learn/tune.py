import os
from types import SimpleNamespace

T = SimpleNamespace(arclip=3.0, ridge=0.01, amp=0.06, warp=0.25, prior=5.0, edge=1.0, seedh=5.0, seederr=0.15, radius=1.6,
    alike=0.6, excl=0.3, short=0.06, gate=2.0, thr=0.5, pubamp=1.6, pubfalse=0.15, sparse=2.0, debug=0, memory=10.0, most=24,
    seeds=8, minamp=0.0, same=0.08, passes=3, lhind=0, fewest=7, keepshort=0.15, sure=0.7, sure2=0.8, pubshort=0.1, bigamp=2.0, strikes=2, withdraw=0.3, every=0.6, backoff=1.6, longest=2.0, pending=2.0, backfill=3.0, seg=20.0, win=5.0, hind=1, lbeam=2, sep=0.75, force=0.2, flat=0)
T.__dict__.update(eval(f"dict({os.environ.get('T', '')})"))
