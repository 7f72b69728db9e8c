"""Recording a calibration from a running daemon. The file is saved after every contraction."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from emgd.client import Client
from emgd.errors import EmgdError
from emgd.events import Event, Firing, Raw, Status, Unit
from emgd.movement.cues import TIMEOUT_S, Prompter
from emgd.storage.session_file import known_unit, save_session
from emgd_dsp.movement.session import RAMP, Session, Trial
from emgd_dsp.movement.unit_features import HISTORY_S

TOPICS = ("raw", "firing")
MAX_SLIP = 0.25  # of a contraction; by so much it may last longer or shorter than cued, or lack samples
MAX_REPEATS = 3  # of one contraction, after which it is kept for training to judge

Take = tuple[str, int]  # a movement and its repetition


@dataclass(frozen=True)
class Timing:
    contract_s: float
    rest_s: float


def missing_takes(session: Session | None, movements: Sequence[str], repetitions: int) -> list[Take]:
    """Round by round, so that a movement's repetitions lie apart in time and evaluation sees any drift."""
    done = {(trial.movement, trial.repetition) for trial in session.trials} if session else set()
    rounds = range(1, repetitions + 1)
    return [(name, number) for number in rounds for name in movements if (name, number) not in done]


def session_for(status: Status, earlier: Session | None, level: tuple[float, float]) -> Session:
    """An empty session for the daemon's source, or the earlier one if it was recorded from the like."""
    groups = tuple(tuple(c - 1 for c in group) for group in status.groups) if status.decomposing else ()
    session = Session(float(status.rate_hz or 0), tuple(status.labels), (), (), groups, level)
    if earlier is None:
        return session
    if (earlier.rate_hz, earlier.labels, earlier.groups) != (session.rate_hz, session.labels, groups):
        then, now = (f"{', '.join(s.labels)} at {s.rate_hz:g} Hz" for s in (earlier, session))
        now = now if now != then else "them in other groups"
        raise EmgdError(
            f"The session holds {then}, and the daemon has {now}. "
            "Run the daemon as before, or start a new file."
        )
    return earlier


class _TrialBuffer:
    """The samples and firings since the last trial."""

    def __init__(self, channels: int) -> None:
        self.head = -1
        self._channels = channels
        self._run: str | None = None
        self._blocks: list[Raw] = []
        self._firings: list[tuple[int, int, int]] = []

    def record(self, events: Iterable[Event], until: float = np.inf) -> None:
        for event in events:
            self._run = self._run or event.run
            if event.run != self._run:
                raise EmgdError("The daemon restarted. What was finished is saved; run this again to go on.")
            if isinstance(event, Raw):
                self._blocks.append(event)
                self.head = event.sample + event.samples.shape[0]
            elif isinstance(event, Firing):
                self._firings.append((event.sample, event.unit, event.group - 1))
            if self.head >= until:
                return

    def take(self, take: Take, start: int, contraction: int, stop: int, history: int) -> Trial:
        samples = np.full((stop - start, self._channels), np.nan, np.float32)
        for block in self._blocks:
            low, high = max(block.sample, start), min(block.sample + block.samples.shape[0], stop)
            if low < high:
                samples[low - start : high - start] = block.samples.array[
                    low - block.sample : high - block.sample
                ]
        rows = [
            (at - start, unit, group) for at, unit, group in self._firings if start - history <= at < stop
        ]
        self._blocks = self._blocks[-1:]
        self._firings = [firing for firing in self._firings if firing[0] >= stop - history]
        return Trial(*take, samples, contraction, np.array(rows, np.int64).reshape(-1, 3))


def record(
    client: Client,
    path: Path,
    session: Session,
    takes: Sequence[Take],
    timing: Timing,
    say: Callable[[str], None],
) -> Session:
    """Cue each take, and add it to the session. `client` subscribes to TOPICS."""
    prompter, buffer = Prompter(client, "calibration", len(takes), say), _TrialBuffer(len(session.labels))
    level = session.level or RAMP
    manner = "from gently to firmly" if level[0] < level[1] else "at a steady, moderate effort"
    nominal, pause, history = (
        round(s * session.rate_hz) for s in (timing.contract_s, timing.rest_s, HISTORY_S)
    )

    def wait_for(sample: int) -> None:
        buffer.record(prompter.listen(TIMEOUT_S), until=sample)
        if buffer.head < sample:
            raise EmgdError(
                "No samples come from the daemon. Check its source and --publish, then run this again: "
                "it goes on from the last finished contraction."
            )

    def get_ready(movement: str) -> None:
        prompter.rest(timing.rest_s, movement)
        buffer.record(prompter.listen(timing.rest_s))

    def attempt(take: Take, following: str | None) -> tuple[Trial, bool]:
        """Return the trial, and whether its samples are surely those of the cues."""
        text, began = f"{take[0]}, {manner} (repetition {take[1]})", time.monotonic()
        start = prompter.cue("contract", text, movement=take[0], duration_s=timing.contract_s, level=level)
        buffer.record(prompter.listen(timing.contract_s))
        # The contraction ends where the subject was told so. The bound is against a leap of the counter.
        contraction = min(prompter.rest(timing.rest_s, following) - start, 2 * nominal)
        late = (time.monotonic() - began) * session.rate_hz - nominal
        buffer.record(prompter.listen(timing.rest_s))
        wait_for(stop := start + contraction + pause)
        trial = buffer.take(take, start, contraction, stop, history)
        lost = np.isnan(trial.samples).all(axis=1).sum()
        return trial, max(late, abs(contraction - nominal), lost) <= MAX_SLIP * nominal

    with prompter:
        wait_for(0)
        get_ready(takes[0][0])
        for take, following in zip(takes, [*(name for name, _ in takes[1:]), None], strict=True):
            prompter.step += 1
            trial, is_sound = attempt(take, following)
            for _ in range(MAX_REPEATS):
                if not is_sound:
                    say("The signal or the cues were held up, so that contraction is repeated.")
                    get_ready(take[0])
                    trial, is_sound = attempt(take, following)
            session = session.with_trial(trial)
            save_session(path, session)
        if session.groups:
            session = _with_units(session, client.units(), takes)
            save_session(path, session)
        prompter.done("The calibration is done.")
    return session


def _with_units(session: Session, units: Sequence[Unit], takes: Sequence[Take]) -> Session:
    """Note the units' shapes, and leave those that are gone out of the new takes."""
    for trial in session.with_only([unit.unit for unit in units]).trials:
        if (trial.movement, trial.repetition) in takes:
            session = session.with_trial(trial)
    known = {unit.id: unit for unit in (*session.units, *map(known_unit, units))}
    return replace(session, units=tuple(known.values()))
