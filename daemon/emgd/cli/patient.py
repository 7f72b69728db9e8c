"""`emgd patient`"""

from pathlib import Path
from typing import Annotated

import typer

from emgd.errors import EmgdError


def patient(
    examinations: Annotated[
        list[Path],
        typer.Argument(metavar="EXAMINATION...", help="One person's muscles, of one visit or several."),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The report to write, such as patient.html.")],
) -> None:
    """Report on a whole person: every muscle, left against right, and the last visit against earlier ones."""
    from emgd.batch.pool import cores
    from emgd.exam.patient import patient_page, same_report
    from emgd.storage.atomic import save_file
    from emgd.text import printable

    page = patient_page(examinations, workers=cores())
    if out.exists() and not (out.is_file() and same_report(out.read_bytes(), page)):
        raise EmgdError(f"{out} exists, and is not the report on this person and visit. Choose another name.")
    save_file(out, page)
    print(printable(out))
