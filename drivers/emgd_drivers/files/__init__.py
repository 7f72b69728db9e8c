"""Recordings in files. A format's reader, and its library, is imported only for a file of that format."""

from collections.abc import Sequence
from pathlib import Path

from emgd_drivers.errors import SourceError
from emgd_drivers.files.contents import Contents, ReadOptions
from emgd_drivers.files.kinds import counted_gaps, with_kinds
from emgd_drivers.files.recording import Recording
from emgd_drivers.files.refusals import check_channel_count, explaining, library
from emgd_drivers.files.signatures import check_signature
from emgd_drivers.files.timeline import with_gaps
from emgd_drivers.files.vendors import intan, open_ephys
from emgd_drivers.files.wfdb_header import files_of_record, header_beside, headers_in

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
    ".asc": "delimited",
    ".lvm": "delimited",
    ".rhd": "vendors.intan",
    ".rhs": "vendors.intan",
    ".otb+": "vendors.otb",
    ".otb4": "vendors.otb",
    ".smr": "vendors.spike2",
    ".acq": "vendors.biopac",
    ".c3d": "vendors.vicon",
    ".oebin": "vendors.open_ephys",
    ".continuous": "vendors.open_ephys",
    ".bin": "raw",
    ".raw": "raw",
    ".dat": "raw",
}
# The readers whose recordings are spread over several files.
SPREAD = {
    "wfdb_record": files_of_record,
    "vendors.open_ephys": open_ephys.files_of,
    "vendors.intan": intan.files_of,
}


def open_recording(
    path: str | Path,
    rate_hz: float | None = None,
    scale_uv: float | None = None,
    channels: Sequence[int] | None = None,
    stream: str | None = None,
    raw: str | None = None,
    reference: str | None = None,
    aux: Sequence[int] | None = None,
) -> Recording:
    """Open a file, or a folder that holds one recording. `ReadOptions` and `Recording` say the rest."""
    picked = None if channels is None else tuple(channels)
    options = ReadOptions(rate_hz, scale_uv, picked, stream, raw, reference)
    return Recording(Path(path), inspect(Path(path), options), options, aux or ())


def inspect(path: Path, options: ReadOptions) -> Contents:
    """Return what a file says of itself, whether or not that is enough to use it."""
    with explaining(path):
        path, reader = _locate(path, options)
        contents: Contents = library(f"{__name__}.{reader}").read(path, options)
        check_channel_count(len(contents.channels))
        contents = with_kinds(contents, options.rate_hz)
        gaps = None if contents.has_gaps else counted_gaps(contents)
        return with_gaps(contents, gaps, options.rate_hz, by_clock=True)


def files_of(path: Path, options: ReadOptions) -> list[Path]:
    """Return the files that make up a recording, without reading its samples."""
    with explaining(path):
        path, reader = _locate(path, options)
        return SPREAD[reader](path) if reader in SPREAD else [path]


def recordings_in(path: Path) -> list[Path]:
    """Return the recordings in a folder that --record, Open Ephys or RHX wrote; or else the path itself."""
    with explaining(path):
        if not path.is_dir():
            return [path]
        return open_ephys.recordings_in(path) or sorted(path.glob("*.[rR][hH][dDsS]")) or headers_in(path)


def _locate(path: Path, options: ReadOptions) -> tuple[Path, str]:
    """Return the file to open and the name of its reader."""
    if path.is_dir():
        if len(found := recordings_in(path)) > 1:
            names = ", ".join(str(one.relative_to(path)) for one in found[:5]) + ", ..." * (len(found) > 5)
            raise SourceError(f"{path} holds {len(found)} recordings ({names}). Name the one that you mean.")
        return found[0], READERS[found[0].suffix.lower()]
    if not options.raw and (described := open_ephys.description_of(path) or intan.description_of(path)):
        return described, READERS[described.suffix]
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
    is_plain = options.raw or READERS.get(suffix) in (None, "raw", "delimited")
    if is_plain and (options.raw or "").count(",") < 2:  # HEADER_BYTES says that the user knows of a header
        check_signature(path)
    if options.raw:
        return path, "raw"
    if suffix not in READERS:
        raise SourceError(
            f"{path} has no extension that emgd reads ({' '.join(READERS)}). "
            "Export it as one of these, or give --raw TYPE,CHANNELS if it holds plain samples and no header."
        )
    return path, READERS[suffix]
