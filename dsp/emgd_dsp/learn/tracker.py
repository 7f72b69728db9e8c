"""Learning one group from site to site. Live and offline alike, the signal is given to it in order."""

import itertools
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from emgd_dsp.arrays import Array
from emgd_dsp.bank import Bank, Change
from emgd_dsp.learn import frame
from emgd_dsp.learn.changes import (
    EPOCH,
    active_epochs,
    is_decided,
    last_grip,
    misfits,
    noisy_contact,
    renew_watch,
)
from emgd_dsp.learn.links import Link, carried_over, link
from emgd_dsp.learn.site import Site
from emgd_dsp.learn.source import Source
from emgd_dsp.learn.swings import calm_since, usual_swing
from emgd_dsp.learn.tuning import TUNING
from emgd_dsp.live.state import RATE_HZ, TICKS
from emgd_dsp.live.watch import REST_S, WITHHOLDING
from emgd_dsp.records import Removed, Sighting

SHORTEST = 2 * EPOCH  # working samples in a window
RETURN = round(20 * RATE_HZ)  # after what looks like a move, the old units have this long to come back
LONGEST_MOVE = round(2 * RATE_HZ)  # a baseline that swings for longer is a cable's doing
SETTLING = 12  # active epochs, until which a site's templates are rough
SETTLED = 24, 18  # from which they are good enough to miss: at first, and once the needle has been moved
PATIENCE = 30  # and after which a site that has shown no unit is taken to be new


class Arrival(NamedTuple):
    """The needle has been at this site since a sample."""

    site: int
    sample: int


class Tracker:
    """`close` is told of each site and its window, just before that window is given up.

    Where there is one, the signal is a recording, and nobody waits for a site's ids.
    """

    def __init__(
        self, source: Source, bank: Bank | None = None, close: Callable[[Site], None] | None = None
    ) -> None:
        self.source, self._close = source, close
        self.new_key = itertools.count(
            1 + max((unit.key for unit in bank.units), default=0) if bank else 1
        ).__next__
        self.site: Site | None = None
        self.start = 0  # the working sample at which the next site begins, if there is none
        # Until the units after a change are known to be others, those from before it stay published.
        self.doubted = Site.of(bank, self.new_key) if bank and bank.units else None
        self._swing = np.inf  # of the doubted site's baseline
        self._formers: list[Site] = []
        self._sites = self.doubted.number if self.doubted else 0
        self.wary = False  # the latest signal fits too badly to learn from, but may yet be this site's
        self.lost = False  # held units have gone. Nothing is published until they are back or let go
        self.cleared = False  # the hot path's doubt is over
        self.changes: list[Change] = []
        self.arrival: Arrival | None = None
        self.sightings: list[Sighting] = []

    @property
    def shown(self) -> Site | None:
        """The site whose units are published."""
        return self.doubted or self.site

    def extend(self, stop: int, start: int = 0, hints: Array = frame.NO_ROWS) -> bool:
        """Match the signal up to a working sample, and forget what came before `start`.

        Return False if the units stop fitting. The window then ends there, and the next site is yet to begin.
        """
        self._wait_for_calm(stop)
        site, source = self.site, self.source
        if site is None or not (site.fit.templates or site.identities):
            start = max(start, site.fit.window.origin if site else self.start)
            if stop - start >= SHORTEST:
                fit = frame.unexplained(source.signal(start, stop), start)
                self.site = site or Site(fit, self.new_key)
                self.site.fit = fit
            return True
        fit = site.fit
        if start > fit.window.end - SHORTEST:
            empty = frame.framed(
                source.signal(start, stop),
                start,
                fit.window.whitening,
                fit.templates,
                fit.slots,
                frame.NO_ROWS,
            )
            site.fit = empty.rematched(since=0)
        elif stop > fit.window.end:
            site.fit = frame.extended(fit, source.signal(fit.window.end, stop), start, hints)
        nats, at = misfits(site)[1]
        window, epochs = site.fit.window, active_epochs(site.fit.ticks[is_decided(site.fit)])
        after = int(np.count_nonzero(epochs >= (at - window.origin) // EPOCH))
        if not site.settled:  # its templates are too rough to miss
            site.settled = len(epochs) - after * (nats > WITHHOLDING) >= SETTLED[site.number > 1]
            nats *= site.settled
        self.wary = nats > WITHHOLDING and after < SETTLING
        since, site.trusted = site.trusted, max(site.trusted, at)
        changed = nats > TUNING.suspicion / (1 if after < SETTLING else 2)
        at = noisy_contact(site.fit, max(since, fit.window.end) - 2 * EPOCH) or at * changed
        if at:
            self._doubt(site, max(at, site.fit.window.origin + SHORTEST))
        elif len(onsets := epochs[np.diff(epochs, prepend=0) * EPOCH >= REST_S / 2 * RATE_HZ]):
            site.effort_from = window.origin + int(onsets[-1]) * EPOCH
        return not at

    def drop_erased(self, span: int) -> None:
        """Forget what the source has taken back of the window's last working samples, as ruined."""
        if (site := self.site) is None:
            return
        fit, window, source = site.fit, site.fit.window, self.source
        start = max(window.origin, window.end - span)
        probes = np.arange(start, window.end - EPOCH // 2, EPOCH)
        raw = source.read(first := source.sample(start), source.sample(window.end), source.channels)
        lost = np.isnan(raw[source.samples(probes * TICKS) - first]).any(1)
        if (lost & np.isfinite(window.signal[0, probes - window.origin])).any():
            signal = window.signal.copy()
            signal[:, start - window.origin :] = source.signal(start, window.end)
            rows = fit.rows.compress(np.isfinite(signal[0].take(fit.ticks // TICKS, mode="clip")))
            site.fit = frame.framed(signal, window.origin, window.whitening, fit.templates, fit.slots, rows)

    def _wait_for_calm(self, stop: int) -> None:
        """Let the next site begin only once the needle has come to rest."""
        if not self.doubted or self.start >= (stop := min(stop, self.doubted.fit.window.end + LONGEST_MOVE)):
            return
        if calm := calm_since(self.source.signal(self.start, stop), self._swing):
            self.site, self.start, self.doubted.swung = None, self.start + calm, True

    def _doubt(self, site: Site, at: int) -> None:
        site.fit = frame.cropped(site.fit, 0, at)
        site = self.conclude(site)
        self.site, self.start, self.wary = None, at, False
        if self._close:
            self._close(site)
        if site.number:  # or else it came to an end before it had shown what it is
            self.doubted, self._swing = site, usual_swing(site.fit.window.signal)

    def conclude(self, site: Site) -> Site:
        """Say whose a site is, now that no more of it will come."""
        if not site.number:
            site.judge()
            self._identify(site, final=True)
        return self.site or site

    def learn(self, rounds: int) -> bool:
        """Improve the fit as `Site.learn` does, and find out whose site it is.

        Return whether another round may gain more.
        """
        if (site := self.site) is None:
            return False
        if self.wary:
            return True
        progress = site.learn(rounds)
        site.judge()
        renew_watch(site)
        nats, at = misfits(site)[0]
        window = site.fit.window
        if (
            nats > TUNING.suspicion / 2
            and window.origin == self.start
            and self.start
            and at < window.end - 3 * SHORTEST
        ):
            # The needle was still on its way.
            site.fit, site.trusted = frame.cropped(site.fit, at, window.end), max(at, site.trusted)
            site.learn(1)
            site.judge()
            renew_watch(site)
        if not site.number or self._formers:
            self._identify(site)
        return progress or self.site is not site

    def _identify(self, site: Site, final: bool = False) -> None:
        """Resume a former site if these units are its own, or else number this one once that is plain."""
        fit, doubted = site.fit, self.doubted
        active = len(active_epochs(fit.ticks[is_decided(fit)]))
        young, found = active < SETTLING, link(doubted, site) if doubted else None
        if young:  # its templates are still rough, so it takes more to decide either way
            same, other = TUNING.match_odds, -TUNING.hasty
        elif self._close or (found and found.unbroken):
            same, other = TUNING.decisive, -TUNING.decisive
        else:  # live, it is asked in every round, and after a break one answer is soon yes by chance
            same, other = TUNING.hasty, -TUNING.decisive
        if doubted and found and found.nats > same:
            return self._resume(doubted, site, found)
        if not (young or site.compared):
            site.compared = True
            self._formers = [own for own in self._formers if own.fit.window.end > fit.window.origin - RETURN]
            for former in reversed(self._formers):
                # Among several sites, one is soon alike by chance.
                back = link(former, site)
                if back and back.nats > TUNING.match_odds * (1.5 if back.whole else 3):
                    return self._resume(former, site, back)
        if site.number:
            return None
        if doubted:
            # Nothing says that the needle has moved since a bank was saved, so that is worth a longer wait.
            # Units rest or look different in some phases of a grip, so it takes a whole one to miss them.
            has_units = any(site.judge().values())
            others = found and found.nats < other and has_units
            unsure = active <= PATIENCE and (doubted.loaded or not others or active <= last_grip(doubted.fit))
            patient = self._close and found and found.unbroken  # units that rest may yet show it the same
            if (final and not has_units) or (not final and (unsure or patient)):
                return None
            self.lost = any(own.held for own in doubted.identities.values())
            if self.lost:
                return None
        return self.number(site)

    def number(self, site: Site) -> None:
        """Take a site to be a new one."""
        self._leave()
        self._sites = site.number = self._sites + 1
        self.cleared = True
        if site.number > 1:
            self.arrival = Arrival(site.number, self.source.sample(self.start))

    def _withdraw(self, site: Site) -> None:
        self.changes += site.changes + [Change("dropped", own.id) for own in site.published().values()]
        site.changes = []

    def _leave(self) -> None:
        """The doubted units are gone."""
        if site := self.doubted:
            self._withdraw(site)
            self.doubted = None
            self._formers.append(site)

    def _resume(self, former: Site, site: Site, found: Link) -> None:
        """Go on with a former site's units in the window of a fit."""
        fit, window, source = site.fit, site.fit.window, self.source
        self._withdraw(site)
        if former is not self.doubted:
            self._leave()
            self._formers.remove(former)
            self.changes += [Change("appeared", own.id) for own in former.published().values()]
            self.arrival = Arrival(former.number, source.sample(self.start))
        whitening, templates = carried_over(former, fit, found)
        former.fit = frame.framed(
            window.signal, window.origin, whitening, templates, former.fit.slots, frame.NO_ROWS
        ).rematched(since=0)
        if found.kind != "same":
            former.setup += 1
            for own in former.identities.values():
                own.waveform, own.described = own.waveform * found.gains[: len(own.waveform), None], -(2**60)
            changed = (found.gains == 0) | (found.kind == "gain")
            span = source.sample(self.start), source.sample(window.end)
            self.sightings += [
                Sighting(*span, Removed(c, found.kind, 0.0, 0.0))
                for c in itertools.compress(source.channels, changed)
            ]
        former.trusted, former.swung = window.end, False
        self.site, self.doubted, self.start = former, None, 0
        self.cleared, self.lost, former.compared, former.anchors = True, False, True, {}
        former.learn(2)
        former.judge()
        renew_watch(former)

    def hold(self, ids: Collection[int]) -> None:
        for site in filter(None, (self.site, self.doubted, *self._formers)):
            for own in site.identities.values():
                own.held = own.id in ids and own.published
            site.mark()

    def forget(self, start: int) -> None:
        """Start afresh from a working sample on, at the same site."""
        self.lost = False
        self._leave()
        if self.site:
            self._withdraw(self.site)
        self.site, self.start, self._formers, self._sites = None, start, [], max(0, self._sites - 1)

    def window_start(self, active_s: float, longest_s: float, stop: int) -> int:
        """Where a window must start to hold so much activity, however long the rests in it are."""
        if self.site is None or stop - self.site.fit.window.end > active_s * RATE_HZ:
            return stop - round(active_s * RATE_HZ)
        fit = self.site.fit
        wanted = round((active_s * RATE_HZ - (stop - fit.window.end)) / EPOCH)
        epochs = active_epochs(fit.ticks)[-max(wanted, 10) :]
        start = (
            fit.window.origin + (int(epochs[0]) - 1) * EPOCH if len(epochs) else fit.window.end - 10 * EPOCH
        )
        return max(start, stop - round(longest_s * RATE_HZ))
