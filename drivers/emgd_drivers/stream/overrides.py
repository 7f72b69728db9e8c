"""Which of a source's channels are EMG, and the user's corrections to what it says of itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.errors import SourceError
from emgd_drivers.files.units import microvolts_per
from emgd_drivers.limits import check_channels
from emgd_drivers.source import AuxChannel, Block, Source, StreamInfo
from emgd_drivers.stream.notices import notices_of

Chosen = Sequence[int] | None  # channels from 0, as --channels or --aux gives them


class Input(NamedTuple):
    """One of a device's channels."""

    label: str
    unit: str = "uV"
    is_emg: bool = True
    digital: bool = False
    gain: float = 1.0  # its `unit` for each 1 of the device's values


class Selection:
    """Puts the EMG first, in microvolts, and the other channels after it, in their own units."""

    def __init__(
        self, name: str, inputs: Sequence[Input], channels: Chosen, aux: Chosen, scale_uv: float | None
    ) -> None:
        check_channels(name, channels or (), len(inputs))
        check_channels(name, aux or (), len(inputs), "--aux")
        free = [at for at in range(len(inputs)) if at not in (aux or ())]
        analogue = [at for at in free if not inputs[at].digital]
        self.emg = list(channels or [at for at in free if inputs[at].is_emg] or analogue)
        if not self.emg or not set(self.emg) <= set(free):
            raise SourceError(f"--aux names the EMG of {name}. Give it only the channels that are not EMG.")
        others = [
            at for at, one in enumerate(inputs) if at not in self.emg and not (one.is_emg and at in free)
        ]
        self.columns = self.emg + others
        gains = [scale_uv or inputs[at].gain * (microvolts_per(inputs[at].unit) or 1) for at in self.emg]
        self._gains = np.array(gains + [inputs[at].gain for at in others], np.float32)
        self._is_whole = self.columns == list(range(len(inputs)))
        self._is_scaled = bool((self._gains == 1).all())
        self._inputs, self._others = inputs, others
        self._skipped = () if channels else tuple(at for at in others if not inputs[at].digital)

    def describe(self, info: StreamInfo) -> StreamInfo:
        others = (self._inputs[at] for at in self._others)
        return replace(
            info,
            labels=tuple(self._inputs[at].label for at in self.emg),
            aux=tuple(AuxChannel(one.label, one.unit, one.digital) for one in others),
            skipped=self._skipped,
        )

    def apply(self, values: NDArray[np.generic]) -> NDArray[np.float32]:
        values = values if self._is_whole else values.take(self.columns, axis=1)
        if self._is_scaled and values.dtype == np.float32:
            return np.asarray(values, np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(np.multiply(values, self._gains, dtype=np.float32))


class Overridden:
    """A Source with another rate, its EMG multiplied by `gain`, or another choice of channels."""

    def __init__(
        self, source: Source, rate_hz: float | None, gain: float | None, channels: Chosen, aux: Chosen
    ) -> None:
        self._source = source
        self.always_valid = gain is None and getattr(source, "always_valid", False)
        self.time_of = getattr(source, "time_of", None)
        self._rate_hz, self._gain, self._channels, self._aux = rate_hz, gain, channels, aux
        self._selection: Selection | None = None

    def open(self, timeout_s: float) -> StreamInfo | None:
        info = self._source.open(timeout_s)
        if info is None:
            return None
        if self._gain or self._channels or self._aux:
            inputs = [Input(label) for label in info.labels]
            inputs += [Input(one.label, one.unit, False, one.digital) for one in info.aux]
            self._selection = Selection(info.name, inputs, self._channels, self._aux, self._gain)
            info = self._selection.describe(info)
        if self._gain and info.rail_uv:
            info = replace(info, rail_uv=info.rail_uv * self._gain)
        return replace(info, rate_hz=self._rate_hz or info.rate_hz)

    def read(self, timeout_s: float) -> Block | None:
        block = self._source.read(timeout_s)
        if block is None or self._selection is None:
            return block
        return Block(block.first, self._selection.apply(block.samples))

    def close(self) -> None:
        self._source.close()

    def notices(self) -> dict[str, str]:
        return notices_of(self._source)
