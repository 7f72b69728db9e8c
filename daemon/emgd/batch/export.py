"""A reviewed decomposition's tables, report and exports, in a folder of their own beside the original's."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from emgd.batch.unit_table import unit_table
from emgd.batch.writing import EDITED
from emgd.errors import EmgdError
from emgd.report import write_report
from emgd.report.verdicts import judge_groups
from emgd.storage.edits import EDITS, EditLog
from emgd.storage.exports import EXPORTED, EXPORTS
from emgd.storage.folder import claimed, commit_draft, drafting, file_digest, read_ledger
from emgd.storage.results import FIRINGS, REPORT, UNITS, VERDICTS, load_results
from emgd.storage.reviewed import Reviser
from emgd.storage.tables import write_firings, write_table
from emgd.storage.verdict_file import save_verdicts

__all__ = ["EDITED", "export_reviewed"]

NAMES = (FIRINGS, UNITS, VERDICTS, REPORT, *EXPORTED)


def export_reviewed(
    folder: Path, exports: Sequence[str] = (), progress: Callable[[float], object] = lambda share: None
) -> Path:
    """Return the folder that was written. Exports that it already holds are renewed too.

    `progress` is given the share of the steps that are done. If it raises, the folder stays as it was.
    """
    original, out = load_results(folder), folder / EDITED
    log = EditLog(original)
    if log.outdated:
        raise EmgdError(
            f"{folder} was decomposed again after its review, so the edits no longer apply, and nothing was "
            f"exported. Review it again, or move {EDITS} away to export it unedited."
        )
    recording = original.open_recording()
    with claimed(out), drafting(out) as draft:
        chosen = [each for name, each in EXPORTS.items() if name in exports or (out / each.file).exists()]
        steps, done = 3 * len(original.groups) + len(chosen), itertools.count(1)

        def by_group(work: Callable[[int], Any], groups: Sequence[int]) -> Iterator[Any]:
            for group in groups:
                yield work(group)
                progress(min(1.0, next(done) / steps))

        progress(0.0)
        results = Reviser(original, recording).apply(log.edited) if log.edits else original
        write_firings(draft / FIRINGS, results.mup_parts(), results.rate_hz)
        write_table(draft / UNITS, unit_table(results, recording, by_group))
        save_verdicts(draft, verdicts := judge_groups(results, recording, by_group))
        write_report(results, recording, draft / REPORT, verdicts, by_group)
        for export in chosen:
            export.write(results, recording, draft / export.file)
            progress(min(1.0, next(done) / steps))
        progress(1.0)
        original.check_current()
        ledger = read_ledger(out)
        source = file_digest(folder / FIRINGS)
        commit_draft(draft, NAMES, keep=ledger is None or ledger.source != source, source=source)
    return out
