"""From one window after another to commands: fail-safe, rejection, majority vote and velocity ramp."""

from collections import Counter, deque
from typing import NamedTuple

from emgd_dsp.movement.decoder import Decoder
from emgd_dsp.movement.faults import Fault, find_fault
from emgd_dsp.movement.session import REST
from emgd_dsp.movement.settings import ControlSettings
from emgd_dsp.movement.windows import Window

RAMP_FALL = 2  # a movement loses speed twice as fast as it gains it


class Command(NamedTuple):
    movement: str = REST
    confidence: float = 0.0
    speed: float = 0.0
    raw: str = REST  # the classifier's own decision
    rejected: bool = False
    fault: Fault | None = None


class Smoother:
    """The post-processing, which remembers the last few decisions."""

    def __init__(self, settings: ControlSettings) -> None:
        self._settings = settings
        self._recent: deque[tuple[str, float]] = deque(maxlen=settings.vote)
        self._ramps: Counter[str] = Counter()

    def reset(self) -> None:
        self._recent.clear()
        self._ramps.clear()

    def step(self, raw: str, confidence: float) -> Command:
        """The command, with the share of the proportional speed that the ramp allows as its speed."""
        rejected = raw != REST and confidence < self._settings.reject_below
        self._recent.appendleft((REST if rejected else raw, confidence))
        # Of equal counts the first met wins, which is the newest.
        movement = Counter(name for name, _ in self._recent).most_common(1)[0][0]
        confidence = sum(value for name, value in self._recent if name == movement) / len(self._recent)
        length = self._settings.ramp
        count = min(self._ramps[movement] + 1, length)
        self._ramps -= Counter(dict.fromkeys(self._ramps, RAMP_FALL))
        self._ramps[movement] = count
        return Command(movement, confidence, count / length if length else 1.0, raw, rejected)


class Controller:
    def __init__(self, decoder: Decoder, settings: ControlSettings, rail_uv: float | None = None) -> None:
        self._decoder = decoder
        self._smoother = Smoother(settings)
        self._rail_uv = rail_uv

    def step(self, window: Window) -> Command:
        decoder = self._decoder
        if fault := find_fault(window, decoder.extractor.channels, decoder.limits, self._rail_uv):
            return self.halt(fault)
        decided, confidence = decoder.decide([window])
        command = self._smoother.step(decided[0], float(confidence[0]))
        return command._replace(speed=command.speed * decoder.speed(command.movement, window))

    def halt(self, fault: Fault) -> Command:
        """Rest at once: no vote outlasts a fault."""
        self._smoother.reset()
        return Command(fault=fault)
