"""Named features and sets, and the one way from windows to feature vectors, in training and live."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.errors import DataError
from emgd_dsp.movement import tangent
from emgd_dsp.movement.session import Session
from emgd_dsp.movement.signal_features import SIGNAL_FEATURES, Batch, covariance
from emgd_dsp.movement.unit_features import GROUP, UNIT, smoothed_rates
from emgd_dsp.movement.windows import Window

COVARIANCES = ("tangent", "slope-tangent")
UNIT_FEATURES = ("unit-rate", "drive")
FEATURES = (*SIGNAL_FEATURES, *COVARIANCES, *UNIT_FEATURES)

SETS: dict[str, tuple[str, ...]] = {
    "default": ("log-mav", "log-wl", "zc", "ssc", "cepstrum", "tangent", "slope-tangent"),
    "hudgins": ("mav", "wl", "zc", "ssc"),
    "tdar": ("log-mav", "log-wl", "zc", "ssc", "ar4"),
    "ortiz2": ("std", "rms"),
    "ortiz3": ("std", "fwl", "mdf"),
    "nilsson": (
        *("mav", "std", "var", "wl", "rms", "zc", "ssc", "power", "dam", "mfl", "higuchi", "katz"),
        *("cardinality", "rough-entropy", "fwl", "mnf", "mdf"),
    ),
    "abbas-time": ("rms", "iav", "zc", "wl", "ssc", "ar6"),
    "abbas-frequency": ("pkf", "mnf", "mdf", "mnp", "ttp", "sm1", "sm2", "sm3"),
    "units": UNIT_FEATURES,
}

BATCH_SAMPLES = 1 << 18  # bounds the memory that a long, wide session takes

Measured = dict[str, Array]  # by feature, with one row a window


def resolve(names: Iterable[str]) -> tuple[str, ...]:
    """Features from names of features and of sets, which may be joined by commas."""
    features: list[str] = []
    for name in ",".join(names).lower().replace("_", "-").replace(",", " ").split():
        if name not in SETS and name not in FEATURES:
            raise DataError(
                f"there is no feature {name!r}. Sets: {', '.join(SETS)}. Features: {', '.join(FEATURES)}"
            )
        features += SETS.get(name, (name,))
    if not features:
        raise DataError(f"no feature was named; choose a set such as {', '.join(SETS)}")
    return tuple(dict.fromkeys(features))


@dataclass(frozen=True)
class Extractor:
    features: tuple[str, ...]
    rate_hz: float
    channels: tuple[int, ...]
    units: tuple[int, ...] = ()
    groups: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def for_session(cls, session: Session, features: tuple[str, ...], channels: Sequence[int]) -> "Extractor":
        if not set(features) & set(UNIT_FEATURES):
            return cls(features, session.rate_hz, tuple(channels))
        seen = {(int(unit), t.repetition) for t in session.trials for unit in np.unique(t.firings[:, UNIT])}
        # A unit that was found late, or soon lost, would mark a repetition and not a movement.
        counts = Counter(unit for unit, _ in seen)
        units = sorted(unit for unit, count in counts.items() if count == len(session.repetitions))
        if not units:
            raise DataError(
                "motor-unit features need units that fire in every repetition, and this session has none; "
                "calibrate on an intramuscular source once its units are learnt, or choose other features"
            )
        return cls(features, session.rate_hz, tuple(channels), tuple(units), session.groups)

    def measure(self, windows: Sequence[Window]) -> Measured:
        """All that can be computed from each window by itself."""
        size = max(1, BATCH_SAMPLES // windows[0].samples.size)
        batches = [self._measure(windows[k : k + size]) for k in range(0, len(windows), size)]
        return {name: np.concatenate([batch[name] for batch in batches]) for name in self.features}

    def _measure(self, windows: Sequence[Window]) -> Measured:
        batch = Batch(np.stack([window.samples.T[list(self.channels)] for window in windows]), self.rate_hz)
        measured = {}
        for name in self.features:
            if name in COVARIANCES:
                measured[name] = covariance(batch.x if name == "tangent" else batch.slope)
            elif name == "unit-rate":
                measured[name] = smoothed_rates(windows, self.rate_hz, UNIT, self.units)
            elif name == "drive":
                measured[name] = smoothed_rates(windows, self.rate_hz, GROUP, range(len(self.groups)))
            else:
                measured[name] = SIGNAL_FEATURES[name](batch).reshape(len(windows), -1)
        return measured


def whiteners(measured: Measured) -> dict[str, Array]:
    """What the covariance features learn from the training windows."""
    return {name: tangent.whitener(measured[name]) for name in COVARIANCES if name in measured}


def vectors(measured: Measured, whitening: dict[str, Array]) -> Array:
    """The feature vectors, (windows, values)."""
    return np.hstack(
        [
            tangent.tangent_vectors(values, whitening[name]) if name in COVARIANCES else values
            for name, values in measured.items()
        ]
    )


def redundancies(measured: Measured) -> list[str]:
    """Warnings about features that add nothing."""
    constant = []
    seen: dict[bytes, str] = {}
    twins: dict[str, None] = {}
    for name, values in measured.items():
        columns = vectors({name: values}, whiteners({name: values}))
        varying = columns[:, np.ptp(columns, axis=0) > 0]
        if not varying.size:
            constant.append(name)
        # Collinear columns are equal, but for sign, once standardised; a few rows tell.
        scores = ((varying - varying.mean(axis=0)) / varying.std(axis=0))[:: max(1, len(columns) // 64)]
        for column in scores.T if name not in UNIT_FEATURES else ():
            key = np.abs(column).round(4).tobytes()
            if key in seen:
                twins[f"{seen[key]} and {name}" if seen[key] != name else f"two channels' {name}"] = None
            seen.setdefault(key, name)
    warnings = [f"{name} is the same in every window and adds nothing" for name in constant]
    if twins:
        warnings.append(f"collinear features add nothing: {'; '.join(twins)}")
    return warnings
