"""The rows in which MUPs and revisions are passed around."""

import numpy as np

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
