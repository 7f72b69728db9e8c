"""Small calibrations of coloured noise, quick to make and easy to decode."""

from dataclasses import replace
from functools import cache

import numpy as np
import scipy.io

from emgd_dsp.movement.decoder import Recipe
from emgd_dsp.movement.session import REST, Session, Trial, parts
from emgd_dsp.movement.training import tabulate, train

RATE_HZ = 1000
GAINS = {"open": (60, 10, 0), "close": (10, 60, 0), "turn": (0, 10, 60), "twin": (60, 10, 0)}


def signal(movement, count, seed=0, effort=1.0):
    rng = np.random.default_rng(seed)
    gain = np.sum([(0, 0, 0), *(GAINS[part] for part in parts(movement))], axis=0)
    return (rng.normal(size=(count, 3)) * np.hypot(2, effort * gain)).astype(np.float32)


def make_session(movements=("open", "close", "turn"), repetitions=3, seconds=1.5):
    count = round(seconds * RATE_HZ)
    trials = [
        Trial(name, r, np.vstack([signal(name, count, (r, m)), signal(REST, count, (r, m, 1))]), count)
        for m, name in enumerate(movements)
        for r in range(1, repetitions + 1)
    ]
    return Session(RATE_HZ, ("a", "b", "c"), tuple(movements), tuple(trials))


def spoil(session, change, where=lambda trial: True):
    """A copy in which `change` has been applied to the chosen trials' samples."""
    trials = [replace(trial, samples=trial.samples.copy()) for trial in session.trials]
    for trial in filter(where, trials):
        change(trial.samples)
    return replace(session, trials=tuple(trials))


@cache
def make_decoder():
    return train(tabulate(make_session(), Recipe().features), Recipe())[0]


def write_biopatrec(path, session, **changes):
    tdata = np.dstack(
        [np.vstack([t.samples for t in session.trials if t.movement == m]) for m in session.movements]
    )
    seconds = session.trials[0].contraction / session.rate_hz
    fields = {"sF": session.rate_hz, "cT": seconds, "rT": seconds, "nR": len(session.repetitions)}
    fields |= {"mov": np.array(session.movements, object), "tdata": tdata, **changes}
    scipy.io.savemat(path, {"recSession": {key: value for key, value in fields.items() if value is not None}})
    return path
