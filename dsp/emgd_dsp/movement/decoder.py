"""A trained decoder: from windows to movements, with a confidence and a speed."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from itertools import combinations

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.errors import DataError
from emgd_dsp.movement.classifiers import CLASSIFIERS, Model
from emgd_dsp.movement.faults import Limits
from emgd_dsp.movement.features import SETS, Extractor, Measured, vectors
from emgd_dsp.movement.patterns import FEATURES as PATTERN_FEATURES
from emgd_dsp.movement.patterns import Patterns
from emgd_dsp.movement.projection import PROJECTIONS, Projection
from emgd_dsp.movement.session import JOIN, KnownUnit, parts
from emgd_dsp.movement.windows import Window

# In the first two, each combination of simultaneous movements is a class of its own.
TOPOLOGIES = ("single", "one-against-one", "per-movement")


@dataclass(frozen=True)
class Recipe:
    """How to build a decoder."""

    features: tuple[str, ...] = SETS["default"]
    projection: str = "none"
    components: int | None = None
    classifier: str = "rda"
    topology: str = "single"
    ring: bool = False  # the channels lie in a ring, in order, which may turn

    def __post_init__(self) -> None:
        for kind, value, choices in (
            ("projection", self.projection, PROJECTIONS),
            ("classifier", self.classifier, CLASSIFIERS),
            ("topology", self.topology, TOPOLOGIES),
        ):
            if value not in choices:
                raise DataError(f"there is no {kind} {value!r}; choose from: {', '.join(choices)}")
        if self.components is not None and (self.components < 1 or self.projection == "none"):
            raise DataError("a number of components must be 1 or more, and needs the projection pca or ulda")
        if self.ring and astuple(self)[:-1] != astuple(Recipe(PATTERN_FEATURES))[:-1]:
            raise DataError(
                "--ring has its own features and classifier; leave out the options that choose others"
            )


RING = Recipe(PATTERN_FEATURES, ring=True)


def singles(classes: Sequence[str]) -> list[str]:
    """The single movements of which the classes are made."""
    return list(dict.fromkeys(part for name in classes for part in parts(name)))


@dataclass(frozen=True)
class Classifier:
    """All that is learnt from feature values."""

    classes: tuple[str, ...]  # rest first
    topology: str
    whitening: dict[str, Array]
    projection: Projection
    models: tuple[Model, ...]  # one, one a pair of classes, or one a single movement
    temperature: float = 1.0

    def decide(self, measured: Measured) -> tuple[list[str], Array]:
        """Each window's movement, and the probability that it is right."""
        return self.choose(self.scores(measured), self.temperature)

    def scores(self, measured: Measured) -> Array:
        """(windows, classes), or for one output a movement the log odds, (windows, single movements)."""
        x = self.projection(vectors(measured, self.whitening))
        if self.topology == "single":
            return self.models[0].scores(x)
        odds = np.hstack([np.diff(model.scores(x)) for model in self.models])
        if self.topology == "per-movement":
            return odds
        # Pairwise coupling: a class's probability is 1 / (1 + the summed odds against it).
        against = np.zeros((len(x), len(self.classes), len(self.classes)))
        first, second = np.array(list(combinations(range(len(self.classes)), 2))).T
        against[:, first, second], against[:, second, first] = odds, -odds
        return np.asarray(-np.logaddexp.reduce(against, axis=2))

    def choose(self, scores: Array, temperature: float) -> tuple[list[str], Array]:
        scores = scores / temperature
        if self.topology != "per-movement":
            confidence = 1 / np.exp(scores - scores.max(axis=1, keepdims=True)).sum(axis=1)
            return [self.classes[k] for k in scores.argmax(axis=1)], confidence
        known = {frozenset(parts(name)): name for name in self.classes}
        outputs = singles(self.classes)
        active = [[name for name, odds in zip(outputs, row, strict=True) if odds > 0] for row in scores]
        confidence = np.prod(1 / (1 + np.exp(-np.abs(scores))), axis=1)
        return [known.get(frozenset(names), JOIN.join(names)) for names in active], confidence


@dataclass(frozen=True)
class Decoder:
    recipe: Recipe
    labels: tuple[str, ...]  # of all the source's channels, used or not
    extractor: Extractor
    classifier: Classifier
    limits: Limits
    efforts: dict[str, float]  # the amplitude at rest, and at each movement's full speed
    patterns: Patterns | None = None  # version 1 has none, and they cannot be made without its session
    units: tuple[KnownUnit, ...] = ()

    @property
    def movements(self) -> tuple[str, ...]:
        return self.classifier.classes[1:]

    def decide(self, windows: Sequence[Window]) -> tuple[list[str], Array]:
        return self.classifier.decide(self.extractor.measure(windows))

    def check_spare(self, spare: int) -> None:
        if spare and not self.patterns:
            raise DataError(
                "a decoder of version 1 cannot spare a channel; train it again, or leave out --spare"
            )
        if spare >= (count := len(self.extractor.channels)):
            raise DataError(f"the decoder uses {count} channels, so it cannot spare {spare}; give fewer")

    def speed(self, movement: str, window: Window, channels: Sequence[int] = ()) -> float:
        """From 0 at the resting amplitude to 1 at the movement's strongest in calibration.

        Where only some `channels` are healthy, the movement's pattern says what the others would add.
        """
        if not parts(movement):
            return 0.0
        low = self.efforts[self.classifier.classes[0]]
        high = self.efforts.get(movement, max(self.efforts.values()))
        used = self.extractor.channels
        level = amplitude(window, channels or used)
        if self.patterns and 0 < len(channels) < len(used):
            sizes = np.exp(self.patterns.means[self.classifier.classes.index(movement), : len(used)])
            level *= float(sizes.mean() / sizes[np.isin(used, channels)].mean())
        share = (level - low) / max(high - low, 1e-3 * low)
        return min(max(share, 0.0), 1.0)


def amplitude(window: Window, channels: Sequence[int]) -> float:
    """The mean absolute value, over all channels."""
    x = window.samples.T[list(channels)]
    return float(np.abs(x - x.mean(axis=1, keepdims=True)).mean())
