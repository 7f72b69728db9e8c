"""Refusing a calibration in which a cue was missed or confused, before its decoder can drive a hand.

A classifier learns whatever it is shown. Taught that a relaxed arm means "close hand", it closes the hand.
"""

from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np

from emgd_dsp.arrays import F64, Array
from emgd_dsp.errors import DataError
from emgd_dsp.movement.decoder import Decoder
from emgd_dsp.movement.patterns import FEATURES, Patterns, Scorer, fit_patterns, ring_turns
from emgd_dsp.movement.session import REST
from emgd_dsp.movement.training import Evaluation, Table

# A movement's rise is the logarithm of its amplitude over that of rest, on the channel where that is most.
MIN_RISE = float(np.log(1.3))
# A relaxed arm has some rise too, while the last contraction dies away.
MISSED_SHARE = 0.12  # of the same movement's greatest rise
UNCLEAR_SHARE = 0.2  # of any movement's, where there is one repetition
MISTAKEN_SHARE = 0.9  # of one repetition's windows, all taken for one other class
CONFUSED_SHARE = 0.35  # of two classes' windows, taken for each other; a coin gives 0.5
RESTLESS_SHARE = 0.25  # of the windows of rest, taken for any movement
MIN_DISTANCE = 4.0  # Mahalanobis; two repetitions of one movement often lie nearly so far apart
# Shares of the old decoder's figure. Under the first a cue is refused; under DOUBTFUL, if that decoder too
# takes it for another. On armbands that had turned, sound repetitions kept at least 0.58 and 0.71.
LOST_RISE, LOST_DISTANCE, DOUBTFUL = 1 / 3, 0.6, 0.75
SWAP_LOG_ODDS = 10.0  # for two cues having been exchanged; sound repetitions on those armbands gave under 1
RECOGNISED = 1.5  # times the usual distance, which a turn adds to; a band that was rewired lies further


def prove(table: Table, decoder: Decoder, evaluation: Evaluation | None) -> None:
    """Judge a calibration by itself. `evaluation` is None with one repetition."""
    if evaluation:
        _refuse(_missed_repetitions(table))
    else:
        _refuse(_unclear(table))
    _refuse(_mistaken(evaluation or _on_own_windows(table, decoder)))


def prove_renewal(table: Table, old: Patterns, renewed: Decoder, evaluation: Evaluation | None) -> None:
    """Judge new repetitions by what the old decoder knows of the same movements, on the same channels."""
    _refuse(_changed(table, old))
    _refuse(_mistaken(evaluation or _on_own_windows(table, renewed)))


def _refuse(faults: Iterator[str]) -> None:
    if fault := next(faults, None):
        raise DataError(fault)


def _missed(cue: str) -> str:
    return f"{cue} is no stronger than rest; record it again, and relax fully in the pauses"


def _confused(first: str, second: str) -> str:
    return f"{first} and {second} cannot be told apart; record both again, or train without one of them"


def _rises(table: Table, means: Array) -> F64:
    """`means` are pattern vectors, with rest's first."""
    amplitudes = means[:, : len(table.cut.channels)]
    return np.asarray((amplitudes - amplitudes[0]).max(axis=1))


def _distances(means: Array, covariances: Array) -> F64:
    """Mahalanobis, between every two classes."""
    apart = means[:, None] - means
    return np.asarray(np.sqrt(np.vecdot(apart, apart @ np.linalg.inv(covariances.mean(axis=0)))))


def _missed_repetitions(table: Table) -> Iterator[str]:
    x, cut = table.pattern_vectors, table.cut
    for c, name in enumerate(cut.classes[1:], 1):
        numbers = np.unique(cut.repetition[cut.label == c])
        takes = [cut.label == 0, *((cut.label == c) & (cut.repetition == number) for number in numbers)]
        rises = _rises(table, np.array([np.median(x[take], axis=0) for take in takes]))[1:]
        if rises.min() < MISSED_SHARE * rises.max() and rises.max() > MIN_RISE:
            yield _missed(f"repetition {numbers[rises.argmin()]} of {name}")


def _unclear(table: Table) -> Iterator[str]:
    """One repetition has nothing to be compared with, so it must be plain."""
    patterns, classes = fit_patterns(table.pattern_vectors, table.cut.label), table.cut.classes
    rises, distances = _rises(table, patterns.means), _distances(patterns.means, patterns.covariances)
    for c in np.flatnonzero(rises < max(MIN_RISE, UNCLEAR_SHARE * rises.max()))[1:]:
        yield _missed(classes[c])
    if not table.extractor.units:  # which tell movements apart where the signal's pattern does not
        for a, b in combinations(range(1, len(classes)), 2):
            if distances[a, b] < MIN_DISTANCE:
                yield _confused(classes[a], classes[b])


def _on_own_windows(table: Table, decoder: Decoder) -> Evaluation:
    decided, confidence = decoder.classifier.decide(table.rows(decoder.recipe.features))
    return Evaluation(table.cut, np.array(decided, object), confidence, decoder.classifier.temperature)


def _mistaken(evaluation: Evaluation) -> Iterator[str]:
    cut, counts = evaluation.cut, evaluation.confusion
    shares = counts / counts.sum(axis=1, keepdims=True)
    odd = [
        (float(np.mean(evaluation.decided[take] == other)), int(number), name, other)
        for (c, name), (_, other) in permutations(enumerate(cut.classes), 2)
        for number in np.unique(cut.repetition[cut.label == c])
        # Where the movement is mostly known, the fault is this repetition's.
        if c and shares[c, c] >= 0.5 and (take := (cut.label == c) & (cut.repetition == number)).any()
    ]
    share, number, name, other = max(odd, default=(0.0, 0, REST, REST))
    if share >= MISTAKEN_SHARE:
        yield f"repetition {number} of {name} looks like {other}; record it again"
    for a, b in combinations(range(len(cut.classes)), 2):
        if (shares[a, b] + shares[b, a]) / 2 >= CONFUSED_SHARE:
            yield _confused(cut.classes[a], cut.classes[b]) if a else _missed(cut.classes[b])
    # The median, since one restless pause says nothing of a relaxed arm.
    pauses = [(cut.label == 0) & (cut.repetition == n) for n in np.unique(cut.repetition[cut.label == 0])]
    if (
        moving := np.median([np.mean(evaluation.decided[pause] != REST) for pause in pauses])
    ) >= RESTLESS_SHARE:
        yield (
            f"{moving:.0%} of rest would move the hand; "
            "calibrate again and relax fully in the pauses, or choose other features"
        )


def _changed(table: Table, old: Patterns) -> Iterator[str]:
    new, classes = fit_patterns(table.pattern_vectors, table.cut.label), table.cut.classes
    # The electrodes may have turned or been flipped, so each reading of the cues gets its best placing.
    turns = ring_turns(old.channels)
    straight = np.arange(new.means.shape[1])
    orders = straight, straight.reshape(len(FEATURES), -1)[:, ::-1].ravel()
    score = Scorer(old, turns)
    scored = np.array([[score(mean[order]) for mean in new.means] for order in orders])
    likelihoods, away = np.concatenate(scored, axis=2).transpose(1, 2, 0, 3)  # (placings, cues, classes)
    cues = np.arange(len(classes))

    def fit(made: dict[int, int]) -> tuple[float, float]:
        """If for some cues another class was made: the log likelihood, and the worst cue's distance."""
        reading = [made.get(cue, cue) for cue in range(len(classes))]
        totals = likelihoods[:, cues, reading].sum(axis=1)
        return float(totals.max()), float(away[totals.argmax(), cues, reading].max())

    as_cued = fit({})[0]

    def is_lost(share: float, least: float, *readings: dict[int, int]) -> bool:
        return share < least or (share < DOUBTFUL and max(fit(made)[0] for made in readings) > as_cued)

    rises, old_rises = _rises(table, new.means), _rises(table, old.means)
    for c in range(1, len(classes)):
        if rises[c] < MIN_RISE or is_lost(rises[c] / max(old_rises[c], MIN_RISE), LOST_RISE, {c: 0}):
            yield _missed(classes[c])

    # One repetition does not show how a movement varies, so most of the spread is the old one's.
    flip, turn = divmod(int(likelihoods[:, cues, cues].sum(axis=1).argmax()), len(turns))
    spread = old.turned(turns[turn]).covariances[:, orders[flip]][..., orders[flip]]
    distances = _distances(new.means, 0.75 * spread + 0.25 * new.covariances)
    old_distances = _distances(old.means, old.covariances)
    for a, b in combinations(range(1, len(classes)), 2):
        if table.extractor.units and old_distances[a, b] < MIN_DISTANCE:
            continue  # only their units ever told them apart
        if is_lost(distances[a, b] / old_distances[a, b], LOST_DISTANCE, {a: b}, {b: a}):
            yield _confused(classes[a], classes[b])
        swapped, furthest = fit({a: b, b: a})
        if swapped > as_cued + SWAP_LOG_ODDS and furthest < RECOGNISED * old.usual_distance:
            yield f"{classes[a]} and {classes[b]} look like each other's movement; record both again"
