"""What the app keeps beside the examinations: where it left off, and the laboratory's reference values."""

from pathlib import Path
from typing import TypeVar

import msgspec

from emgd.app.acquisition import Choice
from emgd.storage.atomic import save_file
from emgd.storage.formats import Content, Format
from emgd.storage.norms import Limit


class Resumption(msgspec.Struct):
    exam: str = ""
    source: Choice | None = None
    unfinished: list[str] = []  # the examinations whose reports are out of date


class Laboratory(msgspec.Struct):
    """The reference values that each new examination copies."""

    name: str = ""
    rows: list[Limit] = []
    controls: list[str] = []  # the examinations that the app last made some from


def _version_2(content: Content) -> Content:
    return content | {"unfinished": []}


FILES = {
    Resumption: (
        "app.json",
        Format("emgd-app", "the app's state", "Remove it: the examinations are not in it.", (_version_2,)),
    ),
    Laboratory: ("norms.json", Format("emgd-norms", "the app's reference values", "Choose them again.")),
}
Kept = TypeVar("Kept", Resumption, Laboratory)


def load_state(folder: Path, kind: type[Kept]) -> Kept | None:
    name, format_ = FILES[kind]
    return format_.load(folder / name, kind) if (folder / name).exists() else None


def save_state(folder: Path, state: Resumption | Laboratory) -> None:
    name, format_ = FILES[type(state)]
    save_file(folder / name, format_.encode(state))
