"""The rows in which MUPs and revisions are passed around."""

from typing import Literal, NamedTuple

import numpy as np

from emgd_dsp.arrays import Array

SpontaneousKind = Literal["fibrillation", "positive sharp wave", "fasciculation", "repetitive discharge"]

MUP = np.dtype(
    [
        ("sample", np.int64),  # the steepest point, on the source's counter
        ("group", np.int32),  # index into the list of groups, from 0
        ("unit", np.int32),  # the public id; 0 for an unassigned MUP
        ("certainty", np.float32),
        ("superimposed", np.bool_),
    ],
    align=True,
)

# An added firing has `old_unit` 0, and a withdrawn one `unit` 0.
REVISION = np.dtype(
    [
        ("old_sample", np.int64),  # with `group` and `old_unit`, names the firing as it stood
        ("sample", np.int64),
        ("group", np.int32),
        ("old_unit", np.int32),
        ("unit", np.int32),
        ("certainty", np.float32),
    ],
    align=True,
)

MAX_PIECES = 100


class Removed(NamedTuple):
    """What was taken out of a channel as no motor unit, or a change of its gain or contact."""

    channel: int  # from 0
    kind: (
        Literal["hum", "tone", "pulses", "jumps", "flat", "train", "gain", "contact", "bad"] | SpontaneousKind
    )
    rate_hz: float  # 0 for what is not periodic
    size_uv: float  # RMS of hum and tones; otherwise the height of an edge or a discharge
    lost_s: float = 0.0


class Sighting(NamedTuple):
    """It was there between two samples."""

    start: int
    stop: int
    what: Removed


class RecentMups:
    """The rows of the last `span` samples. Pieces are joined only when they are asked for."""

    def __init__(self, span: float) -> None:
        self._span, self._pieces = span, [np.zeros(0, MUP)]

    def add(self, mups: Array) -> None:
        if len(mups):
            self._pieces.append(mups)
        if len(self._pieces) > MAX_PIECES:
            self._pieces = [self.rows]

    def revise(self, revisions: Array) -> None:
        if len(revisions):
            self._pieces = [apply_revisions(self.rows, revisions)]

    @property
    def rows(self) -> Array:
        if len(self._pieces) > 1:
            mups = np.frombuffer(b"".join(piece.tobytes() for piece in self._pieces), MUP)
            self._pieces = [mups[(mups["sample"] > mups["sample"][-1] - self._span).argmax() :]]
        return self._pieces[0]


def apply_revisions(mups: Array, revisions: Array) -> Array:
    """Return the MUPs as they stand after the revisions, in time order.

    A withdrawn firing stays, unassigned.
    """
    rows, _ = revise(mups, revisions)
    return rows[np.argsort(rows["sample"], kind="stable")]


def revise(mups: Array, revisions: Array) -> tuple[Array, list[int]]:
    """Return the MUPs, revised where they stand and followed by the added ones, and which revisions added."""
    rows = np.concatenate([mups, np.zeros(len(revisions), MUP)])
    named = np.flatnonzero(np.isin(mups["sample"], revisions["old_sample"]))
    place = dict(zip(mups[named][["group", "sample", "unit"]].tolist(), named.tolist(), strict=True))
    adding: list[int] = []
    for index, (old_sample, sample, group, old_unit, unit, certainty) in enumerate(revisions.tolist()):
        i = place.pop((group, old_sample, old_unit), None)
        if i is None:
            i = len(mups) + len(adding)
            adding.append(index)
        rows[i] = sample, group, unit, certainty, rows["superimposed"][i]
        place[group, sample, unit] = i
    return rows[: len(mups) + len(adding)], adding
