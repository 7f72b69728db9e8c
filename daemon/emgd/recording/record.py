"""One WFDB record and its event log, kept valid on the disk at every moment."""

import contextlib
import itertools
import math
import os
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from emgd.atomic import sync_folder
from emgd.recording import event_log
from emgd_drivers.files.recording import plain
from emgd_drivers.files.wfdb_header import VERSION, VERSION_KEY
from emgd_drivers.files.wfdb_writer import to_counts
from emgd_dsp.arrays import F32

BITS = 32
HIGHEST_COUNT = 2 ** (BITS - 1) - 1
# Where the converter's range is unknown: steps of a nanovolt up to two volts, if the signal looks like EMG.
USUAL_SCALE_UV = 2.0**-10
USUAL_PEAK_UV = (0.25, 2.0**19)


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


def peak_of(samples: F32) -> float:
    return float(np.abs(samples[np.isfinite(samples)]).max(initial=0))


def scale_for(peak_uv: float, rail_uv: float | None) -> float:
    """Return the microvolts a count: a power of two, so that scaling rounds nothing."""
    if rail_uv and peak_uv <= 2 * rail_uv:
        return 2.0 ** math.ceil(math.log2(2 * rail_uv / HIGHEST_COUNT))  # 1/64 of a 24-bit step, or less
    if peak_uv == 0 or USUAL_PEAK_UV[0] <= peak_uv <= USUAL_PEAK_UV[1]:
        return USUAL_SCALE_UV
    spare_bits = 13 if peak_uv < USUAL_PEAK_UV[0] else 5  # a small peak may be only the noise
    return 2.0 ** (math.ceil(math.log2(peak_uv)) + spare_bits - (BITS - 1))


class Record:
    """Starts with the given samples. Any method but `close` raises OSError if the disk refuses."""

    def __init__(self, job: Job, first: int, samples: F32) -> None:
        self._job, self._first = job, first
        self._began = datetime.now(UTC)
        self._scale_uv = scale_for(peak_of(samples), job.rail_uv)
        self._length = self._synced = self._log_bytes = 0
        self._checksums = np.zeros(len(job.labels), np.int64)
        self._initial = self._counts(to_counts(samples[:1], self._scale_uv, BITS))[0]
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
        return self._first + self._length

    def fits(self, samples: F32) -> bool:
        """Say whether this record's scale would neither clip the samples nor coarsen them."""
        peak_uv = peak_of(samples)
        coarsest_uv = max(USUAL_SCALE_UV, 64 * scale_for(peak_uv, self._job.rail_uv))
        return peak_uv == 0 or peak_uv / HIGHEST_COUNT <= self._scale_uv <= coarsest_uv

    def append(self, samples: F32) -> None:
        data = to_counts(samples, self._scale_uv, BITS)
        _write_at(self._data, data, self._length * self._frame_bytes)
        self._length += len(samples)
        self._checksums = (self._checksums + self._counts(data).sum(axis=0)) % 2**16

    def log(self, lines: bytes) -> None:
        _write_at(self._log, lines, self._log_bytes)
        self._log_bytes += len(lines)

    def sync(self) -> None:
        """The header counts only samples that are already on the disk, so it is true after a power cut."""
        if self._length > self._synced:
            os.fsync(self._data)
            # In place, at a constant size: it needs no free space, and the count lies within one sector.
            _write_at(self._header, self._header_text(), 0)
            os.fsync(self._header)
            self._synced = self._length
        os.fsync(self._log)

    def close(self) -> None:
        """Keep all that was written whole, and cut off what a failed write left."""
        with contextlib.suppress(OSError):
            os.ftruncate(self._data, self._length * self._frame_bytes)
            os.ftruncate(self._log, self._log_bytes)
            self.sync()
        for descriptor in self._descriptors:
            with contextlib.suppress(OSError):
                os.close(descriptor)

    @property
    def _frame_bytes(self) -> int:
        return len(self._job.labels) * BITS // 8

    def _counts(self, data: bytes) -> np.ndarray:
        return np.frombuffer(data, "<i4").reshape(-1, len(self._job.labels))

    def _begin(self, samples: F32) -> None:
        folder, job = Path(self._job.folder), self._job
        folder.mkdir(parents=True, exist_ok=True)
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
        self._made.append(draft.rename(draft.with_suffix(".hea")))
        sync_folder(folder)

    def _create(self, path: Path) -> int:
        self._descriptors.append(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666))
        self._made.append(path)
        return self._descriptors[-1]

    def _header_text(self) -> bytes:
        job = self._job
        rate, gain = (
            np.format_float_positional(float(x), trim="-") for x in (job.rate_hz, 1 / self._scale_uv)
        )
        lines = [f"{self.name} {len(job.labels)} {rate} {self._length:<15}"]
        for label, initial, checksum in zip(job.labels, self._initial, self._checksums, strict=True):
            signed = (checksum + 2**15) % 2**16 - 2**15
            lines.append(f"{self.name}.dat {BITS} {gain}/uV {BITS} 0 {initial} {signed:>6} 0 {plain(label)}")
        notes = {
            VERSION_KEY: VERSION,
            "began": self._began.isoformat(timespec="seconds"),
            "run": job.run,
            "source": job.source,
            "first_sample": self._first,
            "rail_uv": job.rail_uv,
        }
        lines += [f"# {key}: {plain(str(value))}" for key, value in notes.items() if value is not None]
        return "\n".join([*lines, ""]).encode()


def _write_at(descriptor: int, data: bytes, offset: int) -> None:
    written = 0
    while written < len(data):
        written += os.pwrite(descriptor, data[written:], offset + written)
