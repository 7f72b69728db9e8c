"""When a pulse is withheld, and which channels have edges."""

import contextlib
import time

import numpy as np
import pytest
from support.daemon import PATIENCE_S, eventually
from support.loop import Receivers

from emgd.config import PulseSettings
from emgd.events import Alarm, Firing, Movement, Rate, Status, Trigger, Unit, UnitRate, Verdict
from emgd.service.outputs.osc import Osc
from emgd.service.outputs.pulse import Pulses
from emgd.service.triggers import Triggers
from emgd.service.units import Units
from emgd_drivers.source import AuxChannel

RATE = 10_000


def firing(unit=3, certainty=1.0, age_s=0.0):
    return Firing(1, unit, 0, 0.0, certainty, False, time.monotonic() - age_s)


def verdict(word):
    return Status("running", verdicts=[Verdict(1, word, None, None, "", "")])


@contextlib.contextmanager
def pulsing(folder, **settings):
    """Unit 3 is under test. Unit 9, of another group, shows when all before it has arrived."""
    settings = PulseSettings(**{"lockout_s": 0, "late_s": 30, "bytes": {"9": 9}} | settings)
    with (
        contextlib.closing(Receivers(folder)) as far,
        contextlib.closing(Pulses(str(far.port), {3, 9}, settings)) as pulses,
    ):

        def count(*events):
            for event in (*events, Firing(2, 9, 0, 0.0, 1.0, False, time.monotonic())):
                pulses.take(event)
            while not far.pulses or far.pulses[-1][1] != 9:
                assert far.read(PATIENCE_S)
            sent, far.pulses = far.pulses[:-1], []
            return len(sent)

        yield far, pulses, count


def test_lockout_and_certainty(tmp_path):
    with pulsing(tmp_path, lockout_s=60, min_certainty=0.9) as (_, _, count):
        assert count(firing(4), firing(certainty=0.8), firing(), firing(), firing()) == 1


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        (verdict("failed"), verdict("partial"), "failed"),
        (Alarm("misfit", True, "", "", group=1), Alarm("misfit", False, "", "", group=1), "not fit"),
        (Alarm("unit_lost", True, "", "", unit=3), Alarm("unit_lost", False, "", "", unit=3), "not fit"),
    ],
)
def test_pulses_stop_in_doubt_and_resume(tmp_path, start, end, words):
    with pulsing(tmp_path) as (_, pulses, count):
        assert [count(firing()), count(start, Status("running"), firing())] == [1, 0]
        assert [words in alarm.message for alarm in pulses.alarms()] == [True]
        assert (count(end, firing(), firing(age_s=31)), "too late" in next(pulses.alarms()).message) == (
            1,
            True,
        )


def test_a_stalled_or_vanished_receiver_holds_nothing_up_and_may_return(tmp_path):
    with pulsing(tmp_path) as (far, pulses, count), contextlib.closing(Osc(far.options[1])) as osc:
        for _ in range(100_000):  # more than the port holds
            pulses.take(firing())
        assert "takes no more" in next(pulses.alarms()).message
        far.unplug()
        pulses.take(firing())
        assert "is gone" in next(pulses.alarms()).message
        far.plug()
        eventually(lambda: not list(pulses.alarms()))
        assert count(firing()) == 1

        far.socket.close()
        for _ in range(3):
            osc.take(firing())
        assert list(osc.alarms()) == []


def test_osc_messages(tmp_path):
    with Receivers(tmp_path) as far, contextlib.closing(Osc(far.options[1].partition(":")[2])) as osc:
        osc.take(Rate(0, 0.0, [], [0.0], [0.0]))
        osc.take(Rate(0, 0.0, [UnitRate(1, 3, 12.5), UnitRate(2, 7, 0.0)], [12.5, 0.0], [0.25, 0.0]))
        osc.take(Movement("öffnen", 0.5, 1, 0, 0.0))
        osc.take(Trigger(4, "TTL1", True, 0, 0.0, 0.0))
        eventually(lambda: far.osc("/emgd/trigger") == [[4, 1]])
    assert far.osc("/emgd/rate") == [[], [3, 12.5, 7, 0]]
    assert far.osc("/emgd/drive") == [[0], [0.25, 0]]
    assert far.osc("/emgd/movement") == [["öffnen", 1, 0.5]]


def test_a_held_unit_is_lost_with_its_fit_its_site_or_itself():
    units = Units(lambda _: None, None, [1])
    units.announce(Unit(2, 1, "appeared"))
    assert [len(list(units.lost(misfits))) for misfits in ([], [0], [1])] == [0, 0, 1]
    units.sites[2] = 2
    assert "no longer fits" in next(units.lost([])).message
    units.announce(Unit(2, 1, "dropped"))
    assert "not among" in next(units.lost([])).message


def found(signal, channel, block):
    triggers, signal = Triggers([channel], RATE), np.asarray(signal, np.float32)[:, None]
    blocks = (triggers.find(first, signal[first : first + block]) for first in range(0, len(signal), block))
    return [(sample, rising) for edges in blocks for sample, _, rising in edges]


NOISE = np.random.default_rng(0).standard_normal(4000)
HIGH = np.isin(np.arange(4000), [*range(1000, 1500), 2000, *range(3000, 3010)])
EDGES = [(1000, True), (1500, False), (2000, True), (2001, False), (3000, True), (3010, False)]
FALLING = [(sample, not rising) for sample, rising in EDGES]
RAMP = np.interp(np.arange(4000), [0, 1000, 2000, 3000], [0, 0, 5, 0])


@pytest.mark.parametrize("block", [1, 7, 100])
@pytest.mark.parametrize(
    ("channel", "signal", "expected"),
    [
        (AuxChannel("TTL1", "", True), HIGH, EDGES),
        (AuxChannel("TTL1", "", True), ~HIGH, FALLING),
        (AuxChannel("ADC1", "V"), 5 * HIGH + 0.05 * NOISE, EDGES),
        (AuxChannel("ADC1", "V"), 3.3 * ~HIGH + 0.05 * NOISE, FALLING),
        (AuxChannel("In 3", "millivolts"), 5000 * HIGH - 2500 + 20 * NOISE, EDGES),
        (AuxChannel("Trigger", "uV"), np.where(np.arange(4000) % 700 == 3, np.nan, 5e6 * HIGH), EDGES),
        (AuxChannel("Trigger", ""), 1023 * HIGH + np.rint(2 * NOISE), EDGES),
        (AuxChannel("Status", ""), HIGH * np.where(np.arange(4000) < 1800, 255, 1), EDGES),
        (
            AuxChannel("ADC1", "V"),
            np.convolve(5 * HIGH[:1900], [0.03, 0.8, 0.3, -0.13])[:1900],
            [(1001, True), (1501, False)],
        ),
        (AuxChannel("ADC2", "V"), RAMP + 0.02 * NOISE, []),
        (AuxChannel("ADC2", ""), 100 * RAMP + 3 * NOISE, []),
        (AuxChannel("ADC2", ""), np.arange(4000), []),
        (AuxChannel("Force", "V"), 5 * HIGH, []),
        (AuxChannel("Grip", "N"), 5 * HIGH, []),
    ],
)
def test_edges_are_at_their_sample_and_a_sensor_has_none(channel, signal, expected, block):
    assert found(signal, channel, block) == expected
