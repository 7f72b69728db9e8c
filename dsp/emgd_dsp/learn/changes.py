"""Finding where a site's templates stop fitting."""

import math
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import F64, Array, Bools
from emgd_dsp.jit import hot
from emgd_dsp.learn.fibres import fibre_odds
from emgd_dsp.learn.fit import Fit, Train
from emgd_dsp.learn.paced import SUSPECT
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.state import RATE_HZ, TICKS, WINDOW
from emgd_dsp.live.watch import BY_CHANCE, PLAIN, REST_S, STEADY_S, SUMMED, evidence_of_move

EPOCH = round(0.1 * RATE_HZ)  # the muscle counts as active in each such span that holds a MUP
HOT_PATH = 0.65  # the share of the plainest firings that the hot path is expected to find as well
MIN_VOUCHING = 5  # firings, of a unit that says whether the needle has moved
STEP = math.log(1.25)  # the templates follow a smaller change of gain by themselves


def active_epochs(ticks: Array) -> Array:
    epochs = ticks // (EPOCH * TICKS)
    return epochs[np.diff(epochs, prepend=-(2**60)) > 0]


def last_grip(fit: Fit) -> int:
    """The active epochs of a window's last effort, if that was a grip or a breath; 0 if it was steady."""
    active_s = active_epochs(fit.ticks[is_decided(fit)]) * EPOCH / RATE_HZ
    *earlier, effort = np.split(active_s, 1 + np.flatnonzero(np.diff(active_s) >= REST_S / 2))
    return len(effort) if earlier and np.ptp(effort) < STEADY_S else 0


def vouching(site: Site) -> list[int]:
    """The units whose firings are clear enough to say where the needle is."""
    fit = site.fit
    clear = [
        unit
        for unit, train in fit.trains.items()
        if len(train.ticks) >= MIN_VOUCHING
        and site.identities[unit].trust > 0.5
        and (site.identities[unit].id or not site.is_pricked(train))
        and (site.identities[unit].published or fit.sizes[train.slots].max() > TUNING.min_size)
        and (site.identities[unit].published or not _seems_paced(train))
    ]
    return [unit for unit in clear if fit.trains[unit].timing.is_regular] or clear


def _seems_paced(train: Train) -> bool:
    """Only motor units tell of the site: a machine's spikes are the same everywhere."""
    return train.timing.pacing > SUSPECT or fibre_odds(train.ticks, train.timing.regularity) > 0


def renew_watch(site: Site) -> None:
    """Measure how well the units fit as a rule. At rest, what was last measured stands."""
    fit, heights = site.fit, []
    for unit in vouching(site):
        rows = fit.trains[unit].rows
        site.identities[unit].usual_misfit = (TUNING.fitting + MIN_VOUCHING / len(rows)) * float(
            np.sort(fit.rows["misfit"][rows])[len(rows) // 2]
        )
        heights.append(np.sort(fit.rows["height"][rows])[len(rows) // 2])
    if heights:
        least = max(1.0, min(heights) / 2)
        large = is_decided(fit) & (fit.rows["height"] >= least)
        good = fit.rows["misfit"] < site.by_slot("usual_misfit")[fit.fired]
        margins = (fit.rows["margin"] / np.where(fit.rows["superimposed"], SUMMED, 1))[large & good]
        seconds = len(active_epochs(fit.ticks[large])) * EPOCH / RATE_HZ
        # New signal is matched with no hindsight and has smaller margins, so only the plainest firings count.
        plain = np.count_nonzero(margins > 2 * PLAIN)
        for watch, count in (site.watch, plain), (site.hot_watch, HOT_PATH * plain):
            sure = max(count - math.sqrt(count), 0)  # a few firings promise less
            watch["least_height"], watch["share"] = least, sure / (large.sum() + 2)
            watch["rate_hz"] = sure / (seconds + EPOCH / RATE_HZ)


def is_decided(fit: Fit) -> Bools:
    """Which rows are MUPs, rather than firings that nearly won."""
    decided: Bools = (fit.fired >= 0) | (fit.rows["slot"] < 0)
    return decided


@hot
def _evidence(watch: Array, rows: Array, usual: F64, out: F64) -> None:
    for i in range(len(rows)):
        out[i] = evidence_of_move(watch[0], rows[i], usual[rows[i].slot] if rows[i].subtracted else 0.0)


class Misfit(NamedTuple):
    nats: float  # in favour of another site
    at: int  # the working sample at which it ends or begins


def misfits(site: Site) -> tuple[Misfit, Misfit]:
    """The stretches at the start and at the end of a site's window that its units fit least."""
    fit, window = site.fit, site.fit.window
    rows = fit.rows.compress(is_decided(fit))
    evidence, watch = np.empty(len(rows)), site.watch.copy()
    watch["effort_s"] = max(0, window.origin - site.effort_from) / RATE_HZ
    _evidence(watch, rows, site.by_slot("usual_misfit").astype(float), evidence)
    sums, at = np.append(0, evidence.cumsum()), window.origin + rows["tick"] // TICKS
    first, trusted = int(sums.argmax()), np.searchsorted(at, site.trusted)
    doubts = sums[trusted:] - np.minimum.accumulate(sums[trusted:])
    end = int((doubts > TUNING.suspicion).argmax()) or len(doubts) - 1
    last = trusted + int(np.flatnonzero(doubts[: end + 1] == 0)[-1])
    if end and doubts[end] - doubts[end - 1] > TUNING.suspicion > 2 * doubts[end - 1]:
        last = trusted + end - 1  # the doubt is a rest's, not that of the MUPs before it
    at = np.append(at, window.end)
    # One of the last MUPs that the needle picks up on its way may fit by chance.
    first = int(np.flatnonzero((sums > sums[first] + math.log(BY_CHANCE)) & (at <= at[first] + EPOCH))[-1])
    return Misfit(sums.max(), int(at[first]) - WINDOW * 2), Misfit(doubts[end], int(at[last]) - WINDOW // 2)


def noisy_contact(fit: Fit, since: int) -> int | None:
    """The working sample from which some contacts alone are far louder. Their noise would hide all MUPs."""
    window = fit.window
    count = window.length // EPOCH
    if window.channels == 1 or count < 4:
        return None
    sizes = np.abs(window.signal[:, window.length - count * EPOCH :: 8]).reshape(window.channels, count, -1)
    levels = np.log(np.sort(sizes)[..., sizes.shape[2] // 2] + 1e-6)
    first = max(2, (since - window.end) // EPOCH + count)
    levels -= np.sort(levels, 0)[(window.channels - 1) // 2]
    louder = levels[:, first:] - np.fmax.reduce(levels[:, :first], 1)[:, None] > 3 * STEP
    lasting = (louder[:, 1:] & louder[:, :-1]).any(0)
    return window.end - (count - first - int(lasting.argmax())) * EPOCH if lasting.any() else None
