"""Whether the units that follow a change are the same ones.

One MUP often passes for another unit's. A template seldom does, and several templates together hardly ever.
"""

from typing import Literal, NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.learn.changes import LATELY, STEP, vouching
from emgd_dsp.learn.fit import Fit, distinctness
from emgd_dsp.learn.frame import cropped
from emgd_dsp.learn.likeness import likeness
from emgd_dsp.learn.noise import blocks_of
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.solver import shifted, solved
from emgd_dsp.learn.timing import SLOWEST_TICKS
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.learn.window import Window
from emgd_dsp.live.packing import Template, stack
from emgd_dsp.live.state import TICKS, WINDOW
from emgd_dsp.live.whitening import Whitening

Kind = Literal["same", "gain", "contact"]
Partners = dict[int, tuple[int, int]]  # for a former slot, the present one and its lag


class Link(NamedTuple):
    """How a former site's templates become those of the present signal."""

    nats: float  # in favour of their being the same units
    whole: bool  # every present unit is a former one
    kind: Kind
    gains: F32  # by channel; 0 for a contact that has changed, and is learnt anew
    templates: list[Template]  # the former ones, as they were last
    partners: Partners
    unbroken: bool  # the new trains begin where the old ones end


def link(former: Site, present: Site) -> Link | None:
    """The likeliest way in which the present units are a former site's; None if there are none yet."""
    old, new = former.fit, present.fit
    loaded = not len(old.window.effort.blocks)  # a bank comes with no signal
    olds = np.arange(len(old.templates))
    olds = olds if loaded else olds[(old.sizes > TUNING.smallest) | old.slots["known"]]
    news = [new.usual_slot(new.trains[unit]) for unit in vouching(present)]
    if not (news and len(olds)):
        return None
    comparison, ones = Comparison(former, new, olds, news), np.ones(new.window.channels, np.float32)
    if loaded:
        return comparison.weigh("same", ones)
    steps = background(new.window) - background(old.window)
    apart = np.abs(steps - np.median(steps if len(steps) % 2 else np.append(steps, 0)))
    if (odd := apart > max(2 * STEP, apart.max() / 2)).any():
        found = comparison.weigh("contact", ones * ~odd)
        return found._replace(nats=found.nats + TUNING.match_odds)
    gains = np.exp(steps.mean() + np.linspace(-STEP, STEP, 7)).tolist() if abs(steps.mean()) > STEP else []
    links = [comparison.weigh("same", ones), *(comparison.weigh("gain", ones * gain) for gain in gains)]
    return max(links, key=lambda own: own.nats)


def background(window: Window) -> F64:
    """The log of each channel's median size during effort."""
    sizes = np.abs(blocks_of(window.signal, window.effort.blocks)[..., ::4]).reshape(window.channels, -1)
    medians = np.partition(sizes, sizes.shape[1] // 2)[:, sizes.shape[1] // 2]
    return np.asarray(np.log(medians + 1e-6), np.float64)


class Comparison:
    """Of the templates in some `olds` slots of a former site with those in the `news` of a present fit.

    Its tables have a row for each present template and a column for each former one.
    """

    def __init__(self, former: Site, new: Fit, olds: Array, news: list[int]) -> None:
        old, channels = former.fit, new.window.channels
        self.former, self.new, self.olds, self.news = former, new, olds, news
        self.owners, self.expected = old.slots["unit"][olds], vouching(former)
        # Shapes drift, so the former ones are taken as they were last.
        last = cropped(old, old.window.end - LATELY, old.window.end)
        self.latest = solved(last, np.flatnonzero(last.counts >= TUNING.few)).templates
        self.before = old.window.whitening.undo(stack([self.latest[slot] for slot in olds], channels)[0])
        self.after = new.window.whitening.undo(stack([new.templates[slot] for slot in news], channels)[0])

        def ended(unit: int) -> int:
            return int(old.window.origin * TICKS + old.trains[unit].ticks.max(initial=-(2**40)))

        self.trains = [new.trains[unit] for unit in new.slots["unit"][news].tolist()]
        firsts = [new.window.origin * TICKS + train.ticks[0] for train in self.trains]
        intervals = new.slots["interval"][news][:, None]
        # Where a train goes on in step, the needle has more likely slipped than been moved.
        self.in_step = np.subtract.outer(firsts, list(map(ended, self.owners.tolist()))) < 3.5 * intervals
        self.in_step &= np.abs(np.log(old.slots["interval"][olds] / intervals)) < STEP
        # A move takes time. Where the trains go on without a break, the shapes may have changed all the same.
        ends = sorted(map(ended, self.expected)) or [-(2**40)]
        self.unbroken = bool(sorted(firsts)[len(firsts) // 3] - ends[-1 - len(ends) // 3] < SLOWEST_TICKS)

    def distances(self, gains: F32) -> tuple[Array, Array]:
        """And the lags, with the former templates scaled by some gains."""
        new, news, whitening = self.new, self.news, self.new.window.whitening
        ones = whitening.apply(self.after * (gains > 0)[:, None])
        others = whitening.apply(self.before * gains[:, None])
        alike, lags = likeness(whitening.slopes(ones), whitening.slopes(others))
        widths = np.array([len(new.templates[slot].channels) for slot in news])
        by_chance = 0.5 * WINDOW * widths / (new.counts * new.energies)[news]
        # Whitened, the fine spikes count most, which change soonest.
        return np.maximum(1 - alike, (1 - likeness(ones, others)[0] - by_chance[:, None]) / 1.5), lags

    def weigh(self, kind: Kind, gains: F32) -> Link:
        """A present unit saves its description if it is a former one, or else it has been recruited."""
        (distances, lags), owners = self.distances(gains), self.owners
        # A pull of the muscle moves all shapes, but leaves each far nearer to its own than to another's.
        rivals = np.where(owners == owners[distances.argmin(1), None], np.inf, distances).min(1)
        nearest = np.minimum(rivals, 1 - TUNING.related)
        near = nearest * TUNING.same_ratio ** (1 / distinctness(self.new.window.channels))
        even = np.maximum(np.where(self.in_step, TUNING.slip_distance, TUNING.same_distance), near[:, None])
        odds = 2 * np.log(even / np.maximum(distances, 1e-3))
        odds = np.clip(odds, -TUNING.recruit_cost, TUNING.match_odds)
        # A faint template is too rough to be called another.
        clarity = np.minimum(self.new.energies[self.news] / TUNING.kept_energy, 1)
        nats, pairs = 0.0 if kind == "same" else -TUNING.match_odds, {}
        for i in np.argsort(-odds.max(1)).tolist():
            j = int(odds[i].argmax())
            nats += odds[i, j] * (1 if odds[i, j] > 0 else clarity[i])
            if odds[i, j] > -TUNING.recruit_cost:
                pairs[j], odds[:, j] = i, -TUNING.recruit_cost
        # More effort adds units and less takes some away, but neither does both.
        missing = set(self.expected) - set(owners[list(pairs)].tolist())
        nats -= TUNING.recruit_cost * min(len(missing), len(self.news) - len(pairs)) * clarity.mean()
        whole = len(pairs) == len(self.news)
        if self.unbroken:
            nats = self.after_slip(nats, distances.min(1), nearest) if kind == "same" else nats
            self.pair_successors(pairs, distances, missing)
        partners = {int(self.olds[j]): (self.news[i], -int(lags[i, j])) for j, i in pairs.items()}
        return Link(nats, whole, kind, gains, self.latest, partners, self.unbroken)

    def after_slip(self, nats: float, least: Array, nearest: Array) -> float:
        """Shapes that drift stay nearer to their own than a stranger's would be, however many are lost."""
        regular = [train.timing.is_regular for train in self.trains]
        ratios = np.maximum(least, TUNING.same_distance / 2) / nearest
        drift = float(np.log(TUNING.chance_ratio / ratios) @ regular) + self.former.continued
        if any(regular) and drift > TUNING.match_odds / 2:
            return max(nats, drift)
        return nats + self.former.continued

    def pair_successors(self, pairs: dict[int, int], distances: Array, missing: set[int]) -> None:
        """A train that ends as a fairly like one begins is the same unit's."""
        free = np.where(self.in_step & np.isin(self.owners, list(missing)), distances, np.inf)
        free[list(pairs.values())] = np.inf
        while free.min() < TUNING.farthest_slip:
            i, j = divmod(int(free.argmin()), len(self.olds))
            pairs[j], free[i], free[:, self.owners == self.owners[j]] = i, np.inf, np.inf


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
