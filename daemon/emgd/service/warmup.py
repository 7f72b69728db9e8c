"""Loads or compiles the hot path's kernels, on a thread that has ended before the device is opened."""

import logging
import threading

from emgd.events import Unit
from emgd.storage.bank_file import SavedBank

log = logging.getLogger(__name__)


class WarmUp(threading.Thread):
    """The main thread meanwhile sends `status` and answers requests."""

    def __init__(self, saved: SavedBank | None) -> None:
        super().__init__(name="warm-up", daemon=True)
        self.compiling = False
        self.learner_tried = threading.Event()
        self._units: list[Unit] = []
        self._saved = saved
        self._error: Exception | None = None

    def run(self) -> None:
        try:
            self._work()
        except Exception as error:
            self._error = error

    def saved_units(self) -> list[Unit]:
        """Return the saved units as events, or raise what went wrong."""
        if self._error is not None:
            raise self._error
        return self._units

    def _work(self) -> None:
        from emgd_dsp.warm import COMPILING, is_compiled

        if not is_compiled():
            self.compiling = True
            log.info(COMPILING)
            # The learner compiles them all into the cache; doing it here as well would only slow it.
            self.learner_tried.wait()

        from emgd_dsp.clean import cleaner
        from emgd_dsp.grid import decomposer as grid
        from emgd_dsp.live.decomposer import warm_up

        warm_up()
        grid.warm_up()
        cleaner.warm_up()
        if saved := self._saved:
            from emgd.service.describe import saved_units

            banks = saved.banks_for(saved.rate_hz, saved.groups)
            self._units = [unit for bank in banks for unit in saved_units(bank, saved.groups[bank.group])]
