"""What a record starts from. The daemon sends it to the recorder's process, which stores it."""

from pathlib import Path
from typing import NamedTuple

from emgd.config import Config
from emgd.service.units import Snapshot
from emgd.storage.recorded_session import save_start


class Origin(NamedTuple):
    config: Config  # with the groups and the held units of that moment
    units: Snapshot

    def save_beside(self, header: Path) -> None:
        save_start(header, self.config, self.units.unpack() if self.units.banks else None)
