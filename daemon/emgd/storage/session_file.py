"""Calibration sessions on disk: our own, and BioPatRec's."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from emgd.errors import EmgdError
from emgd.events import Unit
from emgd.storage import archive, biopatrec
from emgd.storage.formats import Format
from emgd_dsp.movement.session import KnownUnit, Session

FORMAT = Format(
    "emgd session",
    "a session",
    "Copy it again, or make one with `emgd movement calibrate`.",
    (lambda content: content | {"units": []},),
)


def save_session(path: Path, session: Session) -> None:
    # The dataclasses' field names are therefore the format: renaming one needs a new version.
    archive.write(path, FORMAT, asdict(session))


def is_biopatrec(path: Path) -> bool:
    with FORMAT.reading(path), path.open("rb") as file:
        return file.read(6) == b"MATLAB"


def load_session(path: Path, scale_uv: float | None = None) -> Session:
    """`scale_uv` is for BioPatRec's files, which do not state the amplifier's gain."""
    if scale_uv is not None and not 0 < scale_uv < np.inf:
        raise EmgdError(f"--scale is {scale_uv:g}. Give a number above 0.")
    if is_biopatrec(path):
        return biopatrec.read(path, scale_uv or 1.0)
    if scale_uv is not None:
        raise EmgdError(
            f"{path} is in microvolts already. Leave out --scale, which is for BioPatRec's files."
        )
    return archive.read(path, FORMAT, _build)


def known_unit(event: Unit) -> KnownUnit:
    waveform = event.template.array if event.template else np.zeros((0, 0), np.float32)
    return KnownUnit(event.unit, event.group - 1, waveform)


def _build(content: dict[str, Any]) -> Session:
    session = archive.convert(content, Session)
    for trial in session.trials:
        shapes = trial.samples.shape[1:], trial.firings.shape[1:]
        if shapes != ((len(session.labels),), (3,)) or trial.movement not in session.movements:
            raise ValueError("a trial does not match the session's channels or movements")
    return session
