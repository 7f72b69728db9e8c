"""Learning beside a live stream of grids: the offline round, on a window of the latest activity."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from emgd_dsp.arrays import F32, Array, Bools, Read
from emgd_dsp.bank import Bank, Change
from emgd_dsp.errors import DataError
from emgd_dsp.grid.decomposer import PackedGrid
from emgd_dsp.grid.matchers import prepare
from emgd_dsp.grid.model import Model
from emgd_dsp.grid.pursuit import MATCHER
from emgd_dsp.grid.roster import bank_of, is_sound, left_out, load, publish
from emgd_dsp.grid.rows import BLOCK, Resampler, complete, judge_block, without_jolts
from emgd_dsp.grid.template import Template
from emgd_dsp.grid.threads import one_thread
from emgd_dsp.grid.tuning import TUNING
from emgd_dsp.learn.learner import HISTORY_S, Update
from emgd_dsp.settings import GRID_CONTACTS

FIRST_BLOCKS = 3  # of activity, before the first round
ROUNDS_AT_REST = 2
PATIENCE = 3  # rounds against a published unit before it is withdrawn
COMPANY = 3  # saved units that must fit, where other units fire too
SILENT_S = 2.0  # without a firing, and a unit rests


class Grid:
    """One group's window, model and public units."""

    def __init__(self, group: int, channels: Sequence[int], resampler: Resampler) -> None:
        self.group, self.channels, self._resampler = group, channels, resampler
        self.model, self.changes = Model(len(channels)), list[Change]()
        self.row: int | None = None  # the next to be read
        self.waited = 0  # blocks since the last round
        self.owed = 0  # rounds that the window is still worth, should no more activity come
        self.edited = False
        self.window: deque[tuple[F32, Bools]] = deque(maxlen=TUNING.live_blocks)  # with their bad contacts
        self.bad = np.zeros(len(channels), bool)  # in the newest block
        self._known = False  # that this is the muscle of the saved units
        self._lone: list[Template] = []  # saved units that fit, and give no firings until it is
        self._moved, self._announced = 0, list[Template]()

    def read_on(self, read: Read, now: int) -> bool:
        """Take in the blocks that have come. Rests are left out, so that no unit is forgotten in one."""
        resampler = self._resampler
        oldest = resampler.ready(now - round((HISTORY_S - 1) * resampler.rate_hz))
        self.row = start = max(self.row or 0, oldest)
        while (stop := self.row + BLOCK) <= resampler.ready(now):
            rows = resampler.rows(read(*resampler.span(self.row, stop), self.channels), self.row, stop)
            (self.bad, active), self.row = judge_block(rows), stop
            if active:
                self._moved += BLOCK * (len(self.window) == self.window.maxlen)
                self.window.append((rows, self.bad))
                self.owed = ROUNDS_AT_REST
            self.waited += 1
        return self.row > start

    def left_out(self) -> Bools:
        """A contact is taken back when the window holds nothing of its fault."""
        return np.asarray(np.any([self.bad, *(bad for _, bad in self.window)], axis=0))

    def learn(self, new_id: Callable[[], int], held: frozenset[int]) -> None:
        model = self.model
        rows = complete(np.concatenate([rows for rows, _ in self.window]), ~self.left_out())
        model.take(without_jolts(rows), self._moved)
        self._moved, self.waited, self.owed = 0, 0, self.owed - 1
        if len(self.window) <= TUNING.young_blocks:
            self._improve(new_id, held)
            model.match()
        self._improve(new_id, held)

    def _improve(self, new_id: Callable[[], int], held: frozenset[int]) -> None:
        model = self.model
        kept = held | {each.id for each in model.templates if each.pinned and each.id}
        sound = {each for each in model.templates if each.present and is_sound(each)}
        for each in model.templates:
            if each.id and each.present:
                # Before it is fitted anew, which would make it the template of any unit that is like it.
                if not each.proven and (each.z < TUNING.known_z or model.misfit(each) > TUNING.stranger):
                    self.withdraw(each)
                    each.proven = True
                if not each.proven and is_sound(each, 2):
                    each.proven = True
                    self._lone += [each] * (not self._known)
                each.strikes = 0 if is_sound(each, 3) else each.strikes + 1
                if each.strikes >= PATIENCE and each.id not in kept:
                    self.withdraw(each)
        if self._lone:
            self._recall(len(sound.difference(self._lone)))
        for each, heir in model.improve(TUNING.live_seeds, kept):
            self.withdraw(each, heir)
        for each in model.templates:
            if each in sound and not each.id and not each.banned and each.age >= TUNING.least_age:
                self.announce(each, new_id())

    def _recall(self, others: int) -> None:
        """Judge the first saved units that fit, beside which so many `others` are sound.

        Another muscle may have a unit or two that pass for saved ones. So a few must fit, or most that fire.
        """
        awaited = any(each.id and not each.proven for each in self.model.templates)
        most = len(self._lone) > others and self._lone[0].age > TUNING.least_age
        self._known = len(self._lone) >= COMPANY or most or not awaited
        if self._known:
            self._lone = []
        elif len(self.window) > TUNING.young_blocks:
            for each in self._lone:
                self.withdraw(each)

    def announce(self, each: Template, id_: int) -> None:
        publish(each, id_)
        each.proven, each.strikes, each.active = True, 0, True
        each.last_sample = round((self.row or 0) * self._resampler.step)
        self._announced.append(each)
        self.changes.append(Change("appeared", id_))

    def withdraw(self, each: Template, heir: Template | None = None) -> None:
        if each.id:
            self.changes.append(
                Change("merged", each.id, heir.id) if heir and heir.id else Change("dropped", each.id)
            )
        each.id = 0
        self._lone = [other for other in self._lone if other is not each]

    def note_rests(self, now: int) -> None:
        while self._announced:  # however long their round took, they could not fire before now
            self._announced.pop().last_sample = now
        for each in self.model.templates:
            if each.id and each.active != (now - each.last_sample < SILENT_S * self._resampler.rate_hz):
                each.active = not each.active
                self.changes.append(Change("returned" if each.active else "silent", each.id))

    def bank(self) -> Bank:
        return bank_of(self.model, self.model.templates, self.group, self._resampler)

    def packed(self) -> PackedGrid:
        model, nothing = self.model, np.zeros((0, 0), np.float32)
        units, filters, cross = np.zeros(0, MATCHER), nothing, nothing
        if model.templates:
            units, filters, cross, *_ = prepare(model.templates, model.taps, model.power, TUNING.seen)
            filters = np.ascontiguousarray(filters.reshape(len(filters), -1).T)
        rows = [(t.key, t.id * (t.proven and t not in self._lone), t.peak) for t in model.templates]
        keys, ids, peaks = np.array(rows, int).reshape(-1, 3).T
        return PackedGrid(self.group, keys, ids, peaks, model.used, units, filters, cross)


class GridLearner:
    """Finds and follows the units of every grid. It answers to the same calls as the needles' learner."""

    skipped_review_samples = 0

    def __init__(
        self,
        rate_hz: float,
        groups: Sequence[Sequence[int]],
        banks: Sequence[Bank] = (),
        next_id: int = 1,
        in_use: bool = False,
    ) -> None:
        self.next_id, self.shed, self.reviewing, self.held = next_id, 0, False, frozenset[int]()
        self._resampler = Resampler(rate_hz)
        self._groups = [Grid(g, channels, self._resampler) for g, channels in enumerate(groups)]
        self._grids = deque(grid for grid in self._groups if len(grid.channels) >= GRID_CONTACTS)
        for bank in banks:
            load(self._groups[bank.group].model, bank, in_use)

    def banks(self) -> list[Bank]:
        return [grid.bank() for grid in self._groups]

    def new_id(self) -> int:
        self.next_id += 1
        return self.next_id - 1

    def observe(self, mups: Array) -> None:
        latest = dict(mups[["unit", "sample"]].tolist())
        for grid in self._grids:
            for each in grid.model.templates:
                each.last_sample = latest.get(each.id, each.last_sample)

    @one_thread
    def step(self, read: Read, now: int) -> Update | None:
        """Attend to the next grid that has news, with the signal up to sample `now`."""
        for _ in range(len(self._grids)):
            self._grids.rotate(-1)
            grid = self._grids[-1]
            if not grid.read_on(read, now) and not grid.edited:
                continue
            # A round costs as much as its window is long, so the waits grow with that, and with the grids.
            wait = len(self._grids) * len(grid.window) * TUNING.live_wait
            stale = grid.bad & grid.model.used  # a contact in use has just gone bad
            due = (
                grid.owed > 0
                and grid.waited >= max(1, wait * (not stale.any()))
                and len(grid.window) >= FIRST_BLOCKS
            )
            grid.note_rests(now)
            if learning := due and self.shed < 2:
                grid.learn(self.new_id, self.held)
            changes, grid.changes = tuple(grid.changes), []
            packed, grid.edited = grid.packed() if learning or grid.edited else None, False
            bad = left_out(grid.left_out(), grid.channels, now - round(BLOCK * self._resampler.step), now)
            bank = grid.bank() if packed or changes else None
            return Update(grid.group, self.next_id, bank, packed, changes, sightings=bad)  # type: ignore[arg-type]
        return None

    def _find(self, id_: int) -> tuple[Grid, Template]:
        for grid in self._grids:
            for each in grid.model.templates:
                if id_ and each.id == id_:
                    return grid, each
        raise DataError(f"there is no unit {id_}; ask for the current units to see their ids")

    def relearn(self, group: int | None = None) -> None:
        """Forget the units of one group, or of all. Their ids are not used again."""
        for grid in self._grids if group is None else [self._groups[group]]:
            for each in grid.model.templates:
                grid.withdraw(each)
            grid.model.templates, grid.edited = [], True
            grid.window.clear()

    def hold(self, ids: Iterable[int]) -> None:
        """Keep these units, and no others, from being merged, split or dropped by the learner."""
        self.held = frozenset(ids)

    def merge(self, a: int, b: int) -> None:
        """Make two units one, under the older id."""
        (grid, older), (other_grid, younger) = self._find(min(a, b)), self._find(max(a, b))
        if a == b or grid is not other_grid:
            raise DataError(f"units {a} and {b} cannot be merged: name two different units of one group")
        grid.withdraw(younger, older)
        grid.model.templates.remove(younger)
        older.pinned = grid.edited = True

    def split(self, id_: int) -> None:
        """Cut a unit in two by shape. The larger part keeps the id."""
        grid, each = self._find(id_)
        if not (part := grid.model.split(each)):
            raise DataError(f"unit {id_} has too few recent firings to be split; let it fire for longer")
        grid.announce(part, self.new_id())
        grid.changes.insert(-1, Change("split", id_, part.id))
        each.pinned = part.pinned = grid.edited = True

    def drop(self, id_: int) -> None:
        """Stop publishing a unit. Its template stays, so that it is not found again."""
        grid, each = self._find(id_)
        grid.withdraw(each)
        each.banned = grid.edited = True
