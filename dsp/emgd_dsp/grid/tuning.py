"""What a grid's separation is tuned by. Lengths are in rows: samples at the working rate, of about 2 kHz."""

from dataclasses import dataclass

WORKING_HZ = 2048.0
LENGTH = 64  # of a template
ONSET = 12  # where its MUP starts


@dataclass(frozen=True)
class Tuning:
    high_pass_hz: float = 80.0  # whitening restores what this weakens; it keeps the templates' tails short
    low_pass_hz: float = 750.0
    order: int = 6  # rows from which the next is predicted
    ridge: float = 0.3  # added to the noise, in units of the amplifier's own
    crowd: float = 0.1  # the share of the whole signal's power that counts as noise: it parts look-alikes
    seeds: int = 32  # filters that are tried in a round
    seed_rows: int = 24
    seed_steps: tuple[int, ...] = (4, 10, 25, 60, 150, 300)  # the peaks that a filter stands on, step by step
    # How far a train's held-out scores stand out, in deviations of the noise. One fitted to noise reaches 3.
    birth_z: float = 4.0
    publish_z: float = 7.0
    clear_z: float = 14.0  # from here on a unit's train may be the less steady
    usual_cv: float = 0.13  # of a unit's intervals
    least_firings: int = 10
    most_units: int = 56
    alike: float = 0.5  # the correlation from which two whitened templates may be of one unit
    mixed: float = 0.03  # the share of short intervals from which a train may be of two
    faults: float = 0.15  # the most that a train may have of short and long intervals and unsure MUPs
    known_z: float = 11.0  # a fainter saved unit cannot be told from another muscle's, and gets a new id
    stranger: float = 0.1  # the misfit from which a saved unit's MUPs are taken for another unit's
    least_intervals: int = 14
    least_age: int = 2  # rounds, before a unit is published live
    live_seeds: int = 56  # more than offline, since a unit that is found late has lost its firings
    live_blocks: int = 40  # of activity, that the live window holds
    live_wait: float = 0.125  # between two rounds, as a share of the window
    young_blocks: int = 24  # a window of up to so many is cheap, and gets two rounds at a time
    seen: int = 50  # rows of a MUP that its live score waits for
    ahead: int = 6  # and rows of later scores that its decision waits for
    rounds: tuple[int, int] = (7, 12)  # of the search, offline. A short or small recording affords more:
    searched: float = 3e7  # so many values in all


TUNING = Tuning()
