"""A file's contents with the user's options applied: one rate, chosen channels, microvolts."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import Channel, Contents, ReadOptions
from emgd_drivers.files.reference import ReferenceChannel, find_reference, reference_channel
from emgd_drivers.files.refusals import explaining
from emgd_drivers.limits import check_channels
from emgd_drivers.source import AuxChannel, StreamInfo

PIECE_VALUES = 1 << 19  # fetched at a time, so that a long read of one channel does not hold all the others
MAX_AUX = 32  # channels that are carried along unasked; a gait laboratory's file has hundreds
UNCARRIED = ("counter", "decomposition", "status")
PLAUSIBLE_RMS_UV = (0.1, 100_000.0)  # below any amplifier's noise; above any muscle's signal


class Recording:
    """Samples in a file, read piecewise. It holds nothing that needs closing."""

    def __init__(self, path: Path, contents: Contents, options: ReadOptions, aux: Sequence[int] = ()) -> None:
        """`aux` are channels, from 0, that the user says are not EMG."""
        if not set(aux) <= set(range(len(contents.channels))) - set(options.channels or ()):
            raise SourceError(
                f"Give --aux channels of {path} from 1 to {len(contents.channels)}, and no EMG."
            )
        marked = (
            replace(c, kind=c.kind or "auxiliary" * (at in aux)) for at, c in enumerate(contents.channels)
        )
        contents = replace(contents, channels=tuple(marked))
        self.path = path
        self.options = options
        self.format = contents.format
        self.warnings = contents.warnings
        self._piece = max(1, PIECE_VALUES // max(1, len(contents.channels)))
        self.contents = contents
        self.file_channels = self._pick(contents.channels)
        # --group counts the fastest voltages, whatever their kind. These of them are left out.
        voltages = _fastest_voltages(contents.channels, range(len(contents.channels)))
        is_narrowed = not options.channels and set(self.file_channels) <= set(voltages)
        self.skipped = tuple(
            at for at, c in enumerate(voltages) if is_narrowed and c not in self.file_channels
        )
        picked = [contents.channels[index] for index in self.file_channels]
        self.length = min(channel.length for channel in picked)
        rate_hz = self._rate(picked)
        self._zeros = np.array([channel.zero for channel in picked])
        self._scales = np.array(self._scale(picked))
        rails = [c.rail * abs(float(scale)) for c, scale in zip(picked, self._scales, strict=True) if c.rail]
        # One figure must serve every channel, and a wrong one would report clipping that is not there.
        same_rail = len(rails) == len(picked) and max(rails) < 1.01 * min(rails)
        labels = tuple(map(self._label, self.file_channels))
        self.info = StreamInfo(name_of(path), rate_hz, labels, rail_uv=min(rails) if same_rail else None)
        self._check_size()
        self.playing_warnings = self.warnings  # played, the other channels are carried along
        others = [at for at in range(len(contents.channels)) if at not in self.file_channels]
        kinds = {
            at: c.kind for at in others if (c := contents.channels[at]).length and c.kind not in UNCARRIED
        }
        carried = sorted({*aux, *[at for at, kind in kinds.items() if kind][:MAX_AUX]} & kinds.keys())
        self._carried = [(self._beside(at), kinds[at] in ("trigger", "digital")) for at in carried]
        self.aux = tuple(
            AuxChannel(one.label, one.unit, kinds[at] == "digital")
            for at, (one, _) in zip(carried, self._carried, strict=True)
        )
        index = find_reference(contents, options.reference, str(path))
        if options.reference is None and index in self.file_channels:
            index = None
        self.reference = None if index is None else self._beside(index)
        if not options.channels and (unused := [at for at in others if at != index]):
            names = _name(contents.channels, unused)
            self._warn(f"Left out as not EMG, or as slower: {names}. --channels picks others.")

    def read(self, start: int, stop: int, channels: Sequence[int] | None = None) -> NDArray[np.float32]:
        """Return (stop - start, channels) in microvolts, with NaN where samples are lost or out of range."""
        columns = list(range(self.info.channels) if channels is None else channels)
        wanted = [self.file_channels[column] for column in columns]
        zeros, scales = self._zeros[columns], self._scales[columns]
        samples = np.full((max(0, stop - start), len(columns)), np.nan, np.float32)
        for first in range(max(start, 0), min(stop, self.length), self._piece):
            last = min(first + self._piece, stop, self.length)
            with explaining(self.path, f"was changed while open, at sample {first}"):
                counts = self.contents.fetch(first, last, wanted)
            with np.errstate(over="ignore", invalid="ignore"):
                samples[first - start : last - start] = (counts - zeros) * scales
        samples[np.isinf(samples)] = np.nan
        return samples

    def read_aux(self, start: int, stop: int) -> NDArray[np.float32]:
        """Return the `aux` channels in their own units, at these samples of the EMG. A trigger is held."""
        values = np.empty((stop - start, len(self.aux)), np.float32)
        for column, (channel, is_held) in enumerate(self._carried):
            places = np.arange(start, stop, dtype=np.float64) * (channel.rate_hz / self.info.rate_hz)
            values[:, column] = channel.at_places(np.floor(places + 1e-6) if is_held else places)
        return values

    def _label(self, index: int) -> str:
        return plain(self.contents.channels[index].label) or f"channel {index + 1}"

    def _warn(self, warning: str) -> None:
        self.warnings += (warning,)

    def _pick(self, channels: Sequence[Channel]) -> tuple[int, ...]:
        if not channels:
            raise SourceError(f"{self.path} holds no signal. Name a recording that does.")
        picked = self.options.channels or usual_channels(channels)
        check_channels(str(self.path), picked, len(channels))
        if len({channels[index].rate_hz for index in picked}) > 1:
            raise SourceError(
                f"The chosen channels of {self.path} differ in rate. "
                "Give --channels of one rate; `emgd info` lists them."
            )
        if not self.options.channels and all(channels[index].kind for index in picked):
            self._warn(f"No channel seems to be EMG. Used all the same: {_name(channels, picked)}.")
        return picked

    def _beside(self, index: int) -> ReferenceChannel:
        stated_hz = self.contents.channels[self.file_channels[0]].rate_hz
        channel = self.contents.channels[index]
        # A rate that the user gives corrects the file's clock, and so that of every channel.
        ratio = channel.rate_hz / stated_hz if channel.rate_hz and stated_hz else 1.0
        return reference_channel(self.contents, index, self._label(index), ratio * self.info.rate_hz)

    def _rate(self, picked: Sequence[Channel]) -> float:
        stated, given = picked[0].rate_hz, self.options.rate_hz
        rate_hz = given or stated
        if rate_hz is None or not 0 < rate_hz < math.inf:
            also = "" if self.options.scale_uv or picked[0].scale_uv else " and --scale UV_PER_COUNT"
            raise SourceError(f"{self.path} does not state its sampling rate. Give --rate HZ{also}.")
        if stated and not math.isclose(stated, rate_hz, rel_tol=1e-6):
            self._warn(f"The file states {stated:g} Hz; --rate {rate_hz:g} is used instead.")
        return float(rate_hz)

    def _scale(self, picked: Sequence[Channel]) -> list[float]:
        stated = [channel.scale_uv for channel in picked if channel.scale_uv and not channel.guessed]
        if given := self.options.scale_uv:
            if other := next((s for s in stated if not math.isclose(s, given, rel_tol=1e-4)), None):
                self._warn(f"The file states {other:g} uV a count; --scale {given:g} is used instead.")
            return [given] * len(picked)
        scales = []
        for channel in picked:
            if not channel.scale_uv or not math.isfinite(channel.scale_uv):
                why = f"gives {plain(channel.label)!r} in {channel.unit!r}, which is no voltage"
                raise SourceError(
                    f"{self.path} {why if channel.unit else 'does not state its scale'}. Give --scale "
                    "UV_PER_COUNT: the microvolts for each 1 of its numbers (1 for uV, 1000 for mV)."
                )
            scales.append(channel.scale_uv)
        if usual := next((channel.scale_uv for channel in picked if channel.guessed), None):
            raise SourceError(
                f"{self.path} does not state its gain for sure. Give --scale UV_PER_COUNT; as it stands "
                f"it would be --scale {usual:g}, which may be wrong."
            )
        return scales

    def _check_size(self) -> None:
        """Warn where the first second is too small or too large to be EMG: the unit is then wrong."""
        samples = self.read(0, min(self.length, round(self.info.rate_hz), self._piece))
        columns = (column[np.isfinite(column)] for column in samples.T)
        rms = max((float(column.std(dtype=np.float64)) for column in columns if len(column)), default=0.0)
        if rms and not PLAUSIBLE_RMS_UV[0] <= rms <= PLAUSIBLE_RMS_UV[1]:
            self._warn(f"An RMS of {rms:.3g} uV is implausible for EMG. If the unit is wrong, give --scale.")


def name_of(path: Path) -> str:
    if path.suffix.lower() in (".oebin", ".continuous") or path.name in ("info.rhd", "info.rhs"):
        return path.resolve().parent.name
    return path.resolve().name if path.is_dir() else path.stem


def usual_channels(channels: Sequence[Channel]) -> tuple[int, ...]:
    """Return the fastest channels that may be EMG: a file often holds force or triggers beside it."""
    every = range(len(channels))
    return _fastest_voltages(channels, [index for index in every if not channels[index].kind] or every)


def _fastest_voltages(channels: Sequence[Channel], among: Sequence[int]) -> tuple[int, ...]:
    indices = [index for index in among if channels[index].scale_uv]
    indices = indices or [index for index in among if not channels[index].unit] or list(among)
    fastest = max((channels[index].rate_hz or 0 for index in indices), default=0)
    return tuple(index for index in indices if (channels[index].rate_hz or 0) == fastest)


def plain(label: str) -> str:
    """Return a label on one line, with nothing that a terminal would act on."""
    return " ".join("".join(letter if letter.isprintable() else " " for letter in label).split())


def _name(channels: Sequence[Channel], indices: Sequence[int], most: int = 8) -> str:
    def about(channel: Channel) -> str:
        label = plain(channel.label) or "no label"
        return label if channel.kind.lower() in label.lower() else f"{label}, {plain(channel.kind)}"

    names = [f"{index + 1} ({about(channels[index])})" for index in indices[:most]]
    more = f" and {len(indices) - most} more" if len(indices) > most else ""
    return f"channel {', '.join(names)}{more}"
