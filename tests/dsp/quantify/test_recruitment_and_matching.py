import numpy as np
import pytest

from emgd_dsp.quantify.matching import match_units, track_units
from emgd_dsp.quantify.recruitment import Recruitment, lost_units, recruitment, rest_level

TIMES_S = np.arange(1001) / 100
FORCE = np.interp(TIMES_S, [0, 4, 8], [0, 12, 0])
TRAIN = np.concatenate([[0.7], np.arange(2, 4, 0.125), np.arange(4, 7.01, 0.2)])  # after a stray firing


def measured(train, live=False, force=FORCE, sign=1):
    return recruitment(train, (TIMES_S, force), 10, live, sign)


def test_thresholds_and_rates():
    assert list(vars(measured(TRAIN)).values())[:4] == pytest.approx([6, 3, 8, 5])


def test_what_was_not_seen_is_empty_with_its_reason():
    assert measured(np.arange(0.05, 10, 0.1)) == Recruitment(
        recruitment_note="firing from the start; firing to the end"
    )
    assert measured(TRAIN[:3]) == Recruitment(recruitment_note="too few firings")
    assert measured(TRAIN, live=True).recruitment_threshold is None
    lost = measured(TRAIN, force=np.where(TIMES_S > 5, np.nan, 1))
    assert (lost.derecruitment_threshold, lost.recruitment_note) == (None, "the reference is lost there")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("first_s", "last_s", "thresholds"),
    [(1, 3, (3, None)), (1, 5, (3, None)), (5.5, 7, (None, 3)), (3, 7, (9, 3))],
)
def test_an_end_that_the_muscle_did_not_make_has_no_threshold(first_s, last_s, thresholds, sign):
    found = measured(np.linspace(first_s, last_s, 21), force=sign * FORCE, sign=sign)
    expected = [value and pytest.approx(sign * value) for value in thresholds]
    assert [found.recruitment_threshold, found.derecruitment_threshold] == expected
    assert bool(found.recruitment_note) == (None in thresholds)


def test_a_late_start_is_told_from_hysteresis_by_its_rate():
    def train(first_s, last_s, rate_hz):
        return [np.arange(first_s, last_s, 1 / rate_hz)]

    units = {
        1: train(1, 7, 8),
        2: train(2, 6, 8),
        3: train(3, 7, 8),
        4: train(3, 7, 14),
        5: train(1.5, 6.5, 9),
    }
    assert lost_units(units, lambda unit: (TIMES_S, FORCE), (0, 10)) == [4]


@pytest.mark.parametrize(("offset", "sign"), [(5, 1), (-20, 1), (30, -1)])
def test_the_level_at_rest(offset, sign):
    force = offset + sign * FORCE + np.random.default_rng(0).normal(0, 0.03, len(FORCE))
    firings_s = np.sort(np.concatenate([np.arange(at, 8 - at, 0.1) for at in (1, 2, 3)]))
    assert rest_level(firings_s, TIMES_S, force) == (pytest.approx(offset, abs=0.02), sign)
    assert rest_level(np.arange(0, 10, 0.1), TIMES_S, FORCE + 40) == (None, 1)


def mup(width_ms, size=1.0, shift_ms=0.0, satellite=0.5):
    time = (np.arange(280) / 10 - 8 - shift_ms) / width_ms
    late = time - 6
    return (-300 * size * (time * np.exp(-(time**2)) + satellite * late * np.exp(-(late**2))))[None].astype(
        np.float32
    )


def test_size_and_shape_count_and_a_shift_does_not():
    now = {1: mup(0.5, 1.05, 0.73), 2: mup(0.5, 2), 3: mup(1.5), 4: mup(0.5, -1)}
    (match,) = match_units(now, 10_000, {7: mup(0.5), 8: mup(0.2)}, 10_000)
    assert match[:2] == (1, 7) and match.certainty > 0.95


def test_plain_shapes_must_agree_more_closely():
    def matched(satellite):
        return match_units({1: mup(0.5, 1.25, 0, satellite)}, 10_000, {7: mup(0.5, 1, 0, satellite)}, 10_000)

    assert matched(0.5) and not matched(0)


def test_a_twin_halves_the_certainty():
    (match,) = match_units({1: mup(0.5)}, 10_000, {7: mup(0.5), 8: mup(0.5, 1.02)}, 10_000)
    assert match.earlier == 7 and match.certainty == pytest.approx(0.5, abs=0.01)


def test_tracks_follow_units_through_gaps_in_any_order_and_leave_twins_apart():
    shapes = {"a": mup(0.5), "b": mup(0.3, 2), "c": mup(0.8, -1), "twin": mup(0.5, 1.01)}

    def tracks(*recordings):
        found = track_units([({name: shapes[name] for name in own}, 10_000) for own in recordings])
        return [list(own.values()) for own in found]

    assert tracks("ab", "", "cb", "ac") == [[0, 1], [], [2, 1], [0, 2]]
    assert tracks("ac", "cb", "ab") == [[0, 1], [1, 2], [0, 2]]
    assert tracks(["a", "twin", "b"], "ab") == [[0, 1, 2], [3, 2]]


def test_a_grid_s_units_are_told_apart_by_their_places():
    random, time_ms = np.random.default_rng(0), np.arange(57) / 2.048 - 8
    rows, columns = np.divmod(np.arange(64), 8)

    def skin_mup(row, column):
        time = (time_ms - 1.2 * (np.abs(rows - row)[:, None] - 1)) / 1.5
        wave = 100 * time * np.exp(-(time**2)) / (1 + (columns - column)[:, None] ** 2 / 4)
        return (wave + random.normal(0, 2, wave.shape)).astype(np.float32)

    places = [(2, 2), (2, 4), (4, 2), (5, 6)]
    found = track_units([({at: skin_mup(*places[at]) for at in own}, 2048) for own in ((0, 1, 3), (2, 3, 0))])
    assert found == [{0: 0, 1: 1, 3: 2}, {2: 3, 3: 2, 0: 0}]
