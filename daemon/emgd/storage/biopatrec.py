"""BioPatRec's recording sessions: a `recSession` struct in a MAT file."""

from pathlib import Path
from typing import Any

import numpy as np

from emgd.errors import EmgdError
from emgd_drivers.errors import SourceError
from emgd_drivers.files.matlab_variables import is_hdf5, load_classic
from emgd_drivers.files.refusals import check_inflation, explaining, library
from emgd_dsp.movement.session import REST, Session, Trial, tidy

FIELDS = ("sF", "cT", "rT", "nR", "mov", "tdata")


def read(path: Path, scale_uv: float) -> Session:
    fields = _fields(path)
    try:
        rate_hz, contract_s, rest_s, repetitions = (float(fields[name]) for name in FIELDS[:4])
        data = np.asarray(fields["tdata"], np.float64) * scale_uv
    except (TypeError, ValueError):
        raise EmgdError(
            f"In {path}, sF, cT, rT, nR and tdata must be numbers. Save it from BioPatRec again."
        ) from None
    if not all(0 < value < np.inf for value in (rate_hz, contract_s, rest_s, repetitions)):
        raise EmgdError(f"In {path}, sF, cT, rT and nR must each be above 0. Correct the one that is not.")
    names = [str(name).strip() for name in np.atleast_1d(fields["mov"])]
    # MATLAB and the reader drop axes of length 1: one channel, or one movement.
    if data.ndim < 3 and data.size:
        data = data.reshape((len(data), -1, 1) if len(names) == 1 else (len(data), 1, -1))
    if data.ndim != 3 or data.shape[2] != len(names):
        raise EmgdError(
            f"{path} names {len(names)} movements, but tdata, as samples by channels by movements, has the "
            f"shape {np.shape(fields['tdata'])}. Make mov list exactly the movements that tdata holds."
        )
    data[~(np.abs(data) < np.finfo(np.float32).max)] = np.nan
    # Some sessions store a rest as well. It is taken from the pauses here, as for all others.
    kept = [index for index, name in enumerate(names) if name.casefold() != REST]
    movements = tidy(names[index] for index in kept)
    period = round((contract_s + rest_s) * rate_hz)
    starts = range(0, min(len(data), int(repetitions) * period), max(period, 1))
    trials = tuple(
        Trial(
            name,
            number,
            data[start : start + period, :, index].astype(np.float32),
            round(contract_s * rate_hz),
        )
        for index, name in zip(kept, movements, strict=True)
        for number, start in enumerate(starts, 1)
    )
    labels = tuple(f"ch{channel + 1}" for channel in range(data.shape[1]))
    return Session(rate_hz, labels, movements, trials)


def _fields(path: Path) -> dict[str, Any]:
    try:
        with explaining(path, "is no session of BioPatRec's"):
            if is_hdf5(path):
                fields = _hdf5_fields(path)
            else:
                loaded, missing_bytes = load_classic(path, simplify_cells=True, variable_names=["recSession"])
                if (fields := loaded.get("recSession")) is None and missing_bytes is not None:
                    raise ValueError("it is cut short")
    except SourceError as error:
        raise EmgdError(str(error)) from None
    if not isinstance(fields, dict):
        raise EmgdError(f"{path} holds no recSession. Give a recording session that BioPatRec saved.")
    if missing := [name for name in FIELDS if name not in fields]:
        raise EmgdError(f"The recSession in {path} lacks {', '.join(missing)}. Save it from BioPatRec again.")
    return fields


def _hdf5_fields(path: Path) -> dict[str, Any] | None:
    """Version 7.3 reverses the axes, and keeps a cell's texts elsewhere, as UTF-16."""
    with library("h5py").File(path, "r", locking=False) as file:
        if "recSession" not in file:
            return None
        struct = file["recSession"]
        check_inflation(path, sum(struct[name].nbytes for name in FIELDS if name in struct))
        fields: dict[str, Any] = {name: struct[name][()].T.squeeze() for name in FIELDS if name in struct}
        if "mov" in fields:
            cells = [file[cell] for cell in np.ravel(fields["mov"])]
            check_inflation(path, sum(cell.nbytes for cell in cells))
            fields["mov"] = [cell[()].astype("<u2").tobytes().decode("utf-16-le") for cell in cells]
        return fields
