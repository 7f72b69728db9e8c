"""The daemon's own copy of what has been learnt, which outlasts any one learner process."""

import dataclasses
import pickle
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from emgd.errors import EmgdError
from emgd.events import Alarm, Unit
from emgd.service.messages import Groups, NewBank
from emgd.storage import bank_file
from emgd_dsp.bank import Bank


def pass_on_name(names: dict[int, str], gone: Unit) -> None:
    """A merged unit leaves its name to a nameless heir. A dropped one keeps it, since it may come back."""
    if gone.other and (name := names.pop(gone.unit, None)) and not names.get(gone.other):
        names[gone.other] = name


class Snapshot(NamedTuple):
    """The units at one moment. It is cheap to take and to send, since the banks stay pickled."""

    rest: bank_file.SavedBank
    banks: list[bytes]

    def unpack(self) -> bank_file.SavedBank:
        return dataclasses.replace(self.rest, banks=tuple(map(pickle.loads, self.banks)))


class Units:
    def __init__(
        self,
        publish: Callable[[Unit], None],
        saved: bank_file.SavedBank | None,
        held: Iterable[int] | None = None,
    ) -> None:
        """`held` takes the place of those that the saved bank holds."""
        self.held = frozenset((saved.held if saved else ()) if held is None else held)
        self.sites: dict[int, int] = {}  # where each group's needle is, once it has moved; groups from 1
        self.current: dict[int, Unit] = {}
        self.banks: dict[int, bytes] = {}  # by group, pickled
        self._misfits: set[int] = set()
        self._untold: set[int] = set()
        self.next_id = saved.next_id if saved else 1
        self.names: dict[int, str] = dict(saved.names) if saved else {}
        self._publish = publish
        self._to_repeat: list[int] = []

    def load(self, banks: Sequence[Bank], units: Sequence[Unit]) -> None:
        """Start from saved banks. Their units are announced now, before the first of their firings."""
        self.banks = {bank.group: pickle.dumps(bank) for bank in banks}
        for unit in units:
            self.announce(unit)

    def take(self, news: NewBank) -> None:
        self.next_id = news.next_id
        if news.bank is not None:
            self.banks[news.group] = news.bank
        (self._misfits.add if news.misfit else self._misfits.discard)(news.group)
        self._untold |= self._misfits
        for unit in news.units:
            self.announce(unit)

    def announce(self, unit: Unit) -> None:
        unit.name, unit.held = self.names.get(unit.unit), unit.unit in self.held
        if unit.gone:
            self.current.pop(unit.unit, None)
            pass_on_name(self.names, unit)
        else:
            if unit.change == "silent" and (before := self.current.get(unit.unit)):
                unit.shimmer = unit.shimmer or before.shimmer
                unit.best_shimmer = unit.best_shimmer or before.best_shimmer
            self.current[unit.unit] = unit
        self._publish(unit)

    def drop_all(self) -> None:
        """Forget what was learnt. The ids are not given out again."""
        for unit in list(self.current.values()):
            self.announce(Unit(unit.group, unit.unit, "dropped"))
        self.banks, self._misfits = {}, set()

    def require(self, *ids: int) -> None:
        for unit in ids:
            if unit not in self.current:
                raise EmgdError(f"There is no unit {unit}. The `units` request and `emgd watch` list them.")

    def rename(self, unit: int, name: str) -> None:
        self.names[unit] = name
        if not name:
            del self.names[unit]
        self.announce(replace(self.current[unit], change="renamed", other=None))

    def hold(self, units: Iterable[int]) -> None:
        before, self.held = self.held, frozenset(units)
        for unit in sorted((before ^ self.held) & self.current.keys()):
            self.announce(replace(self.current[unit], change="held", other=None))

    def require_free(self, ids: Iterable[int]) -> None:
        if held := self.held.intersection(ids):
            raise EmgdError(f"Unit {min(held)} is held, so it stays as it is. Release it first.")

    def lost(self, misfits: Collection[int]) -> Iterator[Alarm]:
        """An alarm for each held unit that cannot be relied on. `misfits` are groups, from 0."""
        for number in sorted(self.held):
            if not (unit := self.current.get(number)):
                cause, remedy = (
                    "is not among the daemon's units",
                    "Give --bank the file in which it was learnt",
                )
            elif unit.group - 1 in misfits or self.sites.get(unit.group, unit.site) != unit.site:
                cause, remedy = "no longer fits the signal", "Bring the electrode back to its place"
            else:
                continue
            message, group = f"The held unit {number} {cause}.", unit.group if unit else None
            yield Alarm(
                "unit_lost",
                True,
                message,
                f"{remedy}, or hold another unit.",
                "critical",
                None,
                group,
                number,
            )

    def listing(self) -> list[Unit]:
        return [
            replace(unit, change="current", other=None, shimmer=None, best_shimmer=None)
            for _, unit in sorted(self.current.items())
        ]

    def repeat_all(self) -> None:
        self._to_repeat = sorted(self.current, reverse=True)

    def repeat_one(self) -> bool:
        """Return whether there was one to repeat."""
        if not self._to_repeat:
            return False
        if unit := self.current.get(self._to_repeat.pop()):
            self._publish(replace(unit, change="current", other=None))
        return True

    def snapshot(self, rate_hz: float, groups: Groups) -> Snapshot:
        banks = [self.banks[group] for group in sorted(self.banks)]
        return Snapshot(
            bank_file.SavedBank(
                rate_hz, groups, self.next_id, (), dict(self.names), tuple(sorted(self.held))
            ),
            banks,
        )

    def take_misfits(self) -> set[int]:
        """The groups whose units have not fitted since the last call, for however short a time."""
        groups, self._untold = self._untold | self._misfits, set()
        return groups
