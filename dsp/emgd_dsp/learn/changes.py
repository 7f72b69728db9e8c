"""Finding where a site's templates stop fitting, and whether the units that follow are the same ones.

One MUP often passes for another unit's. A template seldom does, and several templates together hardly ever.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, F64, Array, Bools
from emgd_dsp.jit import hot
from emgd_dsp.learn.fit import Fit, distinctness
from emgd_dsp.learn.frame import cropped
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.noise import blocks_of
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.solver import shifted, solved
from emgd_dsp.learn.timing import SLOWEST_TICKS
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.packing import Template, stack
from emgd_dsp.live.state import RATE_HZ, TICKS, WINDOW
from emgd_dsp.live.watch import PLAIN, REST_S, STEADY_S, SUMMED, evidence_of_move
from emgd_dsp.live.whitening import Whitening

EPOCH = round(0.1 * RATE_HZ)  # the muscle counts as active in each such span that holds a MUP
LATELY = 20 * EPOCH  # over which a site's last shapes are taken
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
    ]
    return [unit for unit in clear if fit.trains[unit].timing.is_regular] or clear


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
    watch["tick"] = -(2**40)
    _evidence(watch, rows, site.by_slot("usual_misfit").astype(float), evidence)
    sums, at = np.append(0, evidence.cumsum()), window.origin + rows["tick"] // TICKS
    first, trusted = int(sums.argmax()), np.searchsorted(at, site.trusted)
    doubts = sums[trusted:] - np.minimum.accumulate(sums[trusted:])
    end = int((doubts > TUNING.suspicion).argmax()) or len(doubts) - 1
    last = trusted + int(np.flatnonzero(doubts[: end + 1] == 0)[-1])
    at = np.append(at, window.end)
    return Misfit(sums[first], int(at[first]) - WINDOW * 2), Misfit(doubts[end], int(at[last]) - WINDOW // 2)


def continuation(site: Site, at: int) -> float:
    """The log odds that the same units go on after a working sample, by how many MUPs still roughly fit."""
    fit = site.fit
    after, reach = fit.window.origin + fit.ticks // TICKS - at, min(LATELY // 2, fit.window.end - at)
    rough = (fit.rows["misfit"] < 2 * site.by_slot("usual_misfit")[fit.fired]) & (fit.rows["margin"] > PLAIN)
    counts = [
        np.histogram(after[own.rows[rough[own.rows]]], [-reach, 0, reach])[0] for own in fit.trains.values()
    ]
    # Pricked fibres may fit one unit many times over.
    earlier, later = 1 + sum(own[0] for own in counts), 1 + sum(min(own) for own in counts)
    return TUNING.match_odds * min(max(math.log(later / earlier / TUNING.chance_ratio), -2), 1)


def background(signal: F32, blocks: Array) -> F64:
    """The log of each channel's median size in some blocks of an LPD-filtered signal."""
    sizes = np.abs(blocks_of(signal, blocks)[..., ::4]).reshape(len(signal), -1)
    medians = np.partition(sizes, sizes.shape[1] // 2)[:, sizes.shape[1] // 2]
    return np.asarray(np.log(medians + 1e-6), np.float64)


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


class Link(NamedTuple):
    """How a former site's templates become those of the present signal."""

    nats: float  # in favour of their being the same units
    whole: bool  # every present unit is a former one
    kind: Literal["same", "gain", "contact"]
    gains: F32  # by channel; 0 for a contact that has changed, and is learnt anew
    templates: list[Template]  # the former ones, as they were last
    partners: dict[int, tuple[int, int]]  # for a former slot, the present one and its lag
    unbroken: bool  # the new trains begin where the old ones end


def link(former: Site, present: Site) -> Link | None:
    """The likeliest way in which the present units are a former site's; None if there are none yet.

    Each saves its description if it is a former one, and must else have been recruited since.
    """
    old, new = former.fit, present.fit
    olds = (
        np.flatnonzero((old.sizes > TUNING.smallest) | old.slots["known"])
        if len(old.window.effort.blocks)
        else np.arange(len(old.templates))
    )
    news = [new.usual_slot(new.trains[unit]) for unit in vouching(present)]
    if not (news and len(olds)):
        return None
    channels, whitening = new.window.channels, new.window.whitening
    # Shapes drift, so the former ones are taken as they were last.
    last = cropped(old, old.window.end - LATELY, old.window.end)
    latest = solved(last, np.flatnonzero(last.counts >= TUNING.few)).templates
    before = old.window.whitening.undo(stack([latest[slot] for slot in olds], channels)[0])
    after = whitening.undo(stack([new.templates[slot] for slot in news], channels)[0])
    widths = np.array([len(new.templates[slot].channels) for slot in news])
    by_chance = 0.5 * WINDOW * widths / (new.counts * new.energies)[news]

    # Where a train goes on in step, the needle has more likely slipped than been moved.
    lasts = [
        old.window.origin * TICKS + old.trains[unit].ticks.max(initial=-(2**40))
        for unit in old.slots["unit"][olds].tolist()
    ]
    firsts = [
        new.window.origin * TICKS + new.trains[unit].ticks[0] for unit in new.slots["unit"][news].tolist()
    ]
    intervals = new.slots["interval"][news][:, None]
    in_step = (np.subtract.outer(firsts, lasts) < 3.5 * intervals) & (
        np.abs(np.log(old.slots["interval"][olds] / intervals)) < STEP
    )
    ends = [old.window.origin * TICKS + old.trains[unit].ticks[-1] for unit in vouching(former)] or [-np.inf]
    # A move takes time. Where the trains go on without a break, the shapes may have changed all the same.
    unbroken = bool(sorted(firsts)[len(firsts) // 3] - sorted(ends)[-1 - len(ends) // 3] < SLOWEST_TICKS)
    even = np.where(in_step, TUNING.slip_distance, TUNING.same_distance)

    clarity, owners = np.minimum(new.energies[news] / TUNING.kept_energy, 1), old.slots["unit"][olds]

    regular = [new.trains[unit].timing.is_regular for unit in new.slots["unit"][news].tolist()]

    def weigh(kind: Literal["same", "gain", "contact"], gains: F32) -> Link:
        ones, others = whitening.apply(after * (gains > 0)[:, None]), whitening.apply(before * gains[:, None])
        alike, lags = likeness(whitening.slopes(ones), whitening.slopes(others))
        # Whitened, the fine spikes count most, which change soonest.
        distances = np.maximum(1 - alike, (1 - likeness(ones, others)[0] - by_chance[:, None]) / 1.5)
        # A pull of the muscle moves all shapes, but leaves each far nearer to its own than to another's.
        rivals = np.where(owners == owners[distances.argmin(1), None], np.inf, distances).min(1)
        nearest = np.minimum(rivals, 1 - TUNING.related)
        near = nearest * TUNING.same_ratio ** (1 / distinctness(channels))
        odds = 2 * np.log(np.maximum(even, near[:, None]) / np.maximum(distances, 1e-3))
        odds = np.clip(odds, -TUNING.recruit_cost, TUNING.match_odds)
        nats, partners = 0.0 if kind == "same" else -TUNING.match_odds, {}
        for i in np.argsort(-odds.max(1)):
            j = int(odds[i].argmax())
            # A faint template is too rough to be called another.
            nats += odds[i, j] * (1 if odds[i, j] > 0 else clarity[i])
            if odds[i, j] > -TUNING.recruit_cost:
                partners[int(olds[j])], odds[:, j] = (news[i], -int(lags[i, j])), -TUNING.recruit_cost
        # More effort adds units and less takes some away, but neither does both.
        missing = set(vouching(former)) - set(old.slots["unit"][list(partners)].tolist())
        nats -= TUNING.recruit_cost * min(len(missing), len(news) - len(partners)) * clarity.mean()
        whole = len(partners) == len(news)
        if unbroken:
            # Shapes that drift stay nearer to their own than a stranger's would be, however many are lost.
            ratios = np.maximum(distances.min(1), TUNING.same_distance / 2) / nearest
            drift = np.log(TUNING.chance_ratio / ratios) @ regular + former.continued
            if kind == "same":
                nats = (
                    max(nats, drift)
                    if any(regular) and drift > TUNING.match_odds / 2
                    else nats + former.continued
                )
            # A train that ends as a fairly like one begins is the same unit's.
            free = np.where(in_step & np.isin(owners, list(missing)), distances, np.inf)
            free[np.isin(news, [partner for partner, _ in partners.values()])] = np.inf
            while free.min() < TUNING.farthest_slip:
                i, j = divmod(int(free.argmin()), len(olds))
                partners[int(olds[j])] = news[i], -int(lags[i, j])
                free[i], free[:, owners == owners[j]] = np.inf, np.inf
        return Link(nats, whole, kind, gains, latest, partners, unbroken)

    links = [weigh("same", np.ones(channels, np.float32))]
    if len(old.window.effort.blocks):
        steps = background(new.window.signal, new.window.effort.blocks) - background(
            old.window.signal, old.window.effort.blocks
        )
        common = np.median(steps if len(steps) % 2 else np.append(steps, 0))
        if (odd := np.abs(steps - common) > max(2 * STEP, np.abs(steps - common).max() / 2)).any():
            same = weigh("contact", (~odd).astype(np.float32))
            links = [same._replace(nats=same.nats + TUNING.match_odds)]
        elif abs(steps.mean()) > STEP:
            links += [
                weigh("gain", np.full(channels, np.exp(steps.mean() + off), np.float32))
                for off in np.linspace(-STEP, STEP, 7)
            ]
    return max(links, key=lambda own: own.nats)


def carried_over(old: Fit, new: Fit, link: Link) -> tuple[Whitening, list[Template]]:
    """A former site's templates as they are in the present signal, and the noise model for them."""
    before, channels = old.window.whitening, old.window.channels
    slipped = link.unbroken and link.kind == "same"
    if link.kind != "contact" and not slipped:
        return before._replace(taps=before.taps / link.gains[:, None]), link.templates
    whitening, changed = new.window.whitening, (link.gains == 0) | slipped
    waveforms, modes = (before.undo(x) * link.gains[:, None] for x in stack(link.templates, channels))
    for slot, (partner, lag) in link.partners.items():
        waveforms[slot, changed] = shifted(whitening.undo(new.templates[partner].waveform), lag)[changed]
    return whitening, [
        Template(waveform, own, template.weight * slipped)
        for waveform, own, template in zip(
            whitening.apply(waveforms), whitening.apply(modes), link.templates, strict=True
        )
    ]
