"""Stand-ins for a decomposition's recording: a copy of an array, and a blank where the file is gone."""

from pathlib import Path

import numpy as np

from emgd.storage.atomic import replacing, write_atomically
from emgd.storage.record import BITS, peak_of, scale_for
from emgd.storage.results import Decomposed
from emgd_drivers.files import ReadOptions, Recording
from emgd_drivers.files.contents import Channel, Contents
from emgd_drivers.files.wfdb_writer import Checksums, header_text, to_counts

HEADER = "emgd_signal.hea"
SIGNAL_FILES = (HEADER, "emgd_signal.dat")
PIECE = 1 << 16


def save_signal(folder: Path, recording: Recording) -> Path:
    """Write the samples as a 32-bit WFDB record, for the review to read. Return its header."""
    header, info = folder / HEADER, recording.info
    spans = [(start, min(start + PIECE, recording.length)) for start in range(0, recording.length, PIECE)]
    scale_uv = scale_for(max(peak_of(recording.read(*span)) for span in spans), None)
    written = Checksums(info.channels, BITS)
    with replacing(header.with_suffix(".dat")) as draft, draft.open("wb") as file:
        for span in spans:
            file.write(data := to_counts(recording.read(*span), scale_uv, BITS))
            written.add(data)
    write_atomically(
        header, header_text(header.stem, info.rate_hz, info.labels, scale_uv, written, BITS).encode()
    )
    return header


def blank_recording(results: Decomposed) -> Recording:
    """Return a recording of the same channels and length, in which every sample is lost."""
    channels = tuple(Channel(label, results.length, results.rate_hz, 1.0) for label in results.labels)
    contents = Contents(
        "none", channels, lambda start, stop, wanted: np.full((stop - start, len(wanted)), np.nan)
    )
    return Recording(Path(results.name), contents, ReadOptions(channels=tuple(range(len(channels)))))
