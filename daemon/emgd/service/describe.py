"""Turns what the learner knows into events."""

from dataclasses import asdict

import numpy as np

from emgd import events
from emgd_dsp.arrays import F32, Array
from emgd_dsp.bank import LEAD_MS, Change, Unit
from emgd_dsp.quantify.mup import mup_measures

SHIMMER_SWEEPS = 10  # enough for the eye; each is some kilobytes through the hot loop


def unit_event(
    group: int, change: Change, unit: Unit | None, shimmer: F32 | None, rate_hz: float, with_shimmer: bool
) -> events.Unit:
    event = events.Unit(group + 1, int(change.unit), change.kind, int(change.other) or None)
    if unit is None or event.gone:
        return event
    if shimmer is not None:
        shimmer = shimmer[np.isfinite(shimmer).all(axis=(1, 2))]
        if with_shimmer and len(shimmer):
            event.shimmer = events.Trace.of(shimmer[-SHIMMER_SWEEPS:])
    train = unit.train
    event.active, event.last_sample = bool(unit.active), int(unit.last_sample)
    event.template, event.center = events.Trace.of(unit.waveform), round(LEAD_MS * rate_hz / 1000)
    event.measures = asdict(mup_measures(unit.waveform, rate_hz, shimmer))
    event.measures["channel"] = (event.measures["channel"] or 0) + 1
    event.train = events.Train(
        firings=int(train.firings),
        rate_hz=1000 / float(train.idi_mean_ms) if train.idi_mean_ms > 0 else 0.0,
        idi_mean_ms=float(train.idi_mean_ms),
        idi_sd_ms=float(train.idi_sd_ms),
        valid=bool(train.valid),
        validity=float(train.validity),
        missed=float(train.missed),
        false=float(train.false),
    )
    return event


def revision_events(rows: Array, rate_hz: float) -> list[events.Revision]:
    return [
        events.Revision(
            group + 1, old_unit or None, old_sample, unit or None, sample, sample / rate_hz, certainty
        )
        for old_sample, sample, group, old_unit, unit, certainty in rows.tolist()
    ]
