"""Outputs: subscribers inside the daemon, which pass its events on to devices and other programs."""

import contextlib
from collections.abc import Callable, Iterable, Set
from typing import Protocol

from emgd.client.access import default_endpoint
from emgd.config import Config
from emgd.events import Alarm, Event


class Output(Protocol):
    """It is called from the hot loop, once the subscribers have been served. So it never waits or raises."""

    topics: Set[str]

    def take(self, event: Event) -> None: ...

    def alarms(self) -> Iterable[Alarm]:
        """What is wrong just now. It is asked a few times a second."""

    def close(self) -> None: ...


def open_outputs(
    config: Config, run: str, time_of: Callable[[int], float], stack: contextlib.ExitStack
) -> list[Output]:
    """Those that the user asked for. `time_of` says when a sample was taken, on time.monotonic()."""
    outputs: list[Output] = []

    def add(output: Output) -> None:
        outputs.append(stack.enter_context(contextlib.closing(output)))

    # In order of urgency.
    if config.pulse:
        from emgd.service.outputs import pulse

        for port, units in pulse.parse(config.pulse).items():
            add(pulse.Pulses(port, units, config.pulses))
    if config.osc:
        from emgd.service.outputs.osc import Osc

        add(Osc(config.osc))
    if config.lsl_markers or config.lsl_rates:
        from emgd.service.outputs import lsl

        sender = lsl.Sender(config.publish or default_endpoint("events"), run, time_of)
        if config.lsl_markers:
            add(lsl.Markers(sender))
        if config.lsl_rates:
            add(lsl.Rates(sender))
    return outputs
