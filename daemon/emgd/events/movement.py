"""The events of movement decoding."""

from emgd.events.base import Event


class Movement(Event):
    """The decision for one window."""

    topic = "movement"

    movement: str  # "rest" or a name; simultaneous ones are joined by " + "
    confidence: float
    speed: float
    sample: int  # one past the window's last sample
    time_s: float
    movements: list[str] = []
    raw: str = "rest"  # the classifier's decision, before rejection and the vote
    rejected: bool = False
    fault: str | None = None  # lost, flat, railed, units, adapting or decoder; the movement is then rest
    channel: int | None = None  # the faulty one
    window_s: float = 0.0
    processing_s: float = 0.0
    host_s: float = 0.0
    spared: list[int] = []  # faulty channels that it was decided without
    turn: float | None = None  # of a ring: by how many channels the signal has moved up since calibration
    unfamiliar: bool = False  # the signal has been unlike the calibration for some seconds of use


class Cue(Event):
    """What the subject is asked to do, in a calibration or a test."""

    topic = "cue"

    task: str  # calibration, adapt or test
    phase: str  # prepare, contract, rest or done
    movement: str | None = None  # the one to make now
    next: str | None = None
    duration_s: float = 0.0
    level: tuple[float, float] = (0.0, 0.0)  # the effort, from 0 to 1, at the phase's start and end
    progress: float | None = None  # of a test's trial, from 0 to 1
    step: int = 0
    steps: int = 0
    text: str = ""
    sample: int = 0
    failed: bool = False  # with `done`: the task did not come off, and `text` says why
