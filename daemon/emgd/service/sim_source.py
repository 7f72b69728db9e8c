"""The `sim` source: the simulator, played at the pace of a board."""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import msgspec

from emgd_drivers.errors import SourceError
from emgd_drivers.source import StreamInfo
from emgd_drivers.stream.replay import Player
from emgd_dsp.arrays import F32
from emgd_dsp.errors import DataError
from emgd_dsp.grid.layout import usual_shape
from emgd_dsp.simulate.scene import GRID, Scene
from emgd_dsp.simulate.simulator import Simulator
from emgd_dsp.simulate.skin import SkinSimulator

DEMO_CHANNELS = 4


def labels(scene: Scene) -> tuple[str, ...]:
    if scene.electrode == "grid":  # named as their maker does, so that they are grouped by themselves
        code = "HD08MM{:02}{:02}".format(*usual_shape(scene.contacts))
        return tuple(
            f"grid {g} {code} ({c + 1})" for g, _ in enumerate(scene.groups, 1) for c in range(scene.contacts)
        )
    if scene.contacts == 1:
        return tuple(f"needle {channel + 1}" for channel in range(scene.channels))
    places = (divmod(channel, scene.contacts) for channel in range(scene.channels))
    return tuple(f"needle {needle + 1} contact {contact + 1}" for needle, contact in places)


def simulator_of(scene: Scene) -> Simulator | SkinSimulator:
    return SkinSimulator(scene) if scene.electrode == "grid" else Simulator(scene)


class SimSource(Player):
    """Any thread may change the effort, or move the needle, through `simulator`."""

    def __init__(self, scene: Scene | None = None, speed: float = 1.0) -> None:
        scene = scene or Scene(channels=DEMO_CHANNELS)
        self.simulator = simulator_of(scene)
        super().__init__(StreamInfo("sim", scene.rate_hz, labels(scene)), self._steps, speed)

    def _steps(self) -> Iterator[F32]:
        while True:
            yield self.simulator.read(self.simulator.step)[0]


def parse_scene(options: str) -> Scene:
    """Read what follows `sim:`, such as `channels=8,muscle=neurogenic`."""
    kinds = {field.name: field.type for field in fields(Scene)}
    chosen: dict[str, Any] = {}
    for option in filter(str.strip, options.split(",")):
        name, _, text = (part.strip() for part in option.lower().partition("="))
        name = name.replace("-", "_")
        name = "rate_hz" if name == "rate" else name  # as `emgd simulate` spells it
        if name not in kinds:
            raise SourceError(f"sim has no setting {name!r}. Write sim:NAME=VALUE with {', '.join(kinds)}.")
        try:
            words = isinstance(getattr(Scene, name), str)  # Scene checks these, and names the choices
            chosen[name] = text if words else msgspec.convert(_number(text), kinds[name], strict=False)
        except ValueError:
            kind = "a whole number" if kinds[name] in (int, int | None) else "a number"
            raise SourceError(f"sim's {name} cannot be {text!r}. Give {kind}, as in sim:{name}=1.") from None
    chosen = GRID | chosen if chosen.get("electrode") == "grid" else chosen
    chosen.setdefault("channels", chosen["contacts"] if chosen.get("contacts", 1) != 1 else DEMO_CHANNELS)
    try:
        return Scene(**chosen)
    except DataError as error:
        raise SourceError(str(error)) from None


def _number(text: str) -> int | float:
    return int(text) if text.isdigit() else float(text)


def open_sim(options: str) -> SimSource:
    return SimSource(parse_scene(options))
