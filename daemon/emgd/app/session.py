"""The open examination. Each change is on disk before its method returns; the report follows."""

import contextlib
import datetime
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec

from emgd.app.acquisition import Acquisition, Choice
from emgd.app.description import FIELDS, Description, describe
from emgd.app.folder import Folder
from emgd.app.register import Register, Step
from emgd.app.reports import Reports, is_outdated, reported_sites
from emgd.app.state import Laboratory, Resumption, load_state, save_state
from emgd.batch.survey import decomposable
from emgd.errors import EmgdError
from emgd.exam import holding
from emgd.exam.muscles import other_side
from emgd.exam.pool import ENOUGH_MUPS
from emgd.exam.wording import without_flags
from emgd.storage.exam_file import GRADES, INDEX, RECORDS, REMOVED, Entry, Exam, IndexedSite
from emgd.storage.folder import claimed
from emgd.storage.manifest import MANIFEST
from emgd.storage.norms import Limit, read_norms, write_norms
from emgd.storage.results import REPORT
from emgd.system import make_private_folder
from emgd.text import unicode, unicode_within
from emgd_drivers.errors import SourceError
from emgd_drivers.files import ReadOptions, inspect
from emgd_drivers.files.recording import name_of

SETTLE_S = 1.0  # a record that has not grown for this long is complete
TROUBLE = (EmgdError, SourceError, OSError)


class Session:
    """One thread at a time uses it. `view` may be read from any."""

    def __init__(self, folder: Folder, stack: contextlib.ExitStack) -> None:
        stack.enter_context(claimed(folder.exams))
        self.folder, self.register = folder, Register(folder)
        self.acquisition, self._reports = Acquisition(folder, stack), Reports(folder, stack)
        self.name = ""  # of the open examination
        self.view: dict[str, Any] = {}
        self._sites: tuple[IndexedSite, ...] = ()
        self._person: list[str] = []  # the examinations of the open one's person
        self._unlisted: list[Path] = []
        self._problem, self._saved, self._laboratory = "", Resumption(), Laboratory()
        self._version = time.time_ns()  # rises with each change that a report may show
        self._resume()
        self.poll()

    @property
    def exam(self) -> Exam:
        return self.register.exams[self.name]

    @property
    def path(self) -> Path:
        return self.folder.inside(self.folder.exams / self.name)

    def people(self, sought: str) -> list[dict[str, Any]]:
        if not sought:  # as the search opens: `emgd exam` may have added some
            self.register.refresh(keep=self.name)
            self._person = self.register.of_person(self.register.person_of(self.name))
        return self.register.people(sought)

    def check_open(self, name: str | None) -> None:
        if name not in (None, unicode(self.name)):
            raise EmgdError("Another examination has been opened since, so nothing was done.")

    def new(self, step: Step, after: str | None = None) -> None:
        """`after` names an examination of the person meant, if that is not the open one."""
        self._require_idle()
        if after:
            self.register.load(after)
        self.open(self._add_exam(self.register.following(after or self.name, step)))

    def open(self, name: str) -> None:
        self._require_idle()
        folder, exam, last = self.folder.exam(name), self.register.load(name), self.name
        is_behind, sites = is_outdated(folder, exam), reported_sites(folder, exam)
        choice = self.acquisition.choice
        self.acquisition.disconnect()
        if last in self.register.exams:
            self._collect(at_once=True)
        self.name, self._sites, self._problem, self.acquisition.problem = name, sites, "", ""
        if last != name:
            self.register.drop_if_blank(last)
        holding.adopt_recordings(folder, self.register.load(name), self.folder.recording)
        self._changed(*[name] * is_behind)
        if choice and choice.device:  # a file that was played is the last person's signal
            self.connect(choice)

    def delete(self, names: list[str]) -> None:
        self._require_idle()
        if not set(names) <= set(self.register.exams):
            raise EmgdError("That examination has been deleted already.")
        if self.name in names:
            kept = [name for name in self._person if name not in names]
            self.open(kept[0]) if kept else self.new("person")
        for name in set(names) & set(self.register.exams):
            self._reports.forget(name)
            self.register.delete(name)
        self._changed()

    def describe(self, said: Description) -> None:
        self._changed(*describe(self.register, self.name, said))

    def use_norms(self, file: str) -> None:
        """Make a table the laboratory's, or with no file have none."""
        rows = read_norms(self.folder.inside(file)) if file else []
        self._set_norms(Laboratory(unicode(Path(file).name), rows, self._laboratory.controls))

    def use_own_norms(self, rows: list[Limit], controls: list[str]) -> None:
        path = self.folder.exams / f"controls-{datetime.datetime.now():%Y-%m-%d-%H%M%S}.csv"
        write_norms(path, rows)
        self._set_norms(Laboratory(path.name, rows, controls))

    def apply_norms(self) -> None:
        """Judge the open visit by the laboratory's reference values. Other visits keep their own."""
        table = self._laboratory
        for name in self.register.of_visit(self.name):
            if (exam := self.register.load(name)).norms != table.rows:
                self.register.save(name, replace(exam, norms=table.rows, norms_name=table.name))
                self._changed(name)

    def connect(self, choice: Choice) -> None:
        self._require_idle()
        records = self.folder.inside(self.path / RECORDS / (holding.PLAYED if choice.file else ""))
        make_private_folder(records)
        self.acquisition.connect(choice, records)

    def disconnect(self) -> None:
        self.acquisition.disconnect()
        self.dismiss()

    def dismiss(self) -> None:
        self._problem = self.acquisition.problem = self._reports.problems[self.name] = ""

    def add_file(self, choice: Choice) -> None:
        path, exam = self.folder.recording(choice.file, choice.options), self.register.load(self.name)
        decomposable(path, inspect(path, choice.options), choice.options)
        if holding.digest_of(path, choice.options) in {entry.digest for entry in exam.recordings}:
            raise EmgdError(f"{path.name} is a site of this examination already.")
        self.folder.inside(self.path / RECORDS)
        exam.recordings.append(holding.hold(self.path, exam, path, name_of(path), choice.options))
        self.register.save(self.name, exam)
        self._changed(self.name)

    def point_to(self, name: str, file: str) -> None:
        """Take the file that the user has found for a site whose recording is missing."""
        exam, entry = self._entry(name)
        path = self.folder.recording(file, entry.options)
        if not holding.is_recording_of(self.path, entry, path, vouched=True):
            raise EmgdError(
                f"{path.name} is not the recording that was examined as {entry.title}. Choose another."
            )
        self._reports.interrupt(self.name)
        holding.point_to(self.path, exam, entry, path)
        self._changed(self.name)

    def remove(self, name: str) -> None:
        exam, entry = self._entry(name)
        self._reports.interrupt(self.name)
        self.folder.inside(self.path / REMOVED)
        holding.remove(self.path, exam, entry)
        self._changed(self.name)

    def decompositions(self) -> dict[str, Path]:
        """Return those that can be reviewed, under their sites' numbers and names."""
        name, sites, found = self.name, self._sites, {}
        exam, folder = self.register.exams.get(name, Exam()), self.folder.exams / name
        lost = holding.missing(folder, exam)
        for entry in exam.recordings:
            numbers = [site.number for site in sites if site.recording == entry.folder]
            if numbers and entry not in lost and (folder / entry.folder / MANIFEST).exists():
                span = " to ".join(map(str, dict.fromkeys((numbers[0], numbers[-1]))))
                found[unicode(f"{span} · {entry.title}")] = self.folder.inside(folder / entry.folder)
        return found

    def reviewed(self) -> None:
        self._reports.ask(self.name)

    def poll(self) -> None:
        try:
            self.acquisition.poll()
            self._collect()
            if self._reports.poll(self.name):
                self._sites = reported_sites(self.path, self.exam)
                self._version += 1
        except TROUBLE as error:
            self._problem = str(error)
        self.refresh()

    def refresh(self) -> None:
        """Bring the view up to date, and what the next start resumes from."""
        live, unfinished = self.acquisition, self._reports.unfinished
        if (state := Resumption(unicode(self.name), live.choice, unfinished)) != self._saved:
            with contextlib.suppress(EmgdError):  # a full disk is reported by what the user saves
                save_state(self.folder.exams, state)
                self._saved = state
        exam, table, folder = self.exam, self._laboratory, self.folder.exams / self.name
        problems = live.problem, self._problem, self._reports.problems.get(self.name)
        view = {
            "folder": str(self.folder.root),
            "exams": self.register.titles(self._person),
            "exam": self.name,
            **{field: getattr(exam, field) for field in FIELDS},
            "scales": GRADES,
            "own_exams": self._person,
            "other_side": other_side(exam.muscle),
            "norms": len(table.rows),
            "norms_name": table.name,
            "norms_differ": exam.norms != table.rows,
            "controls": table.controls,
            "sites": [row for entry in exam.recordings for row in self._rows(entry)],
            "missing": [
                [e.folder, e.title, e.provenance.file or e.path] for e in holding.missing(folder, exam)
            ],
            "report": (folder / REPORT).exists() and ("current" if (folder / INDEX).exists() else "earlier"),
            "enough": ENOUGH_MUPS,
            "source": msgspec.to_builtins(live.choice),
            "running": bool(live.status and live.status.state == "running"),
            "detail": without_flags(live.status.detail) if live.status else "",
            "taking_s": live.taking_since and time.monotonic() - live.taking_since,
            "take": live.take,
            "live_mups": sum(live.mups.values()),
            "live_sites": sum(map(bool, live.mups.values())),
            "working": bool(
                set(unfinished) & set(self._person) or (self._unlisted and not live.taking_since)
            ),
            "reports": str(self._version),
            "problems": [without_flags(problem) for problem in problems if problem],
        }
        self.view = unicode_within(view)

    def _rows(self, entry: Entry) -> list[dict[str, Any]]:
        """A recording has no site's number until the report has given it one."""
        named = {"name": entry.folder, "title": entry.title, "signal": entry.provenance.signal}
        own = [site for site in self._sites if site.recording == entry.folder]
        rows = [{**named, "number": site.number, "mups": site.mups} for site in own]
        return rows or [{**named, "number": None, "mups": None}]

    def _collect(self, at_once: bool = False) -> None:
        """Every finished record in the examination's folder is a site, also one that a crash cut short."""
        folder = self.path
        listed = {Path(entry.path).name for entry in self.exam.recordings}
        places = folder / RECORDS, folder / RECORDS / holding.PLAYED
        records = (path for place in places for path in place.glob("emgd-*.hea") if path.name not in listed)
        self._unlisted = sorted(records, key=lambda path: path.stem)
        if not self._unlisted or self.acquisition.taking_since:
            return
        if at_once or all(abs(time.time() - path.stat().st_mtime) > SETTLE_S for path in self._unlisted):
            exam = self.register.load(self.name)
            exam.recordings += [
                holding.own_record(folder, self.folder.recording(path, ReadOptions()))
                for path in self._unlisted
            ]
            self.register.save(self.name, exam)
            self._unlisted = []
            self._reports.ask(self.name, at_once=True)

    def _entry(self, name: str) -> tuple[Exam, Entry]:
        exam = self.register.load(self.name)
        if (entry := next((each for each in exam.recordings if unicode(each.folder) == name), None)) is None:
            raise EmgdError("That site has been removed already.")
        return exam, entry

    def _add_exam(self, exam: Exam) -> str:
        return self.register.add(replace(exam, norms=self._laboratory.rows, norms_name=self._laboratory.name))

    def _set_norms(self, table: Laboratory) -> None:
        save_state(self.folder.exams, table)
        self._laboratory = table
        self.apply_norms()

    def _changed(self, *names: str) -> None:
        self._person = self.register.of_person(self.register.person_of(self.name))
        self._version += 1
        for name in names:
            self._reports.ask(name)

    def _require_idle(self) -> None:
        if self.acquisition.taking_since:
            raise EmgdError("A site is being recorded. Stop it first.")

    def _resume(self) -> None:
        """Open the last examination, and its device. A file is not played again unasked."""
        problems = []
        for step in (self._load_norms, self._open_last):
            try:
                step()
            except TROUBLE as error:
                problems.append(str(error))
        if not self.name:
            self.open(self._add_exam(Exam()))
        self._problem = " ".join(problems)

    def _load_norms(self) -> None:
        if table := load_state(self.folder.exams, Laboratory):
            self._laboratory = table
        elif last := next((exam for exam in self.register.exams.values() if exam.norms), None):
            # Version 1 kept them in the examinations alone.
            self._laboratory = Laboratory(last.norms_name or f"those of {last.date}", last.norms)
            save_state(self.folder.exams, self._laboratory)

    def _open_last(self) -> None:
        if state := load_state(self.folder.exams, Resumption):
            for name in set(state.unfinished) & set(self.register.exams):
                self._reports.ask(name)
            self.open(state.exam)
            if state.source and state.source.device:
                self.connect(state.source)
