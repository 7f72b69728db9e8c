"""The examinations in the app's folder, by person and by visit."""

import datetime
import itertools
import secrets
import shutil
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

from emgd.app.folder import Folder
from emgd.errors import EmgdError
from emgd.exam.muscles import other_side
from emgd.storage.exam_file import EXAM, Exam, load_exam, save_exam
from emgd.storage.sheet import words
from emgd_drivers.errors import SourceError

Step = Literal["side", "muscle", "visit", "person"]

MAX_SHOWN = 100  # examinations or people; a search finds the others
VISIT = datetime.timedelta(hours=12)  # a muscle that is examined later belongs to another visit
YEAR = datetime.timedelta(days=365.25)


class Register:
    def __init__(self, folder: Folder) -> None:
        self._folder, self._used = folder, set[str]()
        self.exams: dict[str, Exam] = {}  # by name, the newest first
        self.refresh()

    def refresh(self, keep: str = "") -> None:
        exams = {}
        for path in sorted(
            self._folder.exams.glob(f"*/{EXAM}"), key=lambda path: path.parent.name, reverse=True
        ):
            with suppress(EmgdError, SourceError):
                exams[path.parent.name] = load_exam(self._folder.inside(path.parent))
        self.exams = exams | {name: self.exams[name] for name in {keep} & self.exams.keys() - exams.keys()}

    def load(self, name: str) -> Exam:
        """Read it anew, since `emgd exam` may have changed it."""
        self.exams[name] = load_exam(self._folder.exam(name))
        return self.exams[name]

    def save(self, name: str, exam: Exam) -> None:
        save_exam(self._folder.inside(self._folder.exams / name), exam)
        self.exams[name] = exam

    def add(self, exam: Exam) -> str:
        now = datetime.datetime.now()
        stamp = f"{now:%Y-%m-%d-%H%M%S}"
        names = itertools.chain([stamp], (f"{stamp}_{number}" for number in itertools.count(2)))
        # A deleted one's name is not given again, or a stale page would reach the new one.
        name = next(
            name for name in names if name not in self._used and not (self._folder.exams / name).exists()
        )
        self._used.add(name)
        person, visit = exam.person or secrets.token_hex(8), exam.visit or name
        self.save(name, replace(exam, date=f"{now:%Y-%m-%d %H:%M}", person=person, visit=visit))
        self.exams = {name: self.exams[name], **self.exams}
        return name

    def following(self, name: str, step: Step) -> Exam:
        """Return the examination that follows one, with what still holds filled in."""
        last = self.exams[name]
        exam = Exam(examiner=last.examiner, filters=last.filters)
        if step == "person":
            return exam
        since = VISIT
        with suppress(ValueError):
            since = datetime.datetime.now() - datetime.datetime.fromisoformat(last.date)
        exam.person, exam.subject = self.person_of(name), last.subject
        exam.age = None if last.age is None else last.age + max(0, round(since / YEAR))
        exam.muscle = other_side(last.muscle) if step == "side" else ""
        if step != "visit" and since < VISIT:
            exam.visit, exam.recorded, exam.conclusion = last.visit_key, last.recorded, last.conclusion
        return exam

    def person_of(self, name: str) -> str:
        return self.exams[name].person_key(self._folder.exams / name)

    def of_person(self, person: str) -> list[str]:
        return [name for name in self.exams if self.person_of(name) == person]

    def of_visit(self, name: str) -> list[str]:
        visit = self.exams[name].visit_key
        return [
            other for other in self.of_person(self.person_of(name)) if self.exams[other].visit_key == visit
        ]

    def delete(self, name: str) -> None:
        folder = self._folder.exams / name
        if folder.is_symlink() or folder.resolve().parent != self._folder.exams:
            raise EmgdError(f"{name} lies outside {self._folder.exams}, so the app does not delete it.")
        # exam.json goes last, so that a deletion which fails can be seen and tried again.
        for path in [path for path in folder.iterdir() if path.name != EXAM]:
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
        shutil.rmtree(folder)
        self.exams = {other: exam for other, exam in self.exams.items() if other != name}

    def drop_if_blank(self, name: str) -> None:
        """One that was begun by mistake, and says nothing that no other does, leaves no trace."""
        exam, folder = self.exams.get(name), self._folder.exams / name
        if exam is None or exam.muscle or exam.grades or exam.recordings:
            return
        is_said = (exam.conclusion and len(self.of_visit(name)) < 2) or (
            (exam.subject or exam.age is not None) and len(self.of_person(self.person_of(name))) < 2
        )
        if not is_said and [path.name for path in folder.rglob("*") if not path.is_dir()] == [EXAM]:
            self.delete(name)

    def titles(self, own: list[str]) -> list[tuple[str, str]]:
        """Return the name and title of the open person's examinations, and of the newest others."""
        exams = (
            (name, self.exams[name])
            for name in dict.fromkeys([*own, *itertools.islice(self.exams, MAX_SHOWN)])
        )
        return [(name, " · ".join(filter(None, (e.muscle, e.subject, e.date)))) for name, e in exams]

    def people(self, sought: str) -> list[dict[str, Any]]:
        """Return those in whose names, muscles or dates each word that is sought is found."""
        everyone: dict[str, list[str]] = {}
        for name in self.exams:
            everyone.setdefault(self.person_of(name), []).append(name)
        found = []
        for names in everyone.values():
            exams = [self.exams[name] for name in names]
            days = sorted({exam.day or exam.date[:10] for exam in exams})
            muscles = list(dict.fromkeys(exam.muscle for exam in exams if exam.muscle))
            text = " ".join([exams[0].subject, *days, *muscles]).casefold()
            is_blank = not (exams[0].subject or any(exam.recordings for exam in exams))
            if not is_blank and all(word in text for word in words(sought)):
                facts = {"subject": exams[0].subject, "age": exams[0].age, "days": days, "muscles": muscles}
                found.append({"exams": names, **facts})
        return found[:MAX_SHOWN]
