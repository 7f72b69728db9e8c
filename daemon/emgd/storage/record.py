"""One WFDB record and its event log, kept valid on the disk at every moment."""

import contextlib
import itertools
import math
import os
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from emgd.storage import event_log
from emgd.system import O_BINARY, make_private_folder, replace_file, sync_file, sync_folder
from emgd_drivers.files.units import microvolts_per
from emgd_drivers.files.wfdb_writer import Checksums, header_text, to_counts
from emgd_drivers.source import AuxChannel
from emgd_dsp.arrays import F32, F64

BITS = 32
MAX_COUNT = 2 ** (BITS - 1) - 1
# Where the converter's range is unknown: steps of a nanovolt up to two volts, if the signal looks like EMG.
DEFAULT_SCALE_UV = 2.0**-10
EMG_PEAK_RANGE_UV = (0.25, 2.0**19)
# Up to 16 V, for a channel that starts flat or at some volts: it may be a trigger that passed for EMG.
WIDE_SCALE_UV = 2.0**-7
# A channel that is not EMG often starts at 0, so its span is set by its unit: 64 V, or else 65,536.
AUX_SCALE_UV = 2.0**-5
AUX_SCALE = 2.0**-15
SPARE_BITS = 5  # above a first peak that is beyond the usual span


@dataclass(frozen=True)
class Job:
    """What is being recorded, and where."""

    folder: str
    run: str
    source: str
    rate_hz: float
    labels: tuple[str, ...]
    rail_uv: float | None
    start: int  # the first sample wanted
    aux: tuple[AuxChannel, ...] = ()  # they follow the EMG's channels


def peak_of(samples: F32) -> float:
    return float(peaks_of(samples).max(initial=0))


def peaks_of(samples: F32) -> F64:
    return np.asarray(np.abs(samples).max(axis=0, initial=0, where=np.isfinite(samples)), float)


def scale_for(peak_uv: float, rail_uv: float | None) -> float:
    """Return the microvolts a count: a power of two, so that scaling rounds nothing."""
    if rail_uv and peak_uv <= 2 * rail_uv:
        return 2.0 ** math.ceil(math.log2(2 * rail_uv / MAX_COUNT))  # 1/64 of a 24-bit step, or less
    if EMG_PEAK_RANGE_UV[0] <= peak_uv <= EMG_PEAK_RANGE_UV[1]:
        return DEFAULT_SCALE_UV
    if peak_uv == 0 or EMG_PEAK_RANGE_UV[1] < peak_uv <= 0.75 * MAX_COUNT * WIDE_SCALE_UV:
        return WIDE_SCALE_UV
    spare_bits = 13 if peak_uv < EMG_PEAK_RANGE_UV[0] else SPARE_BITS  # a small peak may be only the noise
    return 2.0 ** (math.ceil(math.log2(peak_uv)) + spare_bits - (BITS - 1))


def aux_scale_for(peak: float, channel: AuxChannel) -> float:
    unit_uv = microvolts_per(channel.unit)
    usual = (
        2.0 ** round(math.log2(AUX_SCALE_UV / unit_uv)) if unit_uv else 1.0 if channel.digital else AUX_SCALE
    )
    if peak <= usual * MAX_COUNT:
        return usual
    return 2.0 ** (math.ceil(math.log2(peak)) + SPARE_BITS - (BITS - 1))


class Record:
    """Starts with the given samples. Any method but `close` raises OSError if the disk refuses."""

    def __init__(self, job: Job, first: int, samples: F32, before: "Record | None" = None) -> None:
        """A channel that needed a wide span in the record `before` keeps it."""
        self._job, self._first = job, first
        self._began = datetime.now(UTC)
        self._scales: F64 = self._scales_for(peaks_of(samples))
        if before:
            kept = before._scales == WIDE_SCALE_UV
            kept[len(job.labels) :] = True
            self._scales = np.maximum(self._scales, kept * before._scales)
        self._written = Checksums(len(self._scales), BITS)
        self._synced = self._log_bytes = 0
        self._made: list[Path] = []
        self._descriptors: list[int] = []
        try:
            self._begin(samples)
        except OSError:
            for descriptor in self._descriptors:
                os.close(descriptor)
            for path in self._made:
                path.unlink(missing_ok=True)
            raise

    @property
    def end(self) -> int:
        return self._first + self._written.length

    def fits(self, samples: F32) -> bool:
        """Say whether this record's scales would neither clip the samples nor coarsen the EMG."""
        peaks = peaks_of(samples)
        coarse = (peaks > 0) & (self._scales > np.maximum(WIDE_SCALE_UV, 64 * self._scales_for(peaks)))
        return not (peaks > MAX_COUNT * self._scales).any() and not coarse[: len(self._job.labels)].any()

    def append(self, samples: F32) -> None:
        data = to_counts(samples, self._scales, BITS)
        _write_at(self._data, data, self._written.length * self._frame_bytes)
        self._written.add(data)

    def log(self, lines: bytes) -> None:
        _write_at(self._log, lines, self._log_bytes)
        self._log_bytes += len(lines)

    def sync(self) -> None:
        """The header counts only samples that are already on the disk, so it is true after a power cut."""
        if self._written.length > self._synced:
            sync_file(self._data)
            # In place, at a constant size: it needs no free space, and the count lies within one sector.
            _write_at(self._header, self._header_text(), 0)
            sync_file(self._header)
            self._synced = self._written.length
        sync_file(self._log)

    def close(self) -> None:
        """Keep all that was written whole, and cut off what a failed write left."""
        with contextlib.suppress(OSError):
            os.ftruncate(self._data, self._written.length * self._frame_bytes)
            os.ftruncate(self._log, self._log_bytes)
            self.sync()
        for descriptor in self._descriptors:
            with contextlib.suppress(OSError):
                os.close(descriptor)

    @property
    def _frame_bytes(self) -> int:
        return len(self._scales) * BITS // 8

    def _scales_for(self, peaks: F64) -> F64:
        emg, aux = np.split(peaks, [len(self._job.labels)])
        return np.array(
            [*(scale_for(peak, self._job.rail_uv) for peak in emg), *map(aux_scale_for, aux, self._job.aux)]
        )

    def _begin(self, samples: F32) -> None:
        folder, job = Path(self._job.folder), self._job
        make_private_folder(folder)
        stamp = f"emgd-{self._began:%Y%m%d-%H%M%S}"
        for name in itertools.chain([stamp], (f"{stamp}_{number}" for number in itertools.count(2))):
            if not any(folder.glob(f"{name}.*")):
                with contextlib.suppress(FileExistsError):  # another daemon was quicker
                    self._data = self._create(folder / f"{name}.dat")
                    break
        self.name = name
        self._log = self._create(folder / f"{name}{event_log.SUFFIX}")
        self.log(event_log.first_line({"run": job.run, "rate_hz": job.rate_hz, "first_sample": self._first}))
        self.append(samples)
        # The header gets its name last, so that no reader ever finds one without samples.
        draft = folder / f"{name}.new"
        self._header = self._create(draft)
        self.sync()
        os.close(self._descriptors.pop())  # Windows renames no open file
        replace_file(draft, header := draft.with_suffix(".hea"))
        self._header = self._open(header)
        sync_folder(folder)

    def _create(self, path: Path) -> int:
        return self._open(path, os.O_CREAT | os.O_EXCL)

    def _open(self, path: Path, flags: int = 0) -> int:
        self._descriptors.append(os.open(path, os.O_WRONLY | O_BINARY | flags, 0o666))
        self._made.append(path)
        return self._descriptors[-1]

    def _header_text(self) -> bytes:
        job = self._job
        aux = dict(enumerate(job.aux, len(job.labels) + 1))
        notes = {
            "began": self._began.isoformat(timespec="seconds"),
            "run": job.run,
            "source": job.source,
            "first_sample": self._first,
            "rail_uv": job.rail_uv,
            "aux": ",".join(map(str, aux)) or None,
            "digital": ",".join(str(number) for number in aux if aux[number].digital) or None,
        }
        comments = [f"{key}: {value}" for key, value in notes.items() if value is not None]
        labels = [*job.labels, *(channel.label for channel in job.aux)]
        units = ["uV"] * len(job.labels) + [channel.unit for channel in job.aux]
        return header_text(
            self.name,
            job.rate_hz,
            labels,
            self._scales,
            self._written,
            BITS,
            comments,
            fixed_size=True,
            units=units,
        ).encode()


def _write_at(descriptor: int, data: bytes, offset: int) -> None:
    os.lseek(descriptor, offset, os.SEEK_SET)
    written = 0
    while written < len(data):
        written += os.write(descriptor, data[written:])
