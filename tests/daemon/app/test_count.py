from contextlib import ExitStack

import numpy as np

from emgd.app.acquisition import Acquisition
from emgd.app.folder import Folder
from emgd.events import Trace, Train, Unit
from emgd_dsp.quantify.mup import FEW, NOISY


def unit(site, amplitude_uv=300, width=2, last_sample=50_000, group=1):
    times = np.arange(-50, 51) / width
    wave = times * np.exp(-(times**2) / 2)
    return Unit(
        *(group, 1, "current"),
        site=site,
        last_sample=last_sample,
        template=Trace.of([wave * amplitude_uv / np.ptp(wave)]),
        measures={"channel": 1, "duration_ms": 8, "amplitude_uv": amplitude_uv},
        train=Train(50, 10, 100, 10, True, 0.99, 0, 0),
    )


def test_the_live_count_keeps_the_sites_that_the_needle_has_left(tmp_path):
    heard = [
        [unit(0, last_sample=100)],  # from before the take
        [unit(1), unit(1, 40), unit(1, 40, width=8)],  # the last is distant
        [unit(1), unit(2)],
        [unit(2), unit(2)],
        [unit(2)],  # two have turned out to be one
    ]
    with ExitStack() as stack:
        live, counts = Acquisition(Folder(tmp_path), stack), []
        for units in heard:
            live.count(units, 10_000)
            counts.append(sum(live.mups.values()))
    assert counts == [0, 2, 3, 4, 3]


def test_each_needle_has_its_own_sites_and_may_return_to_one(tmp_path):
    with ExitStack() as stack:
        live = Acquisition(Folder(tmp_path), stack)
        live.count([unit(1), unit(1), unit(1, group=2)], 10_000)
        live.count([unit(2), unit(2), unit(1, group=2)], 10_000)
        live.count([unit(2), unit(1, last_sample=90_000), unit(1, group=2)], 10_000)
        assert live.mups == {(1, 1): 1, (1, 2): 2, (2, 1): 1}


def test_a_unit_counts_before_it_is_measured_and_until_it_is_known_to_be_poor(tmp_path):
    young, noisy, doubtful = units = [unit(site) for site in (1, 2, 3)]
    young.measures["duration_ms"], young.notes = None, {"duration": FEW}
    young.train = Train(7, 10, 100, 10, True, 0.9, 1, 1)
    noisy.measures["duration_ms"], noisy.notes = None, {"duration": NOISY}
    doubtful.train = Train(50, 10, 100, 10, True, 0.9, 0.3, 0.1)
    with ExitStack() as stack:
        live = Acquisition(Folder(tmp_path), stack)
        live.count(units, 10_000)
        assert live.mups == {(1, 1): 1, (1, 2): 0, (1, 3): 0}
