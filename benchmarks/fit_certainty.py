"""Fit the model that makes a firing's certainty a probability, on the simulator's easy and hard scenes.

    python benchmarks/fit_certainty.py [--scenes 72] [--out FILE]

Each scene is learnt on its first seconds. After few rounds and after many, the templates then match
signal that they have not seen, and the model learns which of those firings are right.
"""

import argparse
import itertools
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from emgd_dsp.arrays import F64, Bools
from emgd_dsp.learn import frame, judging
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.source import Source
from emgd_dsp.live import calibration
from emgd_dsp.live.decomposer import BEAM
from emgd_dsp.live.state import FIRING_FEATURES, RATE_HZ, TICK_RATE_HZ, TICKS
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

SECONDS = 8.0
ROUNDS_S = (1.5, 1.5, 4.5, 4.5, 4.5)  # how much each round learns from
JUDGED_ROUNDS = (1, 2, 4)
TOLERANCE_S, MAX_LAG_S = 0.00075, 0.005
MIN_SIZE = 1.3  # smaller templates are never published
MIN_POSTERIOR = 0.85  # nor are trains in more doubt, of which hard scenes have so many that they would rule
FIRINGS_A_UNIT = 30  # so that fast units do not rule either


def draw_scene(seed: int) -> Scene:
    rng = np.random.default_rng(seed)
    use = [
        {},
        {},
        {"peak_hz": rng.uniform(25, 50)},
        {"profile": "grips", "grip_s": 1.0, "rest_s": 0.6, "doublets": 0.01},
        {"tremor": 0.8},
        {"peak_hz": 30.0},
    ][seed % 6]
    return Scene(
        seed=1000 + seed,
        rate_hz=float(rng.choice([10_000, 20_000])),
        muscle=rng.choice(["normal"] * 4 + ["myopathic", "neurogenic"]).item(),
        units=int(rng.choice([4, 7, 10, 14, 20, 28])),
        distant=int(rng.choice([24, 60, 150])),
        jitter_us=float(rng.choice([20, 50, 100, 160])),
        idi_cv=rng.uniform(0.1, 0.3),
        noise_uv=float(rng.choice([2, 6, 15])),
        **use,
    )


def are_right(times: F64, truth: list[F64]) -> Bools:
    """Which firings follow the true train that most of them follow, at one lag."""
    best = np.zeros(len(times), np.bool_)
    for train in truth:
        lags = times - train[np.abs(times[:, None] - train).argmin(1)]
        near = (np.abs(lags[:, None] - lags) <= TOLERANCE_S) & (np.abs(lags) <= MAX_LAG_S)
        best = max(best, near[:, near.sum(0).argmax()], key=np.count_nonzero)
    return best


def examples(scene: Scene) -> Iterator[tuple[F64, Bools]]:
    """For each unit and try: its new firings' features, and which of them are right."""
    record = simulate(scene, SECONDS)
    firings, source = record.firings, Source(record.read, 0, range(scene.channels), record.rate_hz)
    truth = [
        firings["sample"][firings["unit"] == unit] / record.rate_hz for unit in np.unique(firings["unit"])
    ]
    site = Site(
        frame.unexplained(source.signal(0, round(ROUNDS_S[0] * RATE_HZ)), 0), itertools.count(1).__next__
    )
    unseen, end = round(ROUNDS_S[-1] * RATE_HZ), round(SECONDS * RATE_HZ)
    for i, seconds in enumerate(ROUNDS_S):
        if (stop := round(seconds * RATE_HZ)) > site.fit.window.end:
            site.fit = frame.extended(site.fit, source.signal(site.fit.window.end, stop))
        site.learn(1)
        if i not in JUDGED_ROUNDS:
            continue
        known = site.fit
        whitening, signal = known.window.whitening, source.signal(unseen, end)
        tries = [frame.framed(signal, unseen, whitening, known.templates, known.slots, frame.NO_ROWS)]
        for _ in range(1 + (i == JUDGED_ROUNDS[-1])):  # the second has hindsight
            tries.append(tries[-1].rematched(since=0, beam=BEAM))
        for unit, train in known.trains.items():
            clear = len(train.ticks) >= 5 and known.sizes[known.usual_slot(train)] > MIN_SIZE
            for fit_ in (
                tries[1:] if clear and known.rows["posterior"][train.rows].mean() > MIN_POSTERIOR else ()
            ):
                if len(own := fit_.rows[fit_.trains[unit].rows]):
                    ticks = np.concatenate([own["tick"] + unseen * TICKS, train.ticks])
                    of_train = np.tile(judging.features(known, train), (len(own), 1))
                    right = are_right(ticks / TICK_RATE_HZ, truth)[: len(own)]
                    yield np.column_stack([own["features"], of_train]), right


def fit(features: F64, right: Bools, weights: F64) -> tuple[F64, F64]:
    """Return the likeliest weights of the two terms, and the certainties that they give."""
    parts = np.split(features, [FIRING_FEATURES], 1)

    def terms(fitted: F64) -> list[F64]:
        return [
            calibration.logistic(part @ own)
            for part, own in zip(parts, np.split(fitted, [FIRING_FEATURES]), strict=True)
        ]

    def loss(fitted: F64) -> tuple[float, F64]:
        both = terms(fitted)
        certainty = np.clip(both[0] * both[1], 1e-6, 1 - 1e-6)
        pull = weights * (right - certainty) / (1 - certainty)
        gradient = np.concatenate(
            [(pull * (1 - term)) @ part for term, part in zip(both, parts, strict=True)]
        )
        return fitted @ fitted - weights @ np.log(
            np.where(right, certainty, 1 - certainty)
        ), 2 * fitted - gradient

    fitted = minimize(loss, np.zeros(features.shape[1]), jac=True, method="L-BFGS-B").x
    return fitted, np.prod(terms(fitted), 0)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scenes", type=int, default=72)
    parser.add_argument("--out", type=Path, default=calibration.FILE)
    arguments = parser.parse_args()
    units = [unit for seed in range(arguments.scenes) for unit in examples(draw_scene(seed))]
    features, right = (np.concatenate(part) for part in zip(*units, strict=True))
    weights = np.concatenate([np.full(len(own), min(1, FIRINGS_A_UNIT / len(own))) for _, own in units])
    fitted, certainty = fit(features, right, weights)
    firing, train = (part.round(3).tolist() for part in np.split(fitted, [FIRING_FEATURES]))
    arguments.out.write_text(json.dumps({"firing": firing, "train": train}) + "\n", encoding="utf-8")
    bands = np.digitize(certainty, [0.5, 0.6, 0.8, 0.9, 0.99])
    print("| certainty | firings | right |\n|---|---|---|")
    for band in np.unique(bands):
        own = bands == band
        stated, true = (np.average(values[own], weights=weights[own]) for values in (certainty, right))
        print(f"| {stated:.3f} | {own.sum()} | {true:.3f} |")


if __name__ == "__main__":
    main()
