"""Writing a folder of results, for the command and for the library, with no loss of what it held."""

import filecmp
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from emgd.errors import EmgdError
from emgd.storage import results as stored
from emgd.storage.earlier_readings import open_if_same
from emgd.storage.edits import EDITED_FIRINGS, EDITS, EditLog
from emgd.storage.exports import EXPORTED, EXPORTS
from emgd.storage.folder import check_own, claimed, commit_draft, read_ledger
from emgd.storage.manifest import FORMAT, MANIFEST, load_manifest
from emgd.storage.ownership import check_replaceable
from emgd.storage.results import FIRINGS, REPORT, Decomposed, load_results
from emgd.storage.signal_copy import SIGNAL_FILES
from emgd.storage.verdict_file import save_verdicts
from emgd_drivers.errors import SourceError
from emgd_drivers.files import Recording
from emgd_dsp.arrays import Spread
from emgd_dsp.trust.causes import Verdict

EDITED = "edited"  # the folder that `emgd export` writes
NAMES = (*stored.FILES, *EXPORTED)


@contextmanager
def claimed_for_results(folder: Path) -> Iterator[None]:
    """Refuse a folder that is in use, or holds a user's files under our names, before the work is done."""
    with claimed(folder):
        ledger = read_ledger(folder)
        if ledger is None and (folder / MANIFEST).exists():
            check_replaceable(folder / MANIFEST, FORMAT)  # an earlier release kept no ledger
        elif ledger and ledger.source:
            raise EmgdError(
                f"{folder} holds a study or an export, and not one recording's results. Choose another."
            )
        else:
            check_own(folder, NAMES)
        yield


def holds_another(folder: Path, path: Path) -> bool:
    """Whether a folder holds results that are not known to be of the recording at `path`."""
    if not (folder / MANIFEST).exists():
        return False
    try:
        return load_results(folder).open_at(path) is None
    except (EmgdError, SourceError):  # damaged results still name their recording
        with suppress(EmgdError, SourceError):
            return open_if_same(load_manifest(folder), path) is None
    return True


def write_draft(
    draft: Path,
    results: Decomposed,
    units: Iterable[Sequence[object]],
    verdicts: Sequence[Verdict],
    recording: Recording,
    exports: Sequence[str],
    report: bool,
    edited: Decomposed | None = None,
    spread: Spread = map,
) -> None:
    """Write the results, and from `edited`, if there is that, the exports."""
    save_verdicts(draft, verdicts)
    stored.save_results(results, units, draft)
    for export in (EXPORTS[name] for name in exports):
        export.write(edited or results, recording, draft / export.file)
    if report:
        from emgd.report import write_report

        write_report(results, recording, draft / REPORT, verdicts, spread)


def commit_results(draft: Path, another: bool = False) -> str | None:
    """Put the draft in place. Return a warning if anything had to be set aside.

    `another` says that the folder holds another recording's results. They go with all that belongs to them.
    """
    folder = draft.parent
    if another:
        was = "another recording"
        with suppress(EmgdError, SourceError):
            was += f", from {load_manifest(folder).recording.path}"
        aside = commit_draft(draft, (*NAMES, *SIGNAL_FILES, EDITS, EDITED_FIRINGS, EDITED), keep=True)
        return f"{folder} held the results of {was}. They are now in {aside}."
    # Edits mean nothing without the firings that they were made on.
    outdates = _has_edits(folder) and not filecmp.cmp(draft / FIRINGS, folder / FIRINGS, shallow=False)
    aside = commit_draft(draft, NAMES, keep=outdates)
    if aside and outdates:
        shutil.copyfile(folder / EDITS, aside / EDITS)
        return f"The review's edits do not fit the new firings. The reviewed results are now in {aside}."
    return f"Files that were changed, or that an earlier emgd wrote, are now in {aside}." if aside else None


def _has_edits(folder: Path) -> bool:
    with suppress(EmgdError, SourceError):
        return (folder / EDITS).exists() and bool(EditLog(load_results(folder)).edits)
    return False
