"""Whether the units that follow a change are the same ones.

One MUP often passes for another unit's. A template seldom does, and several templates together hardly ever.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from emgd_dsp.arrays import F32, F64, Array
from emgd_dsp.learn.changes import EPOCH, STEP, vouching
from emgd_dsp.learn.fit import Fit, distinctness
from emgd_dsp.learn.frame import cropped
from emgd_dsp.learn.likeness import HALF, likeness
from emgd_dsp.learn.noise import blocks_of
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.solver import shifted, solved
from emgd_dsp.learn.timing import SLOWEST_TICKS
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.learn.window import Window
from emgd_dsp.live.packing import Template, stack
from emgd_dsp.live.state import LEAD, TICKS, WINDOW
from emgd_dsp.live.whitening import Whitening

LATELY = 20 * EPOCH  # over which a site's last shapes are taken
EXACT = 0.003  # the distance under which two templates are no more alike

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
    olds = np.arange(len(old.templates))
    olds = olds if former.loaded else olds[(old.sizes > TUNING.smallest) | old.slots["known"]]
    if not (len(olds) and (witnesses := vouching(present))):
        return None
    comparison, ones = Comparison(former, new, olds, witnesses), np.ones(new.window.channels, np.float32)
    if former.loaded:
        return comparison.weigh("same", ones)
    steps = background(new.window) - background(old.window)
    apart = np.abs(steps - np.median(steps if len(steps) % 2 else np.append(steps, 0)))
    if (odd := apart > max(2 * STEP, apart.max() / 2)).any():
        return comparison.weigh("contact", ones * ~odd)
    gains = np.exp(steps.mean() + np.linspace(-STEP, STEP, 7)).tolist() if abs(steps.mean()) > STEP else []
    links = [comparison.weigh("same", ones), *(comparison.weigh("gain", ones * gain) for gain in gains)]
    return max(links, key=lambda own: own.nats)


def background(window: Window) -> F64:
    """The log of each channel's median size during effort."""
    sizes = np.abs(blocks_of(window.signal, window.effort.blocks)[..., ::4]).reshape(window.channels, -1)
    medians = np.partition(sizes, sizes.shape[1] // 2)[:, sizes.shape[1] // 2]
    return np.asarray(np.log(medians + 1e-6), np.float64)


class Comparison:
    """Of the templates in some `olds` slots of a former site with those of a present fit.

    Its tables have a row for each present unit, the `witnesses` first, and a column for each former template.
    """

    def __init__(self, former: Site, new: Fit, olds: Array, witnesses: list[int]) -> None:
        old, channels = former.fit, new.window.channels
        others = [
            u for u, own in new.trains.items() if len(own.ticks) >= TUNING.fewest and u not in witnesses
        ]
        self.news = [new.usual_slot(new.trains[unit]) for unit in witnesses + others]
        self.new, self.olds, self.witnesses = new, olds, len(witnesses)
        self.owners, self.expected = old.slots["unit"][olds], vouching(former)
        # Shapes drift, so the former ones are taken as they were last.
        last = cropped(old, old.window.end - LATELY, old.window.end)
        self.latest = solved(last, np.flatnonzero(last.counts >= TUNING.few)).templates
        self.before = old.window.whitening.undo(stack([self.latest[slot] for slot in olds], channels)[0])
        self.after = new.window.whitening.undo(stack([new.templates[s] for s in self.news], channels)[0])
        self.intricacy = intricacy(self.after)
        # A move takes time, so trains that go on without a break speak for a slip.
        firsts = sorted(new.window.origin * TICKS + new.trains[unit].ticks[0] for unit in witnesses)
        ends = sorted(old.window.origin * TICKS + old.trains[unit].ticks[-1] for unit in self.expected)
        self.unbroken = bool(ends and firsts[len(firsts) // 3] - ends[-1 - len(ends) // 3] < SLOWEST_TICKS)
        self.prior = -TUNING.swing_cost if former.swung else TUNING.change_cost * self.unbroken

    def distances(self, gains: F32) -> tuple[Array, Array]:
        """And the lags, with the former templates scaled by some gains."""
        new, news, whitening = self.new, self.news, self.new.window.whitening
        ones = whitening.apply(self.after * (gains > 0)[:, None])
        others = whitening.apply(self.before * gains[:, None])
        alike, lags = likeness(whitening.slopes(ones), whitening.slopes(others))
        widths = np.array([len(new.templates[slot].channels) for slot in news])
        by_chance = 0.5 * WINDOW * widths / (new.counts * new.energies)[news]
        # Whitened, the fine spikes count most, which change soonest.
        distances = np.maximum(1 - alike, (1 - likeness(ones, others)[0] - by_chance[:, None]) / 1.5)
        return np.maximum(distances, EXACT), lags

    def odds(self, distances: Array) -> Array:
        """The log odds that each pair is one unit.

        A plain spike is soon alike by chance, and so is a shape that has a further near neighbour.
        """
        rivals = np.where(self.owners == self.owners[distances.argmin(1), None], np.inf, distances).min(1)
        rivals = np.minimum(rivals, 1 - TUNING.related) * distinctness(self.new.window.channels)
        distinct = TUNING.intricacy * self.intricacy + TUNING.isolation * np.log(rivals) - TUNING.stranger
        return np.asarray(
            distinct[:, None] - TUNING.nearness * np.log(distances) - TUNING.farness * distances
        )

    def weigh(self, kind: Kind, gains: F32) -> Link:
        """At the same site, a present unit is either a former one or has been recruited."""
        distances, lags = self.distances(gains)
        odds, recruited, witnesses = self.odds(distances), -TUNING.recruit_cost, self.witnesses
        pairs = self.paired(odds[:witnesses], recruited, {})
        own = np.empty(witnesses)
        for i in range(witnesses):
            taken = [j for j, other in pairs.items() if other != i]
            own[i] = np.logaddexp(np.delete(odds[i], taken).max(initial=-np.inf), recruited)
        # A faint template is too rough to be called another, and recruits come together.
        clarity = np.minimum(self.new.energies[self.news[:witnesses]] / TUNING.kept_energy, 1)
        seen = len(self.expected) or len(self.olds)  # none of a loaded bank's units has been seen to fire
        own = np.where(own > 0, own, own * clarity * min(1, (seen + 1) / witnesses))
        nats = self.prior - TUNING.change_cost * (kind == "gain") + np.minimum(own, TUNING.match_odds).sum()
        whole = len(pairs) == witnesses
        pairs = self.paired(odds, 2 * recruited, pairs)  # once the site is the same, less likeness will do
        partners = {int(self.olds[j]): (self.news[i], -int(lags[i, j])) for j, i in pairs.items()}
        return Link(float(nats), whole, kind, gains, self.latest, partners, self.unbroken)

    def paired(self, odds: Array, least: float, pairs: dict[int, int]) -> dict[int, int]:
        """Some pairs of a column and a row, and the likeliest further ones, with each unit in only one."""
        odds, pairs = odds.copy(), dict(pairs)
        while True:
            odds[list(pairs.values())] = odds[:, np.isin(self.owners, self.owners[list(pairs)])] = -np.inf
            if odds.max() <= least:
                return pairs
            i, j = divmod(int(odds.argmax()), len(self.olds))
            pairs[j] = i


def intricacy(waveforms: F32) -> F64:
    """The log of each waveform's duration times its bandwidth, as the sum of two entropies.

    It is about 0.4 for a plain spike, and over 1 for a MUP with several.
    """
    best = waveforms[np.arange(len(waveforms)), np.square(waveforms).sum(2).argmax(1)]
    spectrum = np.fft.rfft(best[:, LEAD - HALF : LEAD + HALF].astype(float))
    powers = (np.abs(x) ** 2 + 1e-12 for x in (spectrum, np.fft.ifft(spectrum, WINDOW)))
    shares = [power / power.sum(1, keepdims=True) for power in powers]
    return np.asarray(-sum((share * np.log(share)).sum(1) for share in shares) - math.log(WINDOW))


def carried_over(former: Site, new: Fit, link: Link) -> tuple[Whitening, list[Template]]:
    """A former site's templates as they are in the present signal, and the noise model for them."""
    before, channels = former.fit.window.whitening, new.window.channels
    # The fresh shapes are the better ones once they rest on enough MUPs, or if the needle has just slipped.
    fresher = link.unbroken or any(new.counts[partner] >= TUNING.few for partner, _ in link.partners.values())
    slipped = link.kind == "same" and fresher and not former.loaded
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
