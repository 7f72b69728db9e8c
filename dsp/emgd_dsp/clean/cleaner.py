"""The cleaning stage: blocks of raw samples in, the same samples without interference out."""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from emgd_dsp.arrays import F32, Array, Ints
from emgd_dsp.clean.edges import new_edges, note_levels, remove_edges, rewind_edges
from emgd_dsp.clean.periodic import FOLLOWERS, PERIODIC, remove_periodic, start_follower
from emgd_dsp.clean.scout import LOOK_S, Suspect, scout
from emgd_dsp.jit import hot
from emgd_dsp.records import Removed

TURN_S = 0.05  # at these steps of the signal's time one channel is scouted, and the last suspect is followed
MIN_TURNS = 4  # between two looks at one channel
LOUD = 1.0  # noise variances that a follower explains, from which what it had let through was ruined
MAX_GAP_S = 0.5  # over which a phase is carried on


@hot
def clean_block(
    first: int,
    out: F32,
    order: Ints,
    ends: Ints,
    rate_hz: float,
    edges: Array,
    tails: Array,
    periodic: Array,
    history: F32,
    flat: Ints,
    flats: Ints,
) -> None:
    """Clean (samples, channels) in place. `order` has the channels group by group, up to `ends`."""
    length, start = len(out), 0
    at = first % history.shape[1]
    for end in ends:
        for i in range(length):
            flat[i] = 0
        for row in range(start, end):
            x, channel = history[row, at : at + length], np.uint64(order[row])
            for i in range(length):
                x[i] = out[i, channel]
            # A follower needs the same shape in every period, and edges may be seen in only some.
            remove_periodic(periodic[row], x, rate_hz)
            remove_edges(edges[row], tails[row], first, x, flat, rate_hz)
            for i in range(length):
                out[i, channel] = x[i]
        # A sample lost on one contact is lost to its whole group, which one dead contact must not silence.
        for i in range(length):
            if flat[i] == end - start:
                for row in range(start, end):
                    out[i, order[row]] = np.nan
                    flats[row] += 1
        start = end


class Cleaner:
    """Cleans a stream as it arrives, with no delay. A signal without interference comes out as it went in.

    What it returns does not depend on how the stream is cut into blocks.
    """

    def __init__(self, rate_hz: float, groups: Sequence[Sequence[int]]) -> None:
        self._rate_hz, self._order = (
            float(rate_hz),
            np.array([c for group in groups for c in group], np.int64),
        )
        self._turn, count = round(TURN_S * rate_hz), len(self._order)
        self._edges, tails = new_edges(count, rate_hz)
        self._periodic, self._flats = np.zeros(count, PERIODIC), np.zeros(count, np.int64)
        self._look = 1 + 2 ** round(np.log2(LOOK_S * rate_hz))  # so that it transforms quickly
        # The scout reads all but the turn that is being written.
        self._history = np.full((count, (self._look // self._turn + 2) * self._turn), np.nan, np.float32)
        self._state = (
            *(self._order, np.cumsum([len(group) for group in groups]), self._rate_hz),
            *(self._edges, tails, self._periodic, self._history),
            *(np.zeros(self._turn, np.int64), self._flats),
        )
        self._next: int | None = None
        self._since = 0  # the history has no sample from before this one
        self._unscouted: int | None = None  # the turn whose look is still to be taken
        self._suspect: tuple[int, Suspect] | None = None
        self._late: deque[tuple[int, int, int]] = deque(maxlen=FOLLOWERS * count)
        self._unsettled = np.zeros((count, FOLLOWERS), np.bool_)  # followers that may yet turn out loud
        self._told = np.zeros((count, 4), np.int64)

    def process(self, first: int, samples: F32) -> F32:
        """Return these (samples, channels) cleaned, and NaN where ruined. A jump in `first` is a gap."""
        if first != self._next:
            self._skip_to(first, samples.shape[1])
        out, done = np.array(samples, np.float32, order="C"), 0
        while done < len(out):
            room = self._turn - (first + done) % self._turn
            piece = out[done : done + room]
            clean_block(first + done, piece, *self._state)
            done += len(piece)
            if len(piece) == room:
                self._end_turn((first + done) // self._turn)
        self._next = first + done
        return out

    def rewind(self) -> None:
        """Start the same signal again at sample 0, knowing its pulses."""
        rewind_edges(self._edges)
        self._next = None

    def scout(self) -> None:
        """Do the slow part of the work, if any is due. `process` does it otherwise, with the same result."""
        if self._unscouted is None:
            return
        turn, self._unscouted = self._unscouted, None
        row, stop = turn % max(MIN_TURNS, len(self._order)), turn * self._turn
        if row >= len(self._order) or stop - self._look < self._since:
            return
        followers = self._periodic["followers"][row]
        # What one on probation is about to take out would be found again.
        if not (followers["alive"] & (~followers["subtracting"] | (followers["age"] < self._look))).any():
            history, at = self._history[row], stop % self._history.shape[1]
            samples = np.concatenate([history[at:], history[:at]])[-self._look :]
            suspect = scout(samples, self._rate_hz)
            self._suspect = (row, suspect) if suspect else None

    def take_late(self) -> Iterator[tuple[int, int, int]]:
        """Yield the (start, stop, channel) in which loud interference passed before it was followed.

        Nothing should be learnt from them.
        """
        while self._late:
            yield self._late.popleft()

    def removed(self) -> list[Removed]:
        """What is being subtracted, and what was taken out or lost since the last call."""
        edges, found = self._edges, []
        totals = np.column_stack([edges["pulses"], edges["jumps"], edges["ruined"], self._flats])
        news, self._told = totals - self._told, totals
        for row in np.flatnonzero(news.any(1) | self._periodic["busy"]).tolist():
            channel, (pulses, jumps, ruined, flat) = int(self._order[row]), news[row].tolist()
            followers = self._periodic["followers"][row]
            for bins, step, power in followers[["bins", "step", "power"]][followers["subtracting"]].tolist():
                found.append(Removed(channel, "hum" if bins else "tone", step * self._rate_hz, power**0.5))
            size = float(np.abs(edges["size"][row]))
            if pulses:
                rate_hz = self._rate_hz / float(edges["period"][row])
                found.append(Removed(channel, "pulses", rate_hz, size, ruined / self._rate_hz))
            elif jumps or ruined:
                found.append(Removed(channel, "jumps", 0.0, size, ruined / self._rate_hz))
            if flat:
                found.append(Removed(channel, "flat", 0.0, 0.0, flat / self._rate_hz))
        return found

    def _end_turn(self, turn: int) -> None:
        self.scout()
        note_levels(self._edges, TURN_S)
        if self._unsettled.any():
            followers, now = self._periodic["followers"], turn * self._turn
            # A smooth hum has little slope, so it also counts if it is larger than all that is left.
            left = self._history[:, (now - self._turn) % self._history.shape[1] :][:, : self._turn].var(1)
            large = (followers["benefit"] > LOUD) | (followers["power"] > left[:, None])
            loud = self._unsettled & followers["subtracting"] & large
            unseen = self._look + (1 + max(MIN_TURNS, len(self._order))) * self._turn
            for row, k in np.argwhere(loud).tolist():
                self._late.append((now - int(followers["age"][row, k]) - unseen, now, int(self._order[row])))
            self._unsettled &= ~loud & followers["alive"] & (followers["age"] < 2 * self._look)
        if self._suspect:
            row, suspect = self._suspect
            self._unsettled[row] |= ~self._periodic["followers"]["alive"][row]
            start_follower(self._periodic[row], *suspect)
        self._suspect, self._unscouted = None, turn

    def _skip_to(self, first: int, channels: int) -> None:
        if self._next is not None and 0 < first - self._next <= MAX_GAP_S * self._rate_hz:
            self.process(self._next, np.full((first - self._next, channels), np.nan, np.float32))
            return
        self._periodic[:], self._edges["previous"] = np.zeros((), PERIODIC), np.nan
        self._since, self._unscouted, self._suspect = first, None, None


def warm_up() -> None:
    """Compile the kernels, or load them from the cache."""
    Cleaner(10_000.0, [[0]]).process(0, np.zeros((1, 1), np.float32))
