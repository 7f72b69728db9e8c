"""The learner's tuning. Evidence and costs are in nats: natural logs of likelihood ratios.

An energy is that of a whitened template, in noise variances. A size is a template's peak over the signal's
RMS. Regularity is what a train's rhythm gains over a Poisson process, in nats a firing.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class LearnerTuning:
    # The criterion, for adding and dropping a template.
    unit_cost: float = 50.0  # what it must earn, for the freedom that it has to fit by chance
    burst_cost: float = 15.0  # and for each start from rest: chance matches come singly, a unit's in trains
    firing_cost: float = 1.0  # what the prior's expecting a firing costs
    max_margin: float = 35.0  # what one firing can earn: a search that failed must not make a unit

    # The criterion, for splitting and merging.
    twin_cost: float = 3.0  # of a second template, beside one at `even_distance`
    even_distance: float = 0.08  # 1 - likeness
    likeness_weight: float = 4.0  # how that cost grows with each e-fold nearer
    short_cost: float = 10.0  # of an interval that is too short for one unit
    avoided: float = 0.6  # a train that fills another's gaps has under this share of such by chance
    switch_cost: float = 1.5  # the most that two units gain where their firings take turns
    twins: float = 0.97  # the likeness from which their shapes must be shown to differ
    shape_weight: float = 6.0  # and the most that their times may then multiply that evidence by
    decided: float = 3.0  # the gain from which two units are taken to be two
    proven: float = 12.0  # and from which that is remembered
    returning: float = 0.95  # the likeness at which a newcomer is a resting unit that has come back

    # Seeds. Distances are in units of what noise and jitter put between two MUPs of one unit.
    seeds: int = 4  # a zone, source and pass
    seed_height: float = 3.5  # deviations of the whitened noise
    jitter: float = 0.15  # as a share of the MUP
    radius: float = 1.6  # of a clump, at the least
    max_radius: float = 2.4  # at its fewest members
    jiggle: float = 0.2  # a clump also counts if it is this small beside its MUP, as a jiggling unit's is
    smallest: float = 0.9  # the size under which a template does more harm in the search than as noise
    faint: float = 100.0  # the energy from which it is kept however small, and its variation is modelled
    alike: float = 0.85  # the likeness at which a few MUPs may pass for another seed's or a resting unit's
    max_active: int = 28  # templates a zone; the rest of its room is for units at rest

    # Estimates.
    ridge: float = 0.003  # white noise added to the noise model, so that it does not amplify an empty band
    usual_misfit: float = 0.6  # noise variances that a loud MUP is to leave, its own error allowed for
    memory: float = 10.0  # the MUPs that a published unit's template counts as, beside new ones
    mode_scale: float = 0.75  # wider modes would let a template take its neighbours' MUPs
    alone: float = 20_000.0  # the energy from which a template has no such neighbours
    beam: int = 2  # a template barely notices the few superpositions that a wider search would get right
    settled: float = 0.97  # the sure share of the large MUPs at which one last look suffices

    # Publishing.
    regular: float = 0.3  # the regularity from which a train's rhythm vouches for it
    clear_energy: float = 900.0  # a template with more is no easier to tell from others
    slowest_ms: float = 250.0  # the mean interval from which a new unit needs that much
    min_size: float = 1.6  # of a unit that has not both
    scored_size: float = 1.8  # and of one whose absence keeps the live learner at work
    kept_size: float = 1.15  # once it is published, unless it is regular
    kept_energy: float = 400.0  # and has this much
    published: float = 0.78  # the estimated share of right firings from which a train is published
    withdrawn: float = 0.6  # and under which it is withdrawn
    plain: float = 0.99  # the trust from which one round suffices

    # Sites.
    fitting: float = 0.9  # noise variances left around a MUP that is plainly its template's
    absent: float = 0.27  # the share of the usual such firings under which the units may have gone
    recognised: float = 0.035  # 1 - likeness of a template and the mean of its new MUPs
    slipped: float = 2.2  # times as much, where no rest came between
    same_site: float = 0.45  # the recognised shares of the firings due and of the MUPs seen, summed


TUNING = LearnerTuning()
