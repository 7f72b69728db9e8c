"""Where a grid's contacts lie. Only pictures and exports need that: the separation does not."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from emgd_dsp.errors import DataError

# OT Bioelettronica's code for a grid: its spacing in mm, rows and columns.
CODE = re.compile(r"(GR|HD)(\d\d)MM(\d\d)(\d\d)", re.IGNORECASE)
PLAIN = re.compile(r"(\d{1,2})x(\d{1,2})(?::(\d{1,3}(?:\.\d+)?))?", re.IGNORECASE)


class Layout(NamedTuple):
    places: list[tuple[int, int]]  # each channel's row and column, from 0
    name: str = ""  # empty where it is only assumed
    spacing_mm: float = 0.0


def usual_shape(contacts: int) -> tuple[int, int]:
    """Its rows, which lie along the fibres, and its columns. The usual grid of 64 lacks its first corner."""
    return (13, 5) if contacts == 64 else (8, -(-contacts // 8))


def contact_of(label: str) -> tuple[str, int] | None:
    """The grid's code and the contact's number, in a label such as "IN 1 - GR08MM1305 (7)"."""
    found = re.search(rf"({CODE.pattern}).*\((\d{{1,4}})\)$", label)
    return (found[1], int(found[6])) if found else None


def named_layout(name: str, contacts: int) -> Layout:
    """The layout that a user names, which must have so many contacts."""
    layout = _parsed(name.strip())
    if len(layout.places) - contacts not in (0, 1):
        raise DataError(
            f"The layout {name} has {len(layout.places)} contacts, and a grid here has {contacts}. "
            "Correct --layout or --group."
        )
    return layout._replace(places=layout.places[-contacts:])


def layout_of(labels: Sequence[str], name: str = "") -> Layout:
    """The layout that is named, or that a grid's labels name, or else the usual one."""
    if name:
        return named_layout(name, len(labels))
    found = list(filter(None, map(contact_of, labels)))
    if len(codes := {code for code, _ in found}) == 1:
        layout, numbers = _parsed(codes.pop()), [number for _, number in found]
        places = dict(enumerate(layout.places, 1))
        if len(places.keys() & numbers) == len(labels):
            return layout._replace(places=[places[number] for number in numbers])
    rows, columns = usual_shape(len(labels))
    return Layout(_places(rows, columns)[: len(labels)])


def _parsed(name: str) -> Layout:
    if code := CODE.fullmatch(name):
        rows, columns = int(code[3]), int(code[4])
        return Layout(_places(rows, columns, code[1].upper() == "GR" and rows == 13), name, float(code[2]))
    if plain := PLAIN.fullmatch(name):
        return Layout(_places(int(plain[1]), int(plain[2])), name, float(plain[3] or 0))
    raise DataError(
        f"{name!r} is no layout. Give the grid's code, such as GR08MM1305, or its rows, columns and "
        "spacing in mm, such as 8x4:10."
    )


def _places(rows: int, columns: int, winding: bool = False) -> list[tuple[int, int]]:
    """Contacts count down each column, or if `winding` down one and up the next."""
    places = [
        (rows - 1 - row if winding and column % 2 else row, column)
        for column in range(columns)
        for row in range(rows)
    ]
    return places[(rows, columns) == (13, 5) :]
