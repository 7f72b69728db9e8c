"""`emgd norms`"""

from pathlib import Path
from typing import Annotated

import typer


def norms(
    examinations: Annotated[
        list[Path],
        typer.Argument(
            metavar="EXAMINATION...", help="Folders of healthy muscles, from `emgd exam` or the app."
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The table to write, for `emgd exam --norms`.")],
) -> None:
    """Make reference values from a laboratory's own healthy examinations."""
    from emgd.batch.pool import cores
    from emgd.batch.runner import say
    from emgd.exam.controls import make_norms
    from emgd.exam.reference import scope_of
    from emgd.storage.norms import check_norms_replaceable, write_norms
    from emgd.text import printable

    check_norms_replaceable(out)
    rows, remarks = make_norms(examinations, cores())
    write_norms(out, rows)
    for remark in remarks:
        say(remark)
    for scope, people in {scope_of(row): row.people for row in reversed(rows)}.items():
        print(printable(f"{out}: {scope}: {people} people"))
