"""The matcher's tuning. A cost is twice a negative log-probability."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MatcherTuning:
    # Detection, in deviations of the whitened noise.
    detected: float = 2.3  # RMS over 0.5 ms at which a peak calls for a decision
    unexplained: float = 5.0  # what is left of a peak that no template explains, for it to count as a MUP
    large: float = 4.6  # RMS over 0.5 ms of a MUP that ought to fit some template

    # No template is exact, and its error grows with the MUP. As shares of the MUP's power:
    near_error: float = 0.006  # within two samples
    window_error: float = 0.01  # anywhere in the window
    tail_dof: float = 10.0  # of Student's t, a channel: one window's noise may be several times the usual
    occam: float = 0.7  # how much of its freedom a hypothesis pays for; under 1, as the modes are estimates
    temperature: float = 1.35  # divides the likelihood, which is surer of itself than the errors bear out
    loud_temperature: float = 2.7  # the same where jitter outweighs the noise: its samples err together
    firing_penalty: float = 12.0  # the cost of a firing that comes at 10 Hz
    min_penalty: float = 4.0  # however well it is timed, a firing needs some shape to show for it

    # The search. An offer is lenient: it knows nothing of the modes, and in a cancelling pair neither half
    # seems to gain much.
    offer_energy: float = 0.72  # the share of a template's energy that an offer is charged
    rival_energy: float = 0.95  # and an offer to take the place of a MUP that fits
    offer_floor: float = 0.4  # the share of a firing's penalty that it must gain
    roots: float = 6  # offers taken up from the empty hypothesis
    children: float = 3  # and from any other
    quietest: float = 0.9  # the share of the noise's usual energy that a perfect fit may leave
    min_step: float = 7.0  # what one more MUP costs as a rule
    cancelling: float = 3.0  # the most by which a template's energy may exceed what is left to explain
    root_reach: float = 120.0  # the cost behind the best at which a lone MUP is given up
    reach: float = 10.0  # and at which any other hypothesis is
    trial_reach: float = 20.0  # and how much further the rivals of a template on trial are followed

    clear: float = 0.9  # the posterior at which a MUP is decided without waiting for more of it
    clear_misfit: float = 3.5  # if no more than so many noise variances are left around it
    worst_misfit: float = 18.0  # from which the template is not even subtracted
    shape_step: float = 0.03  # how far a certain, isolated MUP moves its template
    crowding: float = 0.22  # the share of short intervals at which a train is as likely two units as one
    doublets: float = 0.02  # and the share at which one more is as likely another unit's as a doublet


TUNING = MatcherTuning()
