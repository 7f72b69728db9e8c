"""An examination's folder. All else in it can be made again from exam.json, the recordings and the edits."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path

from emgd.errors import EmgdError
from emgd.storage.atomic import save_file
from emgd.storage.edits import EDITS
from emgd.storage.formats import Content, Format, encode_json
from emgd.storage.norms import Limit
from emgd.storage.provenance import Provenance
from emgd.storage.results import identity_of
from emgd_drivers.files import ReadOptions


def _version_2(content: Content) -> Content:
    """Version 2 holds its recordings. An entry of version 1 has no digest until its recording is adopted."""
    # The app, which gave the time as well, examined a person's muscles on the day that it says.
    day, by_app, _ = content.get("date", "").partition(" ")
    return content | {"visit": day if by_app else ""}


FORMAT = Format("emgd-exam", "an examination", "Restore it, or examine the recordings anew.", (_version_2,))
INDEX_FORMAT = Format("emgd-exam-index", "an examination's index", "Remove it, and make the report again.")
EXAM, INDEX = "exam.json", "sites.json"
MUPS, SPONTANEOUS, TURNS, SUMMARY = "mups.csv", "spontaneous.csv", "turns.csv", "summary.csv"
RECORDS, REMOVED = "recordings", "removed"

_COUNTS, _SIZES = ("0", "1+", "2+", "3+", "4+"), ("normal", "increased", "decreased")
GRADES = {  # what the examiner grades by eye and ear, on the usual scales
    "insertion": _SIZES,
    "fibrillations": _COUNTS,
    "fasciculations": _COUNTS,
    "duration": _SIZES,
    "amplitude": _SIZES,
    "polyphasia": _SIZES[:2],
    "recruitment": ("normal", "reduced", "early"),
}


@dataclass(frozen=True)
class Entry:
    """One recording of the examination."""

    path: str  # from the examination's folder
    folder: str  # of its decomposition, within the examination's
    options: ReadOptions = field(default_factory=ReadOptions)
    groups: tuple[str, ...] = ()
    digest: str = ""  # of its samples, once the examination holds it
    provenance: Provenance = field(default_factory=Provenance)

    def __post_init__(self) -> None:
        if not self.folder.strip(".") or Path(self.folder).name != self.folder:
            raise ValueError(f"{self.folder!r} is not a folder's name")

    @property
    def title(self) -> str:
        """Its one name, on screen and in the report. The app's own are known by their local time."""
        is_own = self.provenance.recorded and not self.provenance.file
        return self.provenance.recorded.partition(" ")[2] if is_own else self.folder


@dataclass
class Exam:
    muscle: str = ""
    subject: str = ""  # whatever the clinician knows the person by
    age: float | None = None
    date: str = ""  # on which this folder was made
    norms: list[Limit] = field(default_factory=list)  # a copy, so that the report can always be made again
    recordings: list[Entry] = field(default_factory=list)
    norms_name: str = ""
    recorded: str = ""  # the day, where the user corrects the recordings
    examiner: str = ""
    filters: str = ""
    grades: dict[str, str] = field(default_factory=dict)
    conclusion: str = ""
    person: str = ""  # the app's keys, which keep namesakes apart, and two visits on one day
    visit: str = ""

    @property
    def day(self) -> str:
        """The day of recording, where it is known."""
        days = (entry.provenance.recorded[:10] for entry in self.recordings)
        return self.recorded or min(filter(None, days), default="")

    def person_key(self, folder: Path) -> str:
        """Without the app's key a person is known by name, and without a name by nothing but the folder."""
        name = " ".join(self.subject.casefold().split())
        return self.person or (f"name {name}" if name else f"folder {folder.resolve()}")

    @property
    def visit_key(self) -> str:
        return self.visit or self.day or self.date[:10]


@dataclass(frozen=True)
class IndexedSite:
    number: int
    recording: str  # its entry's folder
    mups: int


@dataclass(frozen=True)
class Index:
    """What the report on disk holds."""

    inputs: str  # `inputs_of` at the time
    sites: tuple[IndexedSite, ...] = ()


def graded(grades: Mapping[str, str], changes: Mapping[str, str]) -> dict[str, str]:
    """Return the grades with these changes. An empty one takes a grade away."""
    for what, grade in changes.items():
        if what not in GRADES:
            raise EmgdError(f"{what!r} is not graded. Choose from {', '.join(GRADES)}.")
        if grade and grade not in GRADES[what]:
            raise EmgdError(f"{grade!r} is no grade of {what}. Choose from {', '.join(GRADES[what])}.")
    return {what: grade for what, grade in {**grades, **changes}.items() if grade}


def save_exam(folder: Path, exam: Exam) -> None:
    save_file(folder / EXAM, FORMAT.encode(exam))


def load_exam(folder: Path) -> Exam:
    path = folder / EXAM
    if not path.is_file():
        raise EmgdError(
            f"{folder} holds no examination. Name its recordings: emgd exam RECORDING... --out DIR"
        )
    return FORMAT.load(path, Exam)


def encode_index(index: Index) -> bytes:
    return INDEX_FORMAT.encode(index)


def load_index(folder: Path) -> Index | None:
    """There is none before the first report, or beside a report of version 1."""
    return INDEX_FORMAT.load(folder / INDEX, Index) if (folder / INDEX).exists() else None


def review_state(folder: Path) -> str:
    """Return what changes whenever a recording is decomposed anew, or its review is edited."""
    edits = (folder / EDITS).read_bytes() if (folder / EDITS).exists() else b""
    return identity_of(folder) + hashlib.sha256(edits).hexdigest()[:16]


def inputs_of(folder: Path, exam: Exam, states: list[str] | None = None) -> str:
    """Return a digest of all that the report rests on. `states` are the recordings' review states."""
    states = states or [review_state(folder / entry.folder) for entry in exam.recordings]
    said = {name: value for name, value in asdict(exam).items() if name not in ("person", "visit")}
    return hashlib.sha256(encode_json([said, states])).hexdigest()
