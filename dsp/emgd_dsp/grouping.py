"""Which channels see the same units, judged by the spikes that they share. Nothing is decomposed.

Two channels share spikes if their cross-correlogram has a peak near lag 0 that stands above all of its
flanks. Hum, a dimmer or a stimulator repeats that peak in the flanks, and a common effort raises them.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.sparse.csgraph import connected_components

from emgd_dsp.arrays import F32, F64, Array, Ints, Read, Spread
from emgd_dsp.electrodes import skin_under

Groups = tuple[tuple[int, ...], ...]

PIECE_S = 1.0  # looked at as one
MAX_PIECES = 24  # of a recording, spread over it
RATE_HZ = 4_000  # of the envelope, and so of the correlograms
BAND_HZ = (400, 4_000)  # lower frequencies carry from one needle to the next
LINE_BINS = 40  # a spectral line is cut down to LINE_HEIGHT times the median of so many bins
LINE_HEIGHT = 3.0
THRESHOLD = 3.5  # medians of the envelope, which Gaussian noise passes about once a second
BLOCK = 400  # bins that have one median
EDGE, GAP = 40, 4  # in bins: left out at each end of a piece, and the least between two spikes
MIN_SPIKES, MAX_SPIKES = 5, 100  # a piece: fewer may be a heart or a cable, and only the largest are kept
NEAR, FLANK, FAR = 9, 16, 220  # lags in bins: delays between contacts, and the flanks' start and end
MIN_DEVIATIONS = 4.0  # of a Poisson count, by which the peak stands above the flanks
# Of the quieter channel's spikes. Neighbouring contacts share 0.3 to 0.8, and a phone's bursts leave 0.15.
MIN_SHARE = 0.2
MIN_ARRAY_SHARE = 0.05  # enough to join channels that are a group already
ENOUGH_SPIKES = 50  # on a channel, for it to have shown whom it shares them with
PERIODIC_SHARE = 0.3  # of the spikes in a flank: interference then hides most of the units' spikes
# Pieces with spikes before a stream's groups are fixed: usually, if a channel is quiet, under interference.
MIN_PIECES, QUIET_PIECES, PERIODIC_PIECES = 2, 4, 10
WATCH_PIECES, MEMORY = 3, 0.9  # from then on, one piece in so many is looked at, and the older ones fade
WATCHED = 8  # channels a piece at the most, on average
HELD_PIECES = 10  # of a stream that are still to be had when its groups are fixed


class Sharing:
    """Gathers the evidence, a piece at a time. Each piece scales what came before it by `memory`."""

    def __init__(self, rate_hz: float, channels: int, memory: float = 1.0) -> None:
        self.piece = round(PIECE_S * rate_hz)  # samples
        self._rate_hz, self._channels, self.memory = rate_hz, channels, memory
        self._spikes = np.zeros(channels)
        self._pairs = np.zeros((channels, channels, FAR + 1))  # by the earlier channel, the later, and lag
        self._active_pieces, self._weight = 0, 0.0  # those with spikes: all, and as remembered
        self.end = 0  # one past the last sample looked at

    @property
    def settled(self) -> bool:
        """Whether a stream has shown enough for its groups to be fixed."""
        if self._active_pieces < MIN_PIECES or len(self.groups()) == 1:
            return self._active_pieces >= MIN_PIECES
        flanks = self._peaks_and_flanks()[1][~np.eye(self._channels, dtype=bool)]
        if flanks.max() > PERIODIC_SHARE * self._spikes.max():
            return self._active_pieces >= PERIODIC_PIECES
        return bool(self._spikes.min() >= ENOUGH_SPIKES) or self._active_pieces >= QUIET_PIECES

    @property
    def first_sample(self) -> int:
        """From where a settled stream is decomposed. It starts as one group, and again if it is several."""
        return max(0, self.end - self.piece * (HELD_PIECES if len(self.groups()) == 1 else 1))

    def add(self, start: int, samples: F32) -> None:
        """Take (samples, channels) of about PIECE_S, NaN where lost."""
        self.count(start + len(samples), *find_spikes(samples, self._rate_hz))

    def count(self, end: int, times: Ints, channels: Ints) -> None:
        """Take the spikes of the piece that ends there."""
        self.end = end
        if not len(times):
            return
        followers = times.searchsorted(times + FAR, "right") - np.arange(1, len(times) + 1)
        first = np.repeat(np.arange(len(times)), followers)
        second = first + 1 + np.arange(len(first)) - np.repeat(np.cumsum(followers) - followers, followers)
        cells = (
            (channels[first] * self._channels + channels[second]) * (FAR + 1) + times[second] - times[first]
        )
        self._pairs *= self.memory
        self._pairs += np.bincount(cells, minlength=self._pairs.size).reshape(self._pairs.shape)
        self._spikes = self.memory * self._spikes + np.bincount(channels, minlength=self._channels)
        self._active_pieces, self._weight = self._active_pieces + 1, self.memory * self._weight + 1

    def _peaks_and_flanks(self) -> tuple[F64, F64]:
        after, before = self._pairs, self._pairs.swapaxes(0, 1)
        both = np.concatenate([before[..., :0:-1], after[..., :1] + before[..., :1], after[..., 1:]], axis=2)
        counts, lags = 3 * uniform_filter1d(both, 3), np.abs(np.arange(-FAR, FAR + 1))
        return counts[..., lags <= NEAR].max(2), counts[..., lags >= FLANK].max(2)

    def shares(self) -> F64:
        """For each two channels, the share of the quieter one's spikes that both have; 0 if in doubt."""
        peaks, flanks = self._peaks_and_flanks()
        excess = peaks - flanks
        sure = excess > MIN_DEVIATIONS * np.sqrt(np.abs(flanks) + 2)
        shares: F64 = sure * excess / np.maximum(np.minimum.outer(self._spikes, self._spikes), 1)
        return shares

    def groups(self) -> Groups:
        """Join the channels that share spikes. One with too few to tell joins the array beside it."""
        shares = self.shares()
        np.fill_diagonal(shares, 0)
        in_array = shares.max(1) >= MIN_SHARE
        labels = connected_components(in_array[:, None] & (shares >= MIN_ARRAY_SHARE), directed=False)[1]
        alone = np.bincount(labels)[labels] == 1
        quiet = alone & (self._spikes < ENOUGH_SPIKES * max(1, self._weight / QUIET_PIECES))
        if len(others := np.flatnonzero(~quiet)):
            for channel in np.flatnonzero(quiet):
                place = others.searchsorted(channel)
                beside = [other for other in others[max(0, place - 1) : place + 1] if not alone[other]]
                if beside:
                    labels[channel] = labels[min(beside, key=lambda other: abs(other - channel))]
        return _groups_of(labels)

    def doubling(self, groups: Sequence[Sequence[int]]) -> Groups:
        """Return the groups that should replace these, or nothing if no two of these share their units."""
        labels = np.zeros(self._channels, int)
        for label, group in enumerate(groups):
            labels[list(group)] = label
        together = labels[:, None] == labels
        if not (self.shares()[~together] >= MIN_SHARE).any():
            return ()
        for group in self.groups():
            together[group[0], list(group)] = True
        return _groups_of(connected_components(together, directed=False)[1])


class Watch:
    """Follows a stream. It finds its groups if asked to, and then whether its groups share their units."""

    def __init__(self, rate_hz: float, groups: Groups, finding: bool = False) -> None:
        self.groups, self.finding, self._rate_hz = groups, finding, rate_hz
        self.better: Groups = ()  # as from `Sharing.doubling`
        self._channels = range(sum(map(len, groups)))
        self.sharing = Sharing(rate_hz, len(self._channels), 1.0 if finding else MEMORY)
        self._next = 0
        self.first_sample = 0  # from where the stream is decomposed, once its groups are found

    def follow(self, read: Read, head: int) -> None:
        """Look at the next piece, if it is due. `head` is one past the newest sample."""
        piece = self.sharing.piece
        if head < self._next + piece or (len(self.groups) == 1 and not self.finding):
            return
        start = head - head % piece - piece
        self.sharing.add(start, read(start, start + piece, self._channels))
        if not self.finding:
            self.better = self.sharing.doubling(self.groups)
        elif skin_under(read, start, start + piece, self._rate_hz, self._channels):  # a grid stays whole
            self.finding, self.first_sample = False, max(0, self.sharing.end - HELD_PIECES * piece)
        elif self.sharing.settled:
            self.groups, self.finding, self.sharing.memory = self.sharing.groups(), False, MEMORY
            self.first_sample = self.sharing.first_sample
        self._next = start + piece * (
            1 if self.finding else max(WATCH_PIECES, len(self._channels) // WATCHED)
        )


def find_spikes(samples: F32, rate_hz: float) -> tuple[Ints, Ints]:
    """Return the bins, in order, at which a channel's envelope has a clear peak, and those channels."""
    if len(samples) < round(PIECE_S * rate_hz) // 4:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    slopes = np.nan_to_num(np.diff(samples.T, prepend=samples[:1].T), posinf=0, neginf=0)
    length = round(len(samples) * RATE_HZ / rate_hz)
    low, high = (round(hz * len(samples) / rate_hz) for hz in BAND_HZ)
    band = fft.rfft(slopes)[:, low:high]
    band = band[:, : band.shape[1] - band.shape[1] % LINE_BINS].reshape(len(slopes), -1, LINE_BINS)
    sizes = np.abs(band) + np.float32(1e-9)
    levels = np.median(sizes, axis=2, keepdims=True)
    usual = np.median(levels, axis=1, keepdims=True)  # a wandering tone makes a hump above it
    band *= np.minimum(1, LINE_HEIGHT * levels / sizes) * np.minimum(1, usual / levels)
    # With positive frequencies alone the signal is analytic, so neither phase nor polarity matters.
    envelope = np.abs(fft.ifft(band.reshape(len(slopes), -1), length))[:, EDGE:-EDGE]
    # In a burst, what stands out of the rest before it is mostly background.
    blocks = np.array_split(envelope, envelope.shape[1] // BLOCK, axis=1)
    medians = maximum_filter1d(np.column_stack([np.median(block, axis=1) for block in blocks]), 3)
    floor = THRESHOLD * np.repeat(medians, [block.shape[1] for block in blocks], axis=1)
    peaks = np.where((envelope > floor) & (envelope == maximum_filter1d(envelope, 2 * GAP + 1)), envelope, 0)
    kept = peaks > np.partition(peaks, -MAX_SPIKES - 1, axis=1)[:, -MAX_SPIKES - 1, None]
    times, channels = np.nonzero(kept.T & (kept.sum(1) >= MIN_SPIKES))
    return times, channels


def survey(
    read: Read, length: int, rate_hz: float, channels: int, live: bool = False, spread: Spread = map
) -> Sharing:
    """Look at pieces from all over a recording or, `live`, at its start until that settles the groups."""
    sharing = Sharing(rate_hz, channels)
    starts = range(0, length, sharing.piece)
    if not live and len(starts) > MAX_PIECES:
        starts = range(0, length, -(-length // MAX_PIECES))

    def spikes_from(start: int) -> tuple[int, Ints, Ints]:
        end = min(start + sharing.piece, length)
        return end, *find_spikes(read(start, end, range(channels)), rate_hz)

    for spikes in map(spikes_from, starts) if live else spread(spikes_from, starts):
        sharing.count(*spikes)
        if live and sharing.settled:
            break
    return sharing


def _groups_of(labels: Array) -> Groups:
    return tuple(sorted(tuple(np.flatnonzero(labels == label).tolist()) for label in np.unique(labels)))
