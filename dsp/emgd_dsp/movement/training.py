"""Training a decoder, and measuring it on repetitions that it has not seen."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from emgd_dsp.arrays import Array, Bools, Ints
from emgd_dsp.errors import DataError
from emgd_dsp.movement.classifiers import Model
from emgd_dsp.movement.decoder import RING, Classifier, Decoder, Recipe, amplitude, singles
from emgd_dsp.movement.faults import Limits, find_faults, learn_limits
from emgd_dsp.movement.features import Extractor, Measured, redundancies, vectors, whiteners
from emgd_dsp.movement.fitting import fit
from emgd_dsp.movement.patterns import MAX_RING, MIN_RING, Patterns, fit_patterns
from emgd_dsp.movement.projection import Projection, fit_projection
from emgd_dsp.movement.session import Session, parts
from emgd_dsp.movement.windows import Cut, cut

MAX_STOPPED = 0.01  # the share of a calibration's own windows that the live checks may refuse unremarked
USUAL_PERCENTILE = 95  # of the left-out windows' distances from their class
ONE_REPETITION_DISTANCE = 5.0  # how much further a new repetition lies from its class than the fitted one
# A flawless calibration would allow certainty, but the patterns decide when things are not as they were.
MIN_PATTERN_TEMPERATURE = 3.0
FULL_SPEED_PERCENTILE = 90  # the percentile of a movement's amplitude in calibration that gives full speed
TEMPERATURES = np.geomspace(0.1, 100, 31)


@dataclass(frozen=True)
class Table:
    """A session's windows and their features, computed once for any number of classifiers."""

    session: Session
    cut: Cut
    extractor: Extractor
    measured: Measured

    @property
    def warnings(self) -> list[str]:
        return [*self.cut.warnings, *redundancies(self.measured), *self._stops()]

    @cached_property
    def limits(self) -> Limits:
        return learn_limits(self.cut.windows, self.cut.channels)

    @cached_property
    def for_patterns(self) -> "Table":
        """The same windows, with the features of the patterns."""
        extractor = replace(self.extractor, features=RING.features)
        return Table(self.session, self.cut, extractor, extractor.measure(self.cut.windows))

    @cached_property
    def pattern_vectors(self) -> Array:
        return vectors(self.for_patterns.measured, {})

    def _stops(self) -> list[str]:
        """Warn if the live checks would not let these very windows move a hand."""
        faults = [find_faults(window, self.cut.channels, self.limits, None) for window in self.cut.windows]
        stops = Counter(found[0] for found in faults if found)
        if stops.total() <= MAX_STOPPED * len(faults):
            return []
        kind, channel = stops.most_common(1)[0][0]
        return [
            f"live, {100 * stops.total() / len(faults):.0f} % of these windows would hold the hand at rest, "
            f"whatever their accuracy here: channel {(channel or 0) + 1} is {kind} most often; "
            "check its lead and gain, and calibrate again"
        ]

    def rows(self, features: tuple[str, ...], chosen: Bools | slice = slice(None)) -> Measured:
        return {name: self.measured[name][chosen] for name in features}


def tabulate(session: Session, features: tuple[str, ...]) -> Table:
    windows = cut(session)
    extractor = Extractor.for_session(session, features, windows.channels)
    return Table(session, windows, extractor, extractor.measure(windows.windows))


@dataclass(frozen=True)
class Evaluation:
    """What was decided for each window while its repetition was left out."""

    cut: Cut
    decided: Array  # names
    confidence: Array
    temperature: float  # which makes the confidence match the share of right decisions

    @property
    def correct(self) -> Bools:
        return np.asarray(self.decided == np.array(self.cut.classes)[self.cut.label])

    @property
    def accuracy(self) -> float:
        return 100 * float(self.correct.mean())

    @property
    def by_class(self) -> dict[str, float]:
        correct, label = self.correct, self.cut.label
        return {name: 100 * float(correct[label == k].mean()) for k, name in enumerate(self.cut.classes)}

    @property
    def confusion(self) -> Ints:
        """Windows by cued class and decided class. A last column counts combinations never cued."""
        classes = self.cut.classes
        counts = np.zeros((len(classes), len(classes) + 1), np.int64)
        columns = [classes.index(name) if name in classes else len(classes) for name in self.decided]
        np.add.at(counts, (self.cut.label, np.array(columns)), 1)
        return counts


def fit_classifier(table: Table, recipe: Recipe, chosen: Bools | slice = slice(None)) -> Classifier:
    present, label = np.unique(table.cut.label[chosen], return_inverse=True)
    classes = tuple(table.cut.classes[k] for k in present)
    if len(present) < 2 or present[0] != 0:
        raise DataError(
            "too little is usable: two repetitions must each hold rest and a movement; calibrate again"
        )
    measured = table.rows(recipe.features, chosen)
    whitening = whiteners(measured)
    x = vectors(measured, whitening)
    if recipe.ring:
        return pattern_classifier(classes, fit_patterns(x, label))
    if not np.ptp(x, axis=0).any():
        raise DataError(
            f"{', '.join(recipe.features)}: no value varies in this session; choose other features"
        )
    projection = fit_projection(x, label, recipe.projection, recipe.components)
    x = projection(x)
    if recipe.topology == "single":
        models = [fit(recipe.classifier, x, label)]
    elif recipe.topology == "one-against-one":
        pairs = [(np.isin(label, pair), pair[1]) for pair in combinations(range(len(classes)), 2)]
        models = [fit(recipe.classifier, x[rows], (label[rows] == second) * 1) for rows, second in pairs]
    else:
        outputs = np.array([[single in parts(name) for name in classes] for single in singles(classes)])
        models = [fit(recipe.classifier, x, active[label] * 1) for active in outputs]
    return Classifier(classes, recipe.topology, whitening, projection, tuple(models))


def pattern_classifier(classes: tuple[str, ...], patterns: Patterns) -> Classifier:
    """What the patterns decide with every channel, and no turn."""
    factors = np.linalg.cholesky(patterns.covariances)
    arrays = {
        "means": patterns.means,
        "whitening": np.linalg.inv(factors).swapaxes(1, 2),
        "bias": -np.log(np.einsum("cii->ci", factors)).sum(axis=1),
    }
    unchanged = Projection(np.zeros(1), np.ones(1), None)
    return Classifier(classes, "single", {}, unchanged, (Model("gaussian", arrays),), patterns.temperature)


def learn_patterns(table: Table) -> Patterns:
    x, label, repetition = table.pattern_vectors, table.cut.label, table.cut.repetition
    patterns = replace(fit_patterns(x, label), temperature=MIN_PATTERN_TEMPERATURE)
    distances = ONE_REPETITION_DISTANCE * patterns.distances(x, label)
    if len(set(repetition)) > 1:
        patterns = replace(
            patterns, temperature=max(MIN_PATTERN_TEMPERATURE, evaluate(table.for_patterns, RING).temperature)
        )
        for left_out in repetition == np.unique(repetition)[:, None]:
            if set(label[~left_out]) == set(label):
                others = fit_patterns(x[~left_out], label[~left_out])
                distances[left_out] = others.distances(x[left_out], label[left_out])
    return replace(patterns, usual_distance=max(1.0, float(np.percentile(distances, USUAL_PERCENTILE))))


def check_ring(table: Table) -> None:
    count = len(table.session.labels)
    if not MIN_RING <= count <= MAX_RING:
        raise DataError(
            f"a ring has {MIN_RING} to {MAX_RING} channels, and this has {count}; leave out --ring"
        )
    if len(table.cut.channels) < count:
        raise DataError(
            "a ring needs every channel in its calibration; mend the dead one, or leave out --ring"
        )


def evaluate(table: Table, recipe: Recipe) -> Evaluation:
    """Leave out each repetition in turn. Shuffled windows would share samples with the training set."""
    repetition = table.cut.repetition
    if len(set(repetition)) < 2:
        raise DataError(
            "the session has one usable repetition, and evaluation leaves one out; "
            "calibrate with --repetitions 2 or more"
        )
    decided = np.empty(len(repetition), object)
    confidence = np.empty((len(TEMPERATURES), len(repetition)))
    for number in np.unique(repetition):
        left_out = repetition == number
        classifier = fit_classifier(table, recipe, ~left_out)
        scores = classifier.scores(table.rows(recipe.features, left_out))
        for row, temperature in zip(confidence, TEMPERATURES, strict=True):
            decided[left_out], row[left_out] = classifier.choose(scores, temperature)
    correct = decided == np.array(table.cut.classes)[table.cut.label]
    # Platt's targets: even a flawless calibration does not justify certainty.
    target = np.where(correct, (correct.sum() + 1) / (correct.sum() + 2), 0)
    best = int(((confidence - target) ** 2).mean(axis=1).argmin())
    return Evaluation(table.cut, decided, confidence[best], float(TEMPERATURES[best]))


def train(table: Table, recipe: Recipe) -> tuple[Decoder, Evaluation | None]:
    """A decoder from all repetitions, and its evaluation if there are two or more."""
    windows, label, channels = table.cut.windows, table.cut.label, table.cut.channels
    if recipe.ring:
        check_ring(table)
    classifier = fit_classifier(table, recipe)
    evaluation = evaluate(table, recipe) if len(set(table.cut.repetition)) > 1 else None
    if evaluation:
        classifier = replace(classifier, temperature=evaluation.temperature)
    amplitudes = np.array([amplitude(window, channels) for window in windows])
    efforts = {
        name: float(np.percentile(amplitudes[label == k], FULL_SPEED_PERCENTILE if k else 50))
        for k, name in enumerate(table.cut.classes)
    }
    extractor = replace(table.extractor, features=recipe.features)
    limits = table.limits
    if recipe.ring:  # any electrode may come to lie over the quietest place
        limits = replace(limits, flat_uv=np.full(len(channels), limits.flat_uv.min()))
    units = tuple(unit for unit in table.session.units if unit.id in extractor.units)
    labels, patterns = table.session.labels, learn_patterns(table)
    return Decoder(recipe, labels, extractor, classifier, limits, efforts, patterns, units), evaluation
