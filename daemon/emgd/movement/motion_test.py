"""Running the Motion Test against a daemon that has a decoder."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from emgd.client import Client
from emgd.errors import EmgdError
from emgd.events import Movement
from emgd.movement.cues import TIMEOUT_S, Prompter
from emgd_dsp.movement.motion_test import Attempt

TOPICS = ("movement",)
LEVEL = (0.5, 0.5)
PROGRESS_STEP = 4  # correct decisions between two updates of the display's progress bar


@dataclass(frozen=True)
class Timing:
    timeout_s: float
    rest_s: float


def attempts(
    client: Client, order: Sequence[str], timing: Timing, say: Callable[[str], None]
) -> Iterator[Attempt]:
    """Cue each movement until it is completed or times out. `client` subscribes to TOPICS."""
    with Prompter(client, "test", len(order), say) as prompter:
        for movement in order:
            prompter.rest(timing.rest_s, movement)
            if not list(prompter.listen(timing.rest_s)) and client.receive(TIMEOUT_S) is None:
                raise EmgdError("No movement events come from the daemon. Check that it runs, and --publish.")
            prompter.step += 1
            attempt = _attempt(prompter, movement, timing.timeout_s)
            say("timed out" if attempt.completion_s is None else f"completed in {attempt.completion_s:.2f} s")
            yield attempt
        prompter.done("The test is done.")


def _attempt(prompter: Prompter, movement: str, timeout_s: float) -> Attempt:
    attempt = Attempt(movement)

    def show(left_s: float) -> int:
        progress = attempt.correct / attempt.needed
        fields = {"movement": movement, "duration_s": left_s, "level": LEVEL, "progress": progress}
        return prompter.cue("contract", f"{movement}, and hold it", aloud=not progress, **fields)

    start, shown, first_s = show(timeout_s), 0, None
    for event in prompter.listen(timeout_s):
        if not isinstance(event, Movement) or event.sample <= start:
            continue
        first_s = first_s or event.time_s
        attempt.observe(event.movement, event.time_s, event.window_s + event.processing_s)
        if attempt.completion_s is not None:
            break
        if attempt.correct >= shown + PROGRESS_STEP:
            shown = attempt.correct
            show(max(timeout_s - (event.time_s - first_s), 0.0))
    return attempt
