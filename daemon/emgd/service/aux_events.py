"""The events of the channels that are not EMG: `aux` and `trigger`."""

from collections.abc import Callable, Iterator, Sequence

from emgd.events import Aux, AuxChannel, Trigger
from emgd.service.triggers import Triggers
from emgd_drivers.source import StreamInfo
from emgd_dsp.arrays import F32

AUX_S = 0.025  # with the longest block on top, a value still comes every 50 ms


def aux_channels(info: StreamInfo) -> list[AuxChannel]:
    return [AuxChannel(number, *channel) for number, channel in enumerate(info.aux, info.channels + 1)]


def aux_values(channels: Sequence[AuxChannel], row: F32, sample: int, rate_hz: float) -> Iterator[Aux]:
    for channel, value in zip(channels, row.tolist(), strict=True):
        yield Aux(channel.channel, channel.label, channel.unit, value, sample, sample / rate_hz)


class AuxEvents:
    def __init__(self, info: StreamInfo, host_time: Callable[[int], float]) -> None:
        self._channels, self._rate_hz, self._host_time = aux_channels(info), info.rate_hz, host_time
        self._triggers = Triggers(info.aux, info.rate_hz)
        self._due = 0.0

    def of(self, first: int, samples: F32, values: bool) -> list[Aux | Trigger]:
        """The events of the next block of these channels; their `values` only if someone wants them."""
        events: list[Aux | Trigger] = []
        for sample, index, rising in self._triggers.find(first, samples):
            channel, time_s = self._channels[index], sample / self._rate_hz
            events.append(
                Trigger(channel.channel, channel.label, rising, sample, time_s, self._host_time(sample))
            )
        if values and (last := first + len(samples) - 1) >= self._due:
            self._due = last + AUX_S * self._rate_hz
            events += aux_values(self._channels, samples[-1], last, self._rate_hz)
        return events
