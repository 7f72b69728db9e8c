import os
from types import SimpleNamespace

T = SimpleNamespace(arclip=30.0, small=5, ridge=0.03, amp=0.06, warp=0.25, prior=5.0, edge=1.0, seedh=5.0, seederr=0.15, radius=1.6,
    alike=0.3, whole=0.3, mixalike=0.85, back=0.93, renew=8, lately=0.0, hold=0.0, flood=4, excl=0.5, short=0.06, gate=2.0, thr=0.5, pubamp=1.6, pubfalse=0.15, sparse=2.0, debug=0, memory=10.0, most=24,
    seeds=8, minamp=0.9, same=0.08, passes=3, lhind=0, fewest=7, keepshort=0.15, sure=0.7, sure2=0.8, pubshort=0.1, bigamp=2.0, strikes=2, withdraw=0.3, every=0.6, backoff=1.6, longest=2.0, pending=2.0, backfill=3.0, seg=20.0, win=5.0, hind=1, lbeam=2, sep=0.75, force=0.2, flat=0, cat=0.005, edit=1, low=0.25, flow=1.0, step=0.005, fstep=0.0, final=0.8, rbeam=3, shortms=25, keepamp=1.2, keepshort2=0.15, pubmiss=0.4, clear=2.5, fewest2=14, backfit=2.0, verdict=1.5, handalike=0.75, hand=5, piece=0.7, pieceodds=-1, provenamp=1.5, twin=0.8, vmiss=0.5, mratio=0.65, modds=2.5, junk=0, jpass=1, jmiss=0.5, jshort=0.25, heirs=1)
T.__dict__.update(eval(f"dict({os.environ.get('T', '')})"))
