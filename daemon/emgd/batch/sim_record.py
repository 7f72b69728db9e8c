"""Writes a simulated recording and its reference firings."""

import re
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path

import numpy as np

from emgd.errors import EmgdError
from emgd.service.sim_source import labels, simulator_of
from emgd.storage.atomic import commit
from emgd.storage.lock import one_writer
from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_dsp.arrays import F32
from emgd_dsp.simulate.neurons import FIRING
from emgd_dsp.simulate.scene import Scene

SCALE_UV = 0.5  # a count: well under the noise, and 16 bits still hold 16 mV
SUFFIXES = (".hea", ".dat", ".ref.csv")
MARK = "simulated:"  # begins the header's comment, which lists the scene
ROWS = 65_536  # of the reference, written at a time


def record_files(name: Path) -> list[Path]:
    """Return the header, the signal file and the reference. `name` may end as the header does."""
    stem = name.stem if name.suffix.lower() in SUFFIXES else name.name
    if not re.fullmatch(r"[A-Za-z0-9_-]+", stem):
        raise EmgdError(f"A WFDB record cannot be called {stem!r}. Use letters, digits, - and _.")
    return [name.with_name(stem + suffix) for suffix in SUFFIXES]


def write_record(
    name: Path, scene: Scene, duration_s: float, progress: Callable[[float], object] = lambda share: None
) -> tuple[int, ...]:
    """Write the three files in bounded memory, and return the scored units.

    Only an earlier simulation is ever replaced, and only by a whole new one.
    """
    files = record_files(name)
    try:
        name.parent.mkdir(parents=True, exist_ok=True)  # a simulation is nobody's private data
        with one_writer(files[0]), tempfile.TemporaryDirectory(prefix=".emgd-", dir=name.parent) as folder:
            _refuse_to_overwrite(files)
            drafts = [Path(folder, file.name) for file in files]
            scored = _write(drafts[0], drafts[2], scene, round(duration_s * scene.rate_hz), progress)
            for draft, file in zip(drafts, files, strict=True):
                commit(draft, file)
    except OSError as error:
        raise EmgdError(f"Cannot write {files[0]}: {error.strerror}. Choose another place.") from None
    return scored


def _refuse_to_overwrite(files: list[Path]) -> None:
    if files[0].is_file() and f"# {MARK}".encode() in files[0].read_bytes():
        return
    for file in files:
        if file.exists():
            raise EmgdError(f"{file} exists, and is not from the simulator. Choose another name.")


def _write(
    header: Path, reference: Path, scene: Scene, length: int, progress: Callable[[float], object]
) -> tuple[int, ...]:
    simulator = simulator_of(scene)
    settings = ",".join(f"{name}={value}" for name, value in asdict(scene).items() if value is not None)
    # Which units are scored is known only at the end, so the firings wait in a file.
    with tempfile.TemporaryFile(dir=header.parent) as spool:

        def blocks() -> Iterator[F32]:
            while count := min(round(scene.rate_hz), length - simulator.position):
                samples, firings = simulator.read(count)
                spool.write(firings.tobytes())
                yield samples
                progress(simulator.position / length)

        write_wfdb(header, blocks(), scene.rate_hz, labels(scene), SCALE_UV, [f"{MARK} {settings}"])
        scored = simulator.scored()
        flags = dict.fromkeys(scored, 1)
        spool.seek(0)
        with reference.open("w", encoding="utf-8", newline="") as file:
            file.write("time_s,unit,scored\n")
            while rows := np.frombuffer(spool.read(ROWS * FIRING.itemsize), FIRING).tolist():
                file.writelines(f"{time_s:.6f},{unit},{flags.get(unit, 0)}\n" for _, time_s, unit, _ in rows)
    return scored
