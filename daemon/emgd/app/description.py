"""What the clinician types about an examination. A request holds only the fields that were changed."""

import datetime
from dataclasses import replace
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, UnsetType

from emgd.app.register import Register
from emgd.errors import EmgdError
from emgd.storage.exam_file import graded

Line = Annotated[str, msgspec.Meta(max_length=120)]
MAX_AGE = 130
OF_THE_VISIT = ("age", "examiner", "filters", "recorded", "conclusion")
FIELDS = ("muscle", "subject", "grades", *OF_THE_VISIT)


class Description(msgspec.Struct):
    muscle: Line | UnsetType = UNSET
    subject: Line | UnsetType = UNSET
    age: float | UnsetType | None = UNSET
    examiner: Line | UnsetType = UNSET
    filters: Line | UnsetType = UNSET
    recorded: Line | UnsetType = UNSET
    conclusion: Annotated[str, msgspec.Meta(max_length=2000)] | UnsetType = UNSET
    grades: dict[str, str] = {}


def describe(register: Register, name: str, said: Description) -> list[str]:
    """Save each field in all the examinations that it holds for. Return those that changed."""
    fields = msgspec.structs.asdict(said)
    given = {key: v.strip() if isinstance(v, str) else v for key, v in fields.items() if v is not UNSET}
    given["grades"] = graded(register.load(name).grades, said.grades)
    if isinstance(said.age, float) and not 0 <= said.age <= MAX_AGE:
        raise EmgdError(f"An age of {said.age:g} is not saved. Give it in years, from 0 to {MAX_AGE}.")
    try:
        given |= {"recorded": str(datetime.date.fromisoformat(day))} if (day := given.get("recorded")) else {}
    except ValueError:
        raise EmgdError("The date is not saved. Give it as YYYY-MM-DD.") from None
    person, visit, changed = register.person_of(name), register.of_visit(name), []
    for other in register.of_person(person):
        shared = FIELDS if other == name else ("subject", *OF_THE_VISIT) if other in visit else ("subject",)
        exam = register.load(other)
        own: dict[str, Any] = {key: value for key, value in given.items() if key in shared}
        if (described := replace(exam, **own)) != exam:
            # An examination without the keys goes by its name and day, which may just have changed.
            register.save(other, replace(described, person=person, visit=exam.visit_key))
            changed.append(other)
    return changed
