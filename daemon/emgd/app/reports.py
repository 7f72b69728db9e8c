"""Keeps the reports on disk in step with their examinations, in a process of low priority."""

import contextlib
import csv
import subprocess
import tempfile
import time
from collections import Counter
from pathlib import Path

from emgd.app.acquisition import last_message
from emgd.app.folder import Folder
from emgd.display.demo import end, spawn_emgd
from emgd.exam.holding import missing
from emgd.storage.exam_file import MUPS, Exam, IndexedSite, inputs_of, load_exam, load_index
from emgd.storage.manifest import MANIFEST
from emgd.storage.results import REPORT
from emgd_drivers.files.text import open_text

SETTLE_S = 1.0  # changes within this are pooled together
NICENESS = 10


class Reports:
    def __init__(self, folder: Folder, stack: contextlib.ExitStack) -> None:
        self._folder = folder
        self._log = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="emgd-app-")), "log")
        self._due: dict[str, float] = {}  # by examination: when to make its report
        self._worker: tuple[str, subprocess.Popen[bytes]] | None = None
        self.problems: dict[str, str] = {}
        stack.callback(self.interrupt)

    @property
    def unfinished(self) -> list[str]:
        return sorted({*self._due, *(self._worker or ())[:1]})

    def ask(self, name: str, at_once: bool = False) -> None:
        self._due[name] = time.monotonic() + (0 if at_once else SETTLE_S)

    def interrupt(self, only: str | None = None) -> None:
        """Stop the work on an examination whose files are about to move. It is taken up again."""
        if self._worker and only in (None, self._worker[0]):
            end(self._worker[1])
            self.ask(self._worker[0])
            self._worker = None

    def forget(self, name: str) -> None:
        self.interrupt(name)
        self._due.pop(name, None)
        self.problems.pop(name, None)

    def poll(self, first: str) -> bool:
        """Start what is due, the examination `first` before others. Return whether a report was finished."""
        if finished := bool(self._worker and self._worker[1].poll() is not None):
            assert self._worker
            (name, process), self._worker = self._worker, None
            end(process)
            failed = process.returncode and (last_message(self._log) or "The report could not be made.")
            self.problems[name] = failed or ""
        due = [name for name, when in list(self._due.items()) if when <= time.monotonic()]
        if due and not self._worker:
            del self._due[name := first if first in due else due[0]]
            folder = self._folder.exam(name)
            exam = load_exam(folder)
            if (exam.recordings or (folder / REPORT).exists()) and not missing(folder, exam):
                self._worker = name, spawn_emgd(["exam", f"--out={folder}", "--jobs=1"], self._log, NICENESS)
        return finished


def is_outdated(folder: Path, exam: Exam) -> bool:
    """A report of version 1 stays as it is, until the user changes something."""
    if index := load_index(folder):
        return index.inputs != inputs_of(folder, exam) or not (folder / REPORT).exists()
    needed = [REPORT, *(f"{entry.folder}/{MANIFEST}" for entry in exam.recordings)]
    return bool(exam.recordings) and not all((folder / name).exists() for name in needed)


def reported_sites(folder: Path, exam: Exam) -> tuple[IndexedSite, ...]:
    """Return the sites as the report on disk numbers them."""
    if index := load_index(folder):
        return index.sites
    if not (folder / MUPS).exists():
        return ()
    with open_text(folder / MUPS) as file:
        counts = Counter[tuple[int, str]]()
        for row in csv.DictReader(file):
            counts[int(row["site"]), row["recording"].lstrip("'")] += row["counted"] == "1"
    sites: list[IndexedSite] = []
    for entry in exam.recordings:  # version 1 has no index, and its table no row for a site without units
        own = [IndexedSite(*site, mups) for site, mups in counts.items() if site[1] == entry.folder]
        if own or (folder / entry.folder / MANIFEST).exists():
            sites += own or [IndexedSite(sites[-1].number + 1 if sites else 1, entry.folder, 0)]
    return tuple(sites)
