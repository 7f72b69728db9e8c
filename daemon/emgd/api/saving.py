"""What `Result.save` does."""

import filecmp
from collections.abc import Iterable, Sequence
from pathlib import Path

from emgd.batch.writing import claimed_for_results, commit_results, holds_another, write_draft
from emgd.errors import EmgdError
from emgd.storage.edits import Edit, EditLog
from emgd.storage.folder import drafting
from emgd.storage.identity import digests_of, file_stats, recording_digest
from emgd.storage.manifest import Origin, origin_at
from emgd.storage.results import Results, identity_of
from emgd.storage.signal_copy import HEADER, SIGNAL_FILES, save_signal
from emgd_drivers.files import ReadOptions, Recording, open_recording
from emgd_dsp.trust.causes import Verdict


def save_result(
    folder: Path,
    original: Results,
    edited: Results,
    edits: Sequence[Edit],
    recording: Recording,
    in_memory: bool,
    units: Iterable[Sequence[object]],
    verdicts: Sequence[Verdict],
    exports: Sequence[str],
    report: bool,
) -> str | None:
    """Return a warning if anything had to be set aside."""
    digest = recording_digest(recording, original.length)
    if original.manifest.recording.sha256 not in ("", digest):
        raise EmgdError("The signal has changed since it was decomposed. Put it back, or decompose it again.")
    is_home = bool(original.identity) and folder == original.folder.resolve()
    with claimed_for_results(folder), drafting(folder) as draft:
        if is_home:
            original.check_current()
        # An array's samples exist nowhere else, so they go wherever its results go.
        if in_memory or (recording.path.name == HEADER and recording.path.parent.resolve() != folder):
            file, origin = _copy_signal(draft, recording)
        else:
            file, origin = recording.path, origin_at(original.manifest, recording, folder)
        if holds_another(folder, file):
            raise _occupied(folder)
        results = original.moved(folder, origin)
        log = EditLog(results)
        if log.edits != list(edits) and (log.edits or log.undone) and (edits or is_home):
            raise EmgdError(
                f"The review of {folder} has other edits than this result, and saving would lose them. "
                "Load it again with emgd.load, or save to another folder."
            )
        write_draft(draft, results, units, verdicts, recording, exports, report, edited.moved(folder, origin))
        warning = commit_results(draft)
        if edits:
            EditLog(results).replace(edits)
        if is_home:
            original.identity = identity_of(folder)
    return warning


def _copy_signal(draft: Path, recording: Recording) -> tuple[Path, Origin]:
    """Return where the copy is for now, and how the results will find it."""
    folder, options = draft.parent, ReadOptions(channels=tuple(range(recording.info.channels)))
    header = save_signal(draft, recording)
    present = [name for name in SIGNAL_FILES if (folder / name).exists()]
    if not all(filecmp.cmp(draft / name, folder / name, shallow=False) for name in present):
        raise _occupied(folder)
    digests = digests_of(open_recording(header, channels=options.channels))
    return header, Origin(str(folder / HEADER), HEADER, options, file_stats(header, options)[1], (), *digests)


def _occupied(folder: Path) -> EmgdError:
    return EmgdError(
        f"{folder} holds the results of another signal, and saving would lose them. "
        "Save to another folder, or delete that one first."
    )
