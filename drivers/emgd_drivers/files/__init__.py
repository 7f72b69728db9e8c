"""Recordings in files. Each format's module, and its library, is imported only for a file of that format."""

import importlib
import math
from collections.abc import Sequence
from pathlib import Path

from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import Contents, ReadOptions
from emgd_drivers.files.recording import Recording

__all__ = ["ReadOptions", "Recording", "inspect", "open_recording"]

# The module whose `read(path, options)` takes each extension.
READERS = {
    ".hea": "wfdb_record",
    ".edf": "edf",
    ".bdf": "edf",
    ".wav": "sound",
    ".flac": "sound",
    ".xdf": "xdf",
    ".xdfz": "xdf",
    ".mat": "matlab",
    ".npy": "npy",
    ".csv": "delimited",
    ".tsv": "delimited",
    ".txt": "delimited",
    ".bin": "raw",
    ".raw": "raw",
    ".dat": "raw",
}


def open_recording(
    path: str | Path,
    rate_hz: float | None = None,
    scale_uv: float | None = None,
    channels: Sequence[int] | None = None,
    stream: str | None = None,
    raw: str | None = None,
) -> Recording:
    """Open a file, or a folder that holds one WFDB record. The arguments are those of `ReadOptions`."""
    options = ReadOptions(rate_hz, scale_uv, None if channels is None else tuple(channels), stream, raw)
    return Recording(Path(path), inspect(Path(path), options), options)


def inspect(path: Path, options: ReadOptions) -> Contents:
    """Return what a file says of itself, whether or not that is enough to use it."""
    for option, value in (("--rate", options.rate_hz), ("--scale", options.scale_uv)):
        if value is not None and not 0 < value < math.inf:
            raise SourceError(f"{option} is {value:g}. Give a number above 0.")
    try:
        path, reader = _locate(path, options)
        module = importlib.import_module(f"{__name__}.{reader}")
        try:
            contents: Contents = module.read(path, options)
        except (SourceError, OSError):
            raise
        except Exception as error:
            # The libraries meet a damaged file with whatever error comes first: index, key, struct, zlib.
            raise SourceError(
                f"{path} is damaged, or is not the {path.suffix} file that its name says "
                f"({type(error).__name__}: {error}). Copy or export it again."
            ) from error
    except OSError as error:
        raise SourceError(
            f"{error.filename or path} cannot be read: {error.strerror or error}. "
            "Check the path and its permissions, and that the file is whole."
        ) from error
    return contents


def _locate(path: Path, options: ReadOptions) -> tuple[Path, str]:
    """Return the file to open and the name of its reader."""
    from emgd_drivers.files.wfdb_header import header_beside, header_in

    if path.is_dir():
        return header_in(path), "wfdb_record"
    suffix = path.suffix.lower()
    # WFDB's users name a record by its header, by its signal file, or with no extension.
    if suffix != ".hea" and not options.raw and (header := header_beside(path)):
        return header, "wfdb_record"
    if not path.exists():
        raise SourceError(f"{path} does not exist. Check the path.")
    if not path.is_file():
        raise SourceError(f"{path} is not an ordinary file. Name a recording; a board is serial:PORT.")
    if not path.stat().st_size:
        raise SourceError(f"{path} is empty. Copy or export it again.")
    if options.raw:
        return path, "raw"
    if suffix not in READERS:
        raise SourceError(
            f"{path} has no extension that emgd reads ({' '.join(READERS)}). "
            "Export it as one of these, or give --raw TYPE,CHANNELS if it holds plain binary samples."
        )
    return path, READERS[suffix]
