"""Cueing a subject, on the display and in the terminal, while listening to the daemon."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

from emgd.client import Client
from emgd.errors import EmgdError
from emgd.events import Cue, Event, Status
from emgd_dsp.movement.session import REST

TIMEOUT_S = 10.0  # for a daemon that should be sending


def running(client: Client) -> Status:
    """The daemon's status, once its source delivers."""
    deadline = time.monotonic() + TIMEOUT_S
    while (status := client.status()).state != "running":
        if time.monotonic() > deadline:
            raise EmgdError(
                f"The daemon has no signal yet ({status.detail}). Connect its source, then try again."
            )
        time.sleep(0.1)
    return status


class Prompter:
    """Leaving it by an error ends the task, so that the subject relaxes and another task may begin."""

    def __init__(self, client: Client, task: str, steps: int, say: Callable[[str], None]) -> None:
        self.step = 0
        self._client, self._task, self._steps, self._say = client, task, steps, say

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if error:
            with contextlib.suppress(EmgdError):  # the daemon is gone, or never let this task begin
                self.cue("done", "It was stopped before its end.", aloud=False, movement=REST, failed=True)

    def cue(self, phase: str, text: str, aloud: bool = True, **fields: Any) -> int:
        """Return the newest sample at the moment of the cue."""
        if aloud:
            self._say(text if phase == "done" else f"[{max(self.step, 1)}/{self._steps}] {text}")
        return self._client.cue(
            Cue(self._task, phase, step=self.step, steps=self._steps, text=text, **fields)
        )

    def rest(self, duration_s: float, following: str | None) -> int:
        text = f"Relax. Next: {following}" if following else "Relax"
        return self.cue(
            "rest" if self.step else "prepare", text, movement=REST, next=following, duration_s=duration_s
        )

    def done(self, text: str) -> None:
        self.cue("done", text, movement=REST)

    def listen(self, duration_s: float) -> Iterator[Event]:
        deadline = time.monotonic() + duration_s
        while (left_s := deadline - time.monotonic()) > 0:
            if event := self._client.receive(left_s):
                yield event
