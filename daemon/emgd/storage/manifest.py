"""decomposition.json: what a folder of results holds, and where its recording is."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from emgd.errors import EmgdError
from emgd.interference import Source
from emgd.storage.atomic import write_atomically
from emgd.storage.folder import vouch_for
from emgd.storage.formats import Content, Format
from emgd.storage.identity import digests_of, file_stats
from emgd.storage.lock import one_writer
from emgd_drivers.files import ReadOptions, Recording


def _version_2(content: Content) -> Content:
    """Version 2 may have a reference signal and matched units, and knows which channels were not EMG."""
    return content | {
        "reference": None,
        "matching": None,
        "recording": content["recording"] | {"skipped": []},
    }


def _version_3(content: Content) -> Content:
    """Version 3 lists what is no motor unit, and its settings say whether the signal was cleaned."""
    return content | {"others": []}


def _version_4(content: Content) -> Content:
    """Version 4 knows its recording by a digest of the samples."""
    return content | {"recording": content["recording"] | {"sha256": "", "spot_sha256": ""}}


FORMAT = Format(
    "emgd-decomposition",
    "a decomposition",
    "Decompose the recording again.",
    (_version_2, _version_3, _version_4),
)

MANIFEST = "decomposition.json"


@dataclass(frozen=True)
class Origin:
    """Where the recording was, and how it was read."""

    path: str
    relative_path: str  # from the results' folder, for when the two are moved together
    options: ReadOptions
    files: tuple[tuple[str, int, int], ...]  # each one's name, size in bytes, and time of change in ns
    skipped: tuple[int, ...] = ()  # of the channels that --group counts, those that were not EMG
    sha256: str = ""  # see `recording_digest`; empty before version 4
    spot_sha256: str = ""


@dataclass(frozen=True)
class Matching:
    """Which units were found again."""

    earlier: str  # the name of what they were looked for in
    digest: str  # of its units
    next_id: int  # above every id of both recordings
    certainties: tuple[tuple[int, float], ...]  # for each unit that kept its id


@dataclass(frozen=True)
class Manifest:
    """What decomposition.json holds beside its format and version. Channels count from 0."""

    name: str
    emgd_version: str
    recording: Origin
    rate_hz: float
    length: int
    labels: tuple[str, ...]
    groups: tuple[tuple[int, ...], ...]
    settings: dict[str, Any]  # the decomposition's, and `live` and `revised`
    warnings: tuple[str, ...] = ()
    reference: tuple[str, str] | None = None  # the label and the unit of what reference.csv holds
    matching: Matching | None = None
    others: tuple[Source, ...] = ()  # interference and spontaneous discharges


def load_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise EmgdError(
            f"{folder} holds no finished decomposition. Name a folder that `emgd decompose` wrote."
        )
    return FORMAT.load(path, Manifest)


def save_manifest(folder: Path, manifest: Manifest) -> None:
    write_atomically(folder / MANIFEST, FORMAT.encode(manifest))


def relative_path(path: Path, folder: Path) -> str:
    try:
        return os.path.relpath(path, folder.resolve())
    except ValueError:  # on Windows, another drive
        return str(path)


def repoint(folder: Path, recording: Recording) -> None:
    """Make a folder's results name this recording, which `open_at` has recognised as theirs."""
    with one_writer(folder):
        manifest = load_manifest(folder)
        save_manifest(folder, replace(manifest, recording=origin_at(manifest, recording, folder)))
        vouch_for(folder / MANIFEST)


def origin_at(manifest: Manifest, recording: Recording, folder: Path) -> Origin:
    """Return how results in `folder` find their recording where it is now."""
    file, stats = file_stats(recording.path, recording.options)
    place, digests = (str(file), relative_path(file, folder)), digests_of(recording, manifest.length)
    return Origin(*place, recording.options, stats, manifest.recording.skipped, *digests)


def find_results(folder: Path) -> list[Path]:
    """Return the folder itself if it holds a decomposition, or else those directly within it that do."""
    if (folder / MANIFEST).is_file():
        return [folder]
    return sorted(path.parent for path in folder.glob(f"*/{MANIFEST}"))


def only_results(folder: Path) -> Path:
    """Return the folder of the one decomposition that is in or directly under a folder."""
    found = find_results(folder)
    if len(found) > 1:
        names = ", ".join(path.name for path in found[:5]) + (", ..." if len(found) > 5 else "")
        raise EmgdError(f"{folder} holds {len(found)} decompositions ({names}). Name the one that you mean.")
    return found[0] if found else folder
