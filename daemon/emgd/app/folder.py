"""The one folder that the app may reach."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from emgd.errors import EmgdError
from emgd.storage.exam_file import load_exam
from emgd_drivers.errors import SourceError
from emgd_drivers.files import ReadOptions, files_of

EXAMS = "emgd-exams"
MAX_LISTED = 1_000


class Folder:
    def __init__(self, root: Path) -> None:
        if not root.is_dir():
            raise EmgdError(f"{root} is not a folder. Make it, or name the one that holds your recordings.")
        self.root = root.resolve()
        self.exams = self.inside(EXAMS)

    def inside(self, path: str | Path) -> Path:
        """Return a path from the root, with links followed. Refuse one that leads out of it."""
        try:
            found = (self.root / path).resolve()
        except (OSError, ValueError, RuntimeError):
            found = None
        if found is None or not found.is_relative_to(self.root):
            raise EmgdError(f"{path} lies outside the app's folder. Copy it into {self.root}.")
        return found

    def recording(self, path: str | Path, options: ReadOptions) -> Path:
        """A header may name files of its own, which must be inside too."""
        found = self.inside(path)
        for file in files_of(found, options):
            self.inside(file)
        return found

    def listing(self, path: str) -> list[dict[str, Any]]:
        """Return what a folder holds that may be chosen, folders first."""
        try:
            found = [each for each in self.inside(path).iterdir() if not each.name.startswith(".")]
        except OSError as error:
            raise EmgdError(f"{path} cannot be listed: {error.strerror}.") from None
        headers = {each.stem for each in found if each.suffix == ".hea"}
        shown = [
            each
            for each in found
            if each.name.isprintable()
            and self._holds(each)
            and not (each.stem in headers and each.suffix in (".dat", ".bin"))
        ]
        shown.sort(key=lambda each: (not each.is_dir(), each.name.casefold()))
        return [{"name": each.name, "folder": each.is_dir()} for each in shown[:MAX_LISTED]]

    def exam(self, name: str, to_measure: bool = False) -> Path:
        """Return an examination's folder, of which no part may lead out.

        A recording that it does not hold yet may lie anywhere, as long as it is not read.
        """
        folder = self.inside(self.exams / name)
        for entry in load_exam(folder).recordings:
            self.inside(folder / entry.folder)
            if entry.digest or to_measure:
                with suppress(SourceError):  # it is missing or damaged, which the page says
                    self.recording(folder / entry.path, entry.options)
        return folder

    def _holds(self, path: Path) -> bool:
        try:
            return bool(self.inside(path))
        except EmgdError:
            return False
