"""A window of a grid's signal as a sum of MUPs and coloured noise, and the round that improves on that."""

from collections.abc import Collection

import numpy as np

from emgd_dsp.arrays import F32, F64, Bools
from emgd_dsp.grid.matchers import prepare
from emgd_dsp.grid.pursuit import FIRING, LEAST_MODE, MARGIN, MAX_OPEN, SURE, pursue, weighted_sum
from emgd_dsp.grid.seeds import find_trains, split_train
from emgd_dsp.grid.template import TAPER, Template, lateness
from emgd_dsp.grid.trains import coincident, colliding, pattern_of
from emgd_dsp.grid.tuning import LENGTH, ONSET, TUNING
from emgd_dsp.grid.whitening import Correlator, covariance_of, fit_whitening, white_power, whiten

PAD = 3 * MARGIN  # rows of zeros before and after the window
HOP, AHEAD = 32, 40
SPREADS = 0.09, 0.14  # the least and the most by which a unit's MUPs are taken to vary in size
SAME = 0.35  # the share of a train that another has too, from which they follow one unit


class Model:
    """Times count rows from PAD before the window."""

    def __init__(self, contacts: int) -> None:
        self.templates: list[Template] = []
        self.taps = np.zeros((TUNING.order + 1, contacts, contacts), np.float32)
        self.power = float(contacts)  # of a whitened row of noise
        self.next_key = 1
        self._random = np.random.default_rng(0)
        self._likeness: dict[Template, dict[Template, tuple[float, int]]] = {}

    @property
    def used(self) -> Bools:
        """The contacts that the whitening reads."""
        return np.asarray(self.taps.any(axis=(0, 2)))

    def take(self, rows: F32, moved: int | None = None) -> None:
        """Match a new window, which starts so many rows after the last, or has nothing in common with it."""
        self._rows = np.pad(rows, ((PAD, PAD), (0, 0)))
        self._covariance = covariance_of(self._rows)
        self._correlator = Correlator(self._rows, LENGTH + TUNING.order, TUNING.order)
        level = np.convolve(np.abs(self._rows[::16]).mean(1), np.ones(25) / 25, "same")
        self._effort = level.repeat(16)
        for each in self.templates:
            each.fitted_to = (
                each.fitted_to[:0] if moved is None else each.fitted_to[each.fitted_to > moved + PAD] - moved
            )
        self.match()

    def improve(self, seeds: int, kept: Collection[int] = ()) -> list[tuple[Template, Template | None]]:
        """Refit, and search from so many `seeds`. Templates with `kept` ids stay.

        Return those that are gone, each with any that took it in.
        """
        gone = self._prune(kept)
        for each in self.templates:
            if each.present:
                each.refit(self.residual, self._effort)
        self.residual[:, ~self._rows.any(0)] = 0  # templates may still reach onto a contact that is left out
        noise = covariance_of(self.residual)
        if seeds:
            self._search(whiten(self.residual, fit_whitening(noise)), seeds, kept)
        self.taps = fit_whitening(noise + TUNING.crowd * self._covariance)
        self.power = max(white_power(noise, self.taps), 1e-6)
        return gone

    def match(self) -> None:
        """Find every template's firings anew, and what they leave."""
        self.residual = self._rows.copy()
        if not self.templates:
            return
        units, filters, cross, mixing, own = prepare(self.templates, self.taps, self.power)
        scores = self._correlator.scores(filters)
        for u, each in enumerate(self.templates):  # so that each score is held out
            rows = np.round(each.fitted_to).astype(int)[:, None] + np.arange(-2, 3)
            scores[2 * u, rows] -= own[u] * np.exp(-0.5 * (rows - each.fitted_to[:, None]) ** 2)
        scores = np.ascontiguousarray(scores.T)
        opened, out = np.zeros(MAX_OPEN, FIRING), np.zeros(len(scores), FIRING)
        opened["unit"] = -1
        out = out[
            : pursue(scores, PAD - ONSET, len(scores) - PAD - ONSET, HOP, AHEAD, cross, units, opened, out)
        ]
        out = out[np.argsort(out["time"])]
        norms = np.sqrt(units["energy"])
        likeness = cross[:, 0, :, ::2] / norms / norms[:, None, None]
        best, lags = likeness.max(1).tolist(), (likeness.argmax(1) - LENGTH + 1).tolist()
        self._likeness = {}
        for u, each in enumerate(self.templates):
            self._likeness[each] = dict(zip(self.templates, zip(best[u], lags[u], strict=True), strict=True))
            firings = each.firings = out[out["unit"] == u]
            firings["size"], firings["slide"] = mixing[u].T @ np.stack([firings["size"], firings["slide"]])
            each.age, each.sliding = each.age + 1, units["mode_energy"][u] > LEAST_MODE
            each.add_to(self.residual, -1)
            if each.present:
                each.z = float(np.median(firings["score"] * norms[u] / np.sqrt(firings["noise"])))
                each.spread = float(np.clip(1.5 * np.median(np.abs(firings["score"] - 1)), *SPREADS))
                each.pattern = pattern_of(each.sure, self._effort)
                each.unsure = 1 - len(each.sure) / len(firings)

    def misfit(self, each: Template) -> float:
        """The share of a template's whitened energy by which its MUPs differ from it, beyond the noise."""
        times = each.sure
        left = weighted_sum(self.residual, times, np.full(len(times), 1 / len(times)), LENGTH)
        error, energy = (whiten(np.stack([left * TAPER, each.shapes[0]]), self.taps) ** 2).sum((1, 2))
        noise = self.power * (TAPER**2).sum() * (1 / len(times) + 1 / each.weight)
        return float((error - noise) / energy)

    def split(self, each: Template) -> Template | None:
        """Make a template of those of one's MUPs that differ most from the rest."""
        if len(each.firings) < 2 * TUNING.least_firings:
            return None
        count, rarer = len(self.templates), split_train(whiten(self.residual, self.taps), each.times)
        if rarer.sum() >= TUNING.least_firings:
            self._start(each.times[rarer], [each], ())
        return self.templates[-1] if len(self.templates) > count else None

    def _prune(self, kept: Collection[int]) -> list[tuple[Template, Template | None]]:
        """Drop the templates that do not hold, and those that follow a better one's unit."""
        staying: list[Template] = []
        gone: list[tuple[Template, Template | None]] = []
        ranked = sorted(
            self.templates, key=lambda t: (t.id not in kept, t.id or np.inf, -t.z * len(t.sure) ** 0.5)
        )
        absent = [t for t in ranked if t.id and t.id not in kept and not t.present]
        # When there is no room for a new unit, the one that has rested longest makes some.
        evicted = (
            min(absent, key=lambda t: t.last_sample) if absent and len(ranked) >= TUNING.most_units else None
        )
        for each in ranked:
            if (
                each.id in kept
                or (each.banned and not each.present)
                or (each in absent and each is not evicted)
            ):
                staying.append(each)
                continue
            holds = each.present and each.z > TUNING.birth_z
            # A saved unit that is not yet proven would become the unit that it took in.
            heirs = (other for other in staying if other.proven and self._absorb(other, each))
            heir = next(heirs, None) if holds else None
            if holds and not heir:
                staying.append(each)
            else:
                each.add_to(self.residual, 1)
                gone.append((each, heir))
        self.templates = staying
        return gone

    def _absorb(self, heir: Template, other: Template) -> bool:
        """Give one template the firings of another, if they are of one unit: at a fixed lag, or by turns."""
        likeness, lag = self._likeness[other][heir]
        if coincident(other.times, heir.times).mean() > 0.5:
            return True
        if likeness < TUNING.alike or len(heir.sure) < 2:
            return likeness > 0.8
        if colliding(other.sure + lag, heir.sure).sum() > 0.15 * min(len(other.sure), len(heir.sure)):
            return False
        added = other.firings[other.firings["certainty"] > SURE]
        added["time"] += lag
        added["slide"] = 0
        own, heir.firings = heir.firings, added[~colliding(added["time"], heir.sure)]
        heir.add_to(self.residual, -1)
        heir.firings = np.sort(np.concatenate([own, heir.firings], dtype=FIRING), order="time")
        return True

    def _search(self, white: F32, seeds: int, kept: Collection[int]) -> None:
        old, tried = list(self.templates), list[F64]()
        mixed = [t for t in old if t.present and t.pattern.short > TUNING.mixed and t.z > TUNING.publish_z]
        halves = [each.times[split_train(white, each.times)] for each in mixed]
        for times in halves + [
            t - (LENGTH - TUNING.seed_rows) // 2 for t in find_trains(white, seeds, self._random)
        ]:
            if len(self.templates) >= TUNING.most_units or len(times) < TUNING.least_firings:
                continue
            if not any(coincident(times, other).mean() > SAME for other in tried):
                self._start(times, old, kept)
                tried.append(times)

    def _start(self, times: F64, old: list[Template], kept: Collection[int]) -> None:
        """Make a template of a train. If its MUPs were taken for another unit's, that one gives them up."""
        for parent in old:
            if len(parent.firings) and coincident(times, parent.times).mean() > SAME:
                taken = coincident(parent.times, times)
                # A saved unit that fires keeps its MUPs until it has enough of them to be judged by.
                awaited = (
                    not (parent.proven or parent.present) and coincident(times, parent.sure).mean() > 0.8
                )
                if taken.mean() > 0.8 or parent.id in kept or awaited:
                    return
                parent.add_to(self.residual, 1, taken)
                parent.firings = parent.firings[~taken]
                if parent.present:
                    parent.refit(self.residual, self._effort)
        mean = np.full(len(times), 1 / len(times))
        times = times + lateness(weighted_sum(self.residual, times, mean, LENGTH))
        born = Template(self.next_key, np.zeros((2, LENGTH, self.residual.shape[1]), np.float32), len(times))
        born.firings = np.zeros(len(times), FIRING)
        born.firings["time"], born.firings["size"], born.firings["certainty"] = times, 1, 1
        born.refit(self.residual, self._effort)
        born.pattern = pattern_of(born.times, self._effort)
        self.templates.append(born)
        self.next_key += 1
