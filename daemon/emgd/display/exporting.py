"""Write results: the review's export, which runs beside the edits and tells how far it has got."""

import asyncio
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from emgd.batch.export import EDITED, export_reviewed
from emgd.errors import EmgdError
from emgd.storage.edits import EDITS
from emgd.storage.manifest import MANIFEST
from emgd.storage.results import REPORT
from emgd.text import unicode
from emgd_drivers.errors import SourceError
from emgd_dsp.errors import DataError

STOP_WAIT_S = 1.0


class Export:
    """One folder's, from its start until the next one's."""

    def __init__(self, folder: Path, exports: Sequence[str]) -> None:
        self.edits_at = _changed_at(folder / EDITS)
        self._share, self._stopping = 0.0, False
        self._outcome = {"error": "The results were not written. The terminal that runs emgd says why."}
        # One step of a long record takes minutes, and Ctrl-C must not wait for it.
        self._thread = threading.Thread(target=self._write, args=(folder, exports), daemon=True)
        self._thread.start()

    @property
    def running(self) -> bool:
        return self._thread.is_alive()

    @property
    def view(self) -> dict[str, Any]:
        return {"share": self._share, "stopping": self._stopping} if self.running else self._outcome

    async def stop(self) -> None:
        """It ends after the step that it is in. What the folder held before stays whole."""
        self._stopping = True
        await asyncio.to_thread(self._thread.join, STOP_WAIT_S)

    def _write(self, folder: Path, exports: Sequence[str]) -> None:
        try:
            self._outcome = {"folder": unicode(str(export_reviewed(folder, exports, self._progress)))}
        except (EmgdError, SourceError, DataError) as error:
            self._outcome = {"error": str(error)}

    def _progress(self, share: float) -> None:
        if self._stopping:
            raise EmgdError("Stopped. The results were not written.")
        self._share = share


def report_age(folder: Path, latest: Export | None) -> str | None:
    """Whether the written report is `current` or `older` than the edits; None if this result has none."""
    report, edits = _changed_at(folder / EDITED / REPORT), _changed_at(folder / EDITS)
    if not report or report < _changed_at(folder / MANIFEST):
        return None
    # Edits made while it was being written are older than it, and yet not in it.
    overtaken = latest is not None and latest.edits_at < edits
    return "older" if report < edits or overtaken else "current"


def _changed_at(path: Path) -> int:
    return path.stat().st_mtime_ns if path.exists() else 0
