"""The rows in which MUPs and revisions are passed around."""

import numpy as np

from emgd_dsp.arrays import Array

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


def apply_revisions(mups: Array, revisions: Array) -> Array:
    """Return the MUPs as they stand after the revisions, in time order.

    A withdrawn firing stays, unassigned.
    """
    rows = np.concatenate([mups, np.zeros(len(revisions), MUP)])
    place = {name: i for i, name in enumerate(mups[["group", "sample", "unit"]].tolist())}
    count = len(mups)
    for old_sample, sample, group, old_unit, unit, certainty in revisions.tolist():
        i = place.pop((group, old_sample, old_unit), count)
        count += i == count
        rows[i] = sample, group, unit, certainty, rows["superimposed"][i]
        place[group, sample, unit] = i
    return rows[np.argsort(rows["sample"][:count], kind="stable")]
