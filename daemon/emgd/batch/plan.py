"""What is asked for, which folder each recording gets, and which are finished already."""

import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from emgd.batch.earlier import Earlier
from emgd.channels import AUTO, groups_for, is_auto
from emgd.errors import EmgdError
from emgd.storage.earlier_readings import open_if_same
from emgd.storage.exports import EXPORTS
from emgd.storage.identity import file_stats
from emgd.storage.manifest import Manifest, find_results, load_manifest
from emgd.storage.reference import reduced
from emgd.storage.results import BANK, FIRINGS, REFERENCE, REPORT, REVISIONS, UNITS, load_reference
from emgd.system import make_private_folder
from emgd_drivers.errors import SourceError
from emgd_drivers.files import ReadOptions, recordings_in
from emgd_drivers.files.recording import name_of
from emgd_dsp.settings import DecompositionSettings

__all__ = ["Job", "Outcome", "Request", "file_stats", "folder_names", "is_finished", "plan", "share_ids"]


@dataclass(frozen=True)
class Request:
    """What is to be done with every recording of a batch."""

    reading: ReadOptions = field(default_factory=ReadOptions)
    groups: tuple[str, ...] = ()
    decomposition: DecompositionSettings = field(default_factory=DecompositionSettings)
    live: bool = False
    revised: bool = False
    report: bool = True
    exports: tuple[str, ...] = ()
    earlier: Earlier | None = None

    @property
    def settings(self) -> dict[str, Any]:
        """The settings as the results keep them."""
        plain: dict[str, Any] = msgspec.json.decode(msgspec.json.encode(self.decomposition))
        plain = dict(item for item in plain.items() if item not in (("electrode", "auto"), ("layout", "")))
        found = {"groups": AUTO} if is_auto(self.groups) else {}
        return {**plain, **found, "live": self.live, "revised": self.revised}

    def has_groups_of(self, manifest: Manifest) -> bool:
        """Whether it asks for the groups that these results have."""
        if is_auto(self.groups):
            return manifest.settings.get("groups") == AUTO
        return manifest.groups == groups_for(
            self.groups, manifest.labels, manifest.rate_hz, manifest.recording.skipped
        )


@dataclass(frozen=True)
class Job:
    path: Path  # absolute, since a cluster's workers start elsewhere
    folder: Path
    request: Request
    files: tuple[tuple[str, int, int], ...]  # as in results.Origin
    new_ids: tuple[int, int] = (0, 1)  # with `earlier`: the least id of a new unit, and the step to the next


@dataclass(frozen=True)
class Outcome:
    summary: str = ""
    warnings: tuple[str, ...] = ()
    error: str | None = None
    verdicts: tuple[str, ...] = ()  # a line for each group


def plan(paths: Sequence[Path], out: Path, request: Request) -> tuple[list[Job], list[str]]:
    """Return a job for each recording, and a message for each path that is none."""
    found: dict[Path, tuple[tuple[str, int, int], ...]] = {}
    errors = []
    for given in paths:
        try:
            recordings = recordings_in(given)
        except SourceError as error:
            errors.append(str(error))
            continue
        for path in recordings:
            try:
                found.update([file_stats(path, request.reading)])
            except SourceError as error:
                errors.append(str(error))
    names = folder_names(list(found))
    jobs = [Job(path, out.absolute() / names[path], request, stats) for path, stats in found.items()]
    if jobs:
        _prepare(out)
    return jobs, errors


def folder_names(paths: Sequence[Path]) -> dict[Path, str]:
    """Name each by its stem. Where stems are shared, add as little of the path as tells them apart."""
    # Folders that differ only in case are one folder on some disks.
    names = {path: name_of(path) if name_of(path).strip(".") else "recording" for path in paths}
    rivals: dict[str, list[Path]] = {}
    for path, name in names.items():
        rivals.setdefault(name.casefold(), []).append(path)
    for shared in (group for group in rivals.values() if len(group) > 1):
        folders = {path.parent.parts for path in shared}
        depths = range(max(map(len, folders)) + 1)
        depth = next(n for n in depths if len({parts[::-1][:n] for parts in folders}) == len(folders))
        neighbours = Counter(path.parent for path in shared)
        for path in shared:
            kind = [path.suffix[1:]] if neighbours[path.parent] > 1 else []
            names[path] = "-".join([*path.parent.parts[:0:-1][:depth][::-1], names[path], *kind])
    taken: set[str] = set()
    for path in sorted(paths, key=lambda path: (names[path] != name_of(path), path)):
        while names[path].casefold() in taken:
            names[path] += "_"
        taken.add(names[path].casefold())
    return names


def is_finished(job: Job, any_version: bool = False) -> bool:
    """Say whether the folder holds all that is asked for, from the same signal, settings and version."""
    request = job.request
    try:
        manifest = load_manifest(job.folder)
        same_groups = request.has_groups_of(manifest)
    except (EmgdError, SourceError):
        return False
    wanted = [FIRINGS, UNITS, BANK, *[REVISIONS] * request.live, *[REPORT] * request.report]
    wanted += [REFERENCE] * bool(manifest.reference)
    wanted += [EXPORTS[name].file for name in request.exports]
    return (
        manifest.recording.options == request.reading
        and same_groups
        and manifest.settings == request.settings
        and (manifest.matching and manifest.matching.digest) == (request.earlier and request.earlier.digest)
        and (any_version or manifest.emgd_version == version("emgd"))
        and all((job.folder / name).is_file() for name in wanted)
        and _has_signal_of(job, manifest)
    )


def _has_signal_of(job: Job, manifest: Manifest) -> bool:
    if not manifest.recording.sha256:
        return manifest.recording.files == job.files
    try:
        recording, then = open_if_same(manifest, job.path), load_reference(job.folder, manifest)
        if recording is None or recording.length != manifest.length:
            return False
        now = reduced(recording.reference) if recording.reference else None
    except (EmgdError, SourceError):
        return False
    if now is None or then is None:
        return now is then
    alike = (now.title, len(now.values)) == (then.title, len(then.values))
    return alike and np.allclose(now.values, then.values, rtol=1e-6, atol=0, equal_nan=True)


def share_ids(jobs: Sequence[Job], out: Path) -> list[Job]:
    """Keep apart the ids of new units, among all results in `out` that follow the same earlier one."""
    if not jobs or not (earlier := jobs[0].request.earlier):
        return list(jobs)
    first = earlier.next_id
    for folder in set(find_results(out.absolute())) - {job.folder for job in jobs}:
        with suppress(EmgdError, SourceError):
            if (matching := load_manifest(folder).matching) and matching.digest == earlier.digest:
                first = max(first, matching.next_id)
    # They run at once, and none knows how many it needs. So they take ids in turn.
    return [replace(job, new_ids=(first + turn, len(jobs))) for turn, job in enumerate(jobs)]


def _prepare(out: Path) -> None:
    """Find out now, and not after the work, whether results can be written."""
    try:
        make_private_folder(out)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise EmgdError(f"Cannot write to {out}: {error.strerror}. Give --out another folder.") from error
