"""The learner's tuning. Costs are in nats: natural logs of likelihood ratios.

An energy is that of a whitened template, in noise variances. A size is a template's peak over the signal's
RMS. A distance is 1 - likeness. Regularity is what a train's rhythm gains over a Poisson process, in nats a
firing.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class LearnerTuning:
    # The objective.
    template_cost: float = 40.0  # on one channel, for the freedom that it has to fit by chance
    channel_power: float = 0.7  # of the channels that it fills, by which that grows
    loading_cost: float = 0.9  # the weight of what a MUP pays for varying along its template's modes
    short_cost: float = 12.0  # of an interval that is too short for one unit
    doublets: float = 0.015  # the share of such intervals that one unit has all the same
    crowd: int = 30  # and how many such a template pays for, if it holds many units that look alike
    forgiving: float = 0.1  # the share of new evidence for one unit that cancels earlier evidence for two
    rest_cost: float = 8.0  # of each start from rest: chance matches come singly, and a unit's in trains
    kin_distance: float = 0.2  # at which two templates are as likely one unit's as two
    kin_weight: float = 4.0  # how the odds of one unit grow with each e-fold nearer
    unlike_cost: float = 120.0  # of a unit's further shape that has nothing in common with its others
    modulated: float = 1.7  # the signal's strong over its weak moments, from which the effort is unsteady

    # Counts of firings.
    fewest: int = 4  # in a seed, or in a part of a split
    few: int = 8  # chance matches as few as these must not move a resting unit's template or rhythm
    distinct: int = 12  # in a train with no rhythm, before it is told from a rare shape of an alike unit

    # Which moves are worth trying.
    rounds: int = 6  # of all moves, over one window of a recording
    retry: float = 1.5  # a move that failed waits for so many times the firings or the signal
    stale: float = 0.12  # the share of its MUPs that must change for a template to be estimated again
    passes: int = 4  # of matching and estimating in turn
    progress: float = 0.05  # nats a MUP, under which those end
    sure: float = 10.0  # the margin from which a MUP is not matched again
    poor_misfit: float = 2.5  # noise variances, from which a MUP may belong to a unit that is not yet known
    max_margin: float = 35.0  # what one firing can promise: a search that failed must not make a unit
    related: float = 0.4  # the likeness from which two templates may be one unit's
    returning: float = 0.95  # and from which a newcomer may be a resting unit that has come back
    undecided: float = 3.0  # nats against one unit, up to which the objective is still asked
    second_shape: float = 16.0  # the nats that it must save for a published unit
    irregular: float = 0.4  # the regularity under which a large unit may be two
    steady: float = 0.9  # and over which none is
    freed: float = 0.1  # what a cut must add to it, to have freed a unit from a crowd
    dim: float = 40.0  # the energy under which the halves of a template could not be told apart
    locked: float = 0.25  # the share of a train that, at one lag to another, makes it a part of that one

    # Seeds. Their distances are in units of what noise and jitter put between two MUPs of one unit.
    seeds: int = 4  # a zone, source and round
    first_seeds: int = 12  # while there is no template
    seed_height: float = 3.5  # deviations of the whitened noise
    seed_margin: float = 4.0  # nats for each MUP of its clump, which a seed must win
    overlapped: float = 0.1  # of its own energy: a MUP with such a neighbour may be a part of a larger one
    jitter: float = 0.15  # as a share of the MUP
    radius: float = 1.6  # of a clump, at the least
    max_radius: float = 3.2  # at its fewest members
    jiggle: float = 0.35  # a clump also counts if it is this small beside its MUP, as a jiggling unit's is
    alike: float = 0.85  # the likeness at which a seed repeats another
    smallest: float = 0.9  # the size under which a template does more harm in the search than as noise
    faint: float = 100.0  # the energy from which it is kept however small, and its variation is modelled
    max_active: int = 28  # templates a zone; the rest of its room is for units at rest

    # Estimates.
    ridge: float = 0.003  # white noise added to the noise model, so that it does not amplify an empty band
    first_error: float = 2.0  # how far MUPs are taken to stray, until loud ones show it
    usual_misfit: float = 0.6  # noise variances that a loud MUP is to leave, its own error allowed for
    own_misfit: float = 1.5  # and at which a MUP counts half for a published unit's template
    memory: float = 10.0  # the MUPs that a published unit's template counts as, beside new ones
    anchor_memory: float = 60.0  # and that its anchor does
    anchored: float = 0.85  # the likeness to that anchor, under which a template is another unit's
    mode_scale: float = 0.75  # wider modes would let a template take its neighbours' MUPs
    alone: float = 20_000.0  # the energy from which a template has no such neighbours
    beam: int = 2  # a template barely notices the few superpositions that a wider search would get right

    # Publishing.
    regular: float = 0.3  # the regularity from which a train's rhythm vouches for it
    rhythmic: float = 0.6  # and the usual one at a site, from which a train that has none is suspect
    clear_energy: float = 900.0  # a template with more is no easier to tell from others
    slowest_ms: float = 250.0  # the mean interval from which a new unit needs that much
    min_size: float = 1.6  # of a unit that has not both
    kept_size: float = 1.15  # once it is published, unless it is regular
    kept_energy: float = 400.0  # and has this much
    published: float = 0.82  # the estimated share of right firings from which a train is published
    withdrawn: float = 0.6  # and under which it is withdrawn
    plain: float = 0.99  # the trust from which one round suffices

    # Sites.
    fitting: float = 1.5  # times its unit's median misfit, up to which a MUP fits well
    suspicion: float = 10.0  # nats in favour of a move, at which a fresh bank is started
    swing: float = 3.0  # times its usual way, at which the baseline shows that the needle is moving

    # Whether the units after a change are the former ones: a logistic model of their templates' distances.
    nearness: float = 1.7  # nats for each e-fold nearer
    farness: float = 8.0  # and against it by the distance itself, however intricate the shapes
    isolation: float = 1.2  # for each e-fold further from the next unit
    intricacy: float = 3.5  # and for each e-fold in a MUP's duration times its bandwidth
    stranger: float = 5.2  # the intercept
    match_odds: float = 4.5  # the most nats that one unit counts
    recruit_cost: float = 1.3  # of a unit that is new
    change_cost: float = 1.2  # what unbroken trains add, and what another gain costs
    swing_cost: float = 3.0  # of a swing of the baseline, which a moving needle makes
    decisive: float = 1.2  # the nats that settle the question
    hasty: float = 3.0  # and that do where a wrong answer comes more easily

    # Windows, in seconds of activity.
    first_s: float = 2.0  # of a site in a recording, which is learnt first
    step_s: float = 4.0  # by which it then grows at the most
    window_s: float = 20.0  # and at which it is given up for the next
    live_window_s: float = 6.0


TUNING = LearnerTuning()
