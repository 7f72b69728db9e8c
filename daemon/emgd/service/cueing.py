"""One cueing task at a time: a subject who is given two sets of cues follows neither."""

import time

from emgd.errors import EmgdError
from emgd.events import Cue

GRACE_S = 2.0  # a cue that nothing has followed by then was abandoned
LONGEST_S = 600.0
TASKS = {"calibration": "A calibration", "test": "A Motion Test"}


class Cueing:
    """The task that a client is cueing. Adapting, which the daemon cues, is the decoder's to know of."""

    def __init__(self) -> None:
        self._task, self._owner, self._until = "", "", 0.0

    def check_free(self) -> None:
        if time.monotonic() < self._until:
            task = TASKS.get(self._task, "Another task")
            raise EmgdError(f"{task} is cueing the subject. Let it finish, or stop it, and try again.")

    def take(self, cue: Cue, owner: str) -> None:
        if (cue.task, owner) != (self._task, self._owner):
            self.check_free()
        self._task, self._owner = cue.task, owner
        lasts = cue.phase != "done" and cue.duration_s > 0
        self._until = time.monotonic() + min(cue.duration_s, LONGEST_S) + GRACE_S if lasts else 0.0
