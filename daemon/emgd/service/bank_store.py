"""The file of `--bank`: what the daemon starts from, and whether it may keep its units there."""

import contextlib
import logging
from pathlib import Path

from emgd.errors import EmgdError
from emgd.storage import bank_file
from emgd.storage.atomic import check_writable
from emgd.storage.lock import one_writer
from emgd.storage.recorded_session import is_starting_bank

log = logging.getLogger(__name__)


class BankStore:
    def __init__(self, path: Path | None, stack: contextlib.ExitStack) -> None:
        """`stack` holds the lock that keeps a second daemon from saving to the same file."""
        self._given = path
        self.path = None if path is None or _belongs_to_results(path) else path  # where it is saved
        if self.path:
            stack.enter_context(one_writer(self.path))
            check_writable(self.path)
        elif path:
            log.info("%s", self._read_only)
        self.saved = bank_file.load(path) if path and (path.exists() or not self.path) else None

    @property
    def _read_only(self) -> str:
        return (
            f"{self._given} belongs to results or to a recording, so it is read and never written. "
            "To keep what is learnt, give --bank a copy."
        )

    def check_saved(self) -> None:
        if self._given is None:
            raise EmgdError("The daemon has no file for its bank. Start it with --bank FILE.")
        if self.path is None:
            raise EmgdError(self._read_only)


def _belongs_to_results(path: Path) -> bool:
    from emgd.storage.results import is_in_results

    return is_in_results(path) or is_starting_bank(path)
