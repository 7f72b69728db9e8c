"""Recordings in files. A format's reader, and its library, is imported only for a file of that format."""

import importlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import Contents, ReadOptions
from emgd_drivers.files.kinds import with_kinds
from emgd_drivers.files.recording import Recording
from emgd_drivers.files.vendors import open_ephys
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
    ".smr": "vendors.spike2",
    ".acq": "vendors.biopac",
    ".c3d": "vendors.vicon",
    ".oebin": "vendors.open_ephys",
    ".continuous": "vendors.open_ephys",
    ".bin": "raw",
    ".raw": "raw",
    ".dat": "raw",
}
EXPORT_FIRST = {
    ".smrx": "Export it from Spike2 as a 32-bit .smr file, or as MATLAB data.",
    ".adicht": "Export it from LabChart as MATLAB data or as text.",
    ".hpf": "Export it as CSV with the Delsys File Utility.",
    ".otb+": "Export it from OTBioLab+ as a MAT file.",
}


def open_recording(
    path: str | Path,
    rate_hz: float | None = None,
    scale_uv: float | None = None,
    channels: Sequence[int] | None = None,
    stream: str | None = None,
    raw: str | None = None,
    reference: str | None = None,
    generic: bool = False,
    aux: Sequence[int] | None = None,
) -> Recording:
    """Open a file, or a folder that holds one recording. The arguments are those of `ReadOptions`."""
    picked = None if channels is None else tuple(channels)
    options = ReadOptions(rate_hz, scale_uv, picked, stream, raw, reference, generic)
    return Recording(Path(path), inspect(Path(path), options), options, aux or ())


def inspect(path: Path, options: ReadOptions) -> Contents:
    """Return what a file says of itself, whether or not that is enough to use it."""
    with _explaining(path):
        path, reader = _locate(path, options)
        contents: Contents = importlib.import_module(f"{__name__}.{reader}").read(path, options)
        return contents if options.generic else with_kinds(contents, options.rate_hz)


def files_of(path: Path, options: ReadOptions) -> list[Path]:
    """Return the files that make up a recording, without reading its samples."""
    with _explaining(path):
        path, reader = _locate(path, options)
        if reader == "vendors.open_ephys":
            return open_ephys.files_of(path)
        return files_of_record(path) if reader == "wfdb_record" else [path]


def recordings_in(path: Path) -> list[Path]:
    """Return the recordings in a folder that --record or Open Ephys wrote; or else the path itself."""
    with _explaining(path):
        return (open_ephys.recordings_in(path) or headers_in(path)) if path.is_dir() else [path]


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
        if len(found := open_ephys.recordings_in(path)) > 1:
            names = ", ".join(str(one.parent.relative_to(path)) for one in found[:5])
            raise SourceError(f"{path} holds {len(found)} recordings ({names}). Name the one that you mean.")
        return (found[0], "vendors.open_ephys") if found else (header_in(path), "wfdb_record")
    if not options.raw and (described := open_ephys.description_of(path)):
        return described, "vendors.open_ephys"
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
    if suffix in EXPORT_FIRST:
        raise SourceError(f"{path} is in a format that emgd cannot read. {EXPORT_FIRST[suffix]}")
    if suffix not in READERS:
        raise SourceError(
            f"{path} has no extension that emgd reads ({' '.join(READERS)}). "
            "Export it as one of these, or give --raw TYPE,CHANNELS if it holds plain samples and no header."
        )
    return path, READERS[suffix]
