"""Recordings in files. A format's reader, and its library, is imported only for a file of that format."""

import importlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import Contents, ReadOptions
from emgd_drivers.files.recording import Recording
from emgd_drivers.files.wfdb_header import files_of_record, header_beside, header_in, headers_in

__all__ = ["ReadOptions", "Recording", "files_of", "inspect", "open_recording", "recordings_in"]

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
    with _explaining(path):
        path, reader = _locate(path, options)
        contents: Contents = importlib.import_module(f"{__name__}.{reader}").read(path, options)
    return contents


def files_of(path: Path, options: ReadOptions) -> list[Path]:
    """Return the files that make up a recording, without reading its samples."""
    with _explaining(path):
        path, reader = _locate(path, options)
        return files_of_record(path) if reader == "wfdb_record" else [path]


def recordings_in(path: Path) -> list[Path]:
    """Return the records of a folder such as `run --record` writes; for anything else, the path itself."""
    with _explaining(path):
        return headers_in(path) if path.is_dir() else [path]


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    try:
        yield
    except SourceError:
        raise
    except OSError as error:
        raise SourceError(
            f"{error.filename or path} cannot be read: {error.strerror or error}. "
            "Check the path and its permissions, and that the file is whole."
        ) from error
    except Exception as error:
        # The libraries meet a damaged file with whatever error comes first: index, key, struct, zlib.
        raise SourceError(
            f"{path} is damaged, or is not the {path.suffix} file that its name says ({error}). "
            "Copy or export it again."
        ) from error


def _locate(path: Path, options: ReadOptions) -> tuple[Path, str]:
    """Return the file to open and the name of its reader."""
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
