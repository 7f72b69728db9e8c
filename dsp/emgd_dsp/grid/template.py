"""One unit of a grid, as the learner holds it."""

from dataclasses import dataclass, field

import numpy as np

from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.grid.pursuit import FIRING, SURE, add_train, weighted_sum
from emgd_dsp.grid.trains import Pattern
from emgd_dsp.grid.tuning import LENGTH, ONSET, TUNING

EDGE = np.clip((np.minimum(np.arange(LENGTH), np.arange(LENGTH)[::-1]) - 2) / 6, 0, 1)
TAPER = (np.sin(np.pi / 2 * EDGE)[:, None] ** 2).astype(np.float32)  # whitening would magnify an edge
NEAR = 400  # rows within which a unit's MUPs have much the same shape
MAX_SHIFT = 16  # rows, at one fit
ENOUGH = 40  # firings that make a template anew, however many it stood on


def lateness(shape: F32) -> int:
    """By how many rows a MUP starts after ONSET. Its start tells most about it, and must not be tapered."""
    energy = (shape**2).sum(1)
    total = np.cumsum(np.maximum(energy - 2 * np.quantile(energy, 0.15), 0))
    return int(total.searchsorted(0.03 * total[-1])) - ONSET


@dataclass(eq=False)
class Template:
    key: int
    shapes: F32  # (2, LENGTH, contacts): the mean MUP, and its mode: how it changes as the muscle slides
    weight: float  # how many firings it stands on
    firings: Array = field(default_factory=lambda: np.zeros(0, FIRING))  # in the model's window
    fitted_to: F64 = field(default_factory=lambda: np.zeros(0))  # the times of those that it stands on
    pattern: Pattern = field(default_factory=Pattern)
    z: float = 0.0  # how far its held-out scores stand out, in deviations of the noise
    spread: float = 0.1  # of its MUPs' sizes
    sliding: bool = False  # its mode is more than noise
    age: int = 0  # rounds
    id: int = 0  # from its publication on
    peak: int = ONSET  # the row that a firing's time refers to
    unsure: float = 0.0  # the share of its MUPs that are no firings
    strikes: int = 0  # rounds in a row in which its train was unsound
    proven: bool = True  # a loaded one is not, until it has been seen to fit
    active: bool = True
    last_sample: int = 0
    pinned: bool = False  # as in a bank's Unit
    banned: bool = False

    @property
    def times(self) -> F64:
        return np.array(self.firings["time"])

    @property
    def sure(self) -> F64:
        return np.array(self.firings["time"][self.firings["certainty"] > SURE])

    @property
    def present(self) -> bool:
        """Whether the window has enough of its firings to judge it by. If not, it stays as it is."""
        return len(self.sure) >= max(TUNING.least_firings, min(ENOUGH, self.weight / 2))

    def add_to(self, rows: F32, sign: int, which: Array | slice = slice(None)) -> None:
        firings = self.firings[which]
        for shape, name in zip(self.shapes[: 1 + self.sliding], ("size", "slide"), strict=False):
            add_train(rows, np.array(firings["time"]), shape, sign * firings[name].astype(float))

    def refit(self, residual: F32, effort: F64) -> None:
        """Regress the signal at its firings on their sizes and slides, with every other MUP taken out."""
        self.add_to(residual, 1)
        own = self.firings = self.firings[self.firings["certainty"] > SURE]
        times = self.times
        # Sliding is slow. Taken from a firing's neighbours, it cannot be noise, nor a second unit.
        slides = own["mode_score"] if self.sliding else effort[times.astype(int)]
        near = np.exp(-np.abs(times[:, None] - times, dtype=np.float32) / NEAR)
        np.fill_diagonal(near, 0)
        slides = near @ (slides - slides.mean()).astype(np.float32) / (near.sum(1) + 0.1)
        own["size"] /= own["size"].mean()
        own["slide"] = (slides - slides.mean()) / (slides.std() + 1e-9)
        design = np.stack([own["size"], own["slide"]]).astype(float)
        weights = np.linalg.solve(design @ design.T + 1e-3 * np.eye(2), design)
        mean = weighted_sum(residual, times, weights[0], LENGTH)
        if abs(shift := lateness(mean)) > 2:
            shift = int(np.clip(shift, -MAX_SHIFT, MAX_SHIFT))
            own["time"], self.peak = (times := times + shift), self.peak - shift
            mean = weighted_sum(residual, times, weights[0], LENGTH)
        self.shapes = np.stack([mean, weighted_sum(residual, times, weights[1], LENGTH)]) * TAPER
        self.weight, self.fitted_to = len(own), self.times
        self.add_to(residual, -1)
