import numpy as np
import pytest
from scipy.linalg import logm
from scipy.signal import lfilter
from support.movement import make_session

from emgd_dsp.errors import DataError
from emgd_dsp.movement.features import FEATURES, Extractor, redundancies, resolve
from emgd_dsp.movement.signal_features import SIGNAL_FEATURES, Batch
from emgd_dsp.movement.tangent import tangent_vectors, whitener
from emgd_dsp.movement.training import tabulate
from emgd_dsp.movement.windows import Window, cut


def feature(name, *channels, rate_hz=1000):
    return SIGNAL_FEATURES[name](Batch(np.array([channels]), rate_hz))[0].squeeze()


@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "mav": 2,
        "iav": 12,
        "power": 28 / 6,
        "rms": (28 / 6) ** 0.5,
        "var": 28 / 5,
        "std": (28 / 5) ** 0.5,
        "wl": 16,
        "dam": 16 / 5,
        "wlr": np.log(16 / 23),
        "zc": 3,
        "ssc": 3,
        "mfl": np.log10(8),
        "katz": np.log(5) / (np.log(5) + np.log(4 / 16)),
        "cardinality": 6,
        "ttp": 28 / 6,
        "log-mav": np.log(2),
    }.items(),
)
def test_definitions_by_hand_whatever_the_offset(name, expected):
    assert feature(name, np.array([1, 3, -2, -1, 2, -3]) + 100) == pytest.approx(expected)


def test_repeated_values():
    x = [5, 5, 5, 5, 1, 1, 2, 3]
    assert feature("cardinality", x) == 4
    assert feature("rough-entropy", x) == pytest.approx(4 / 8 * 2 + 2 / 8 * 1)


def test_spectral_features_of_two_tones():
    t = np.arange(200) / 1000
    x = 2 * np.sin(2 * np.pi * 100 * t) + np.sin(2 * np.pi * 300 * t)  # powers 2 and 0.5
    moments = [2 * 100**k + 0.5 * 300**k for k in range(5)]
    expected = {"mnf": 140, "mdf": 100, "pkf": 100, "mnp": 2.5 / 101, "fwl": 2 * (2**0.5 + 0.5**0.5)}
    expected |= {f"sm{k}": moments[k] for k in (1, 2, 3)}
    expected["irregularity"] = moments[2] / (moments[0] * moments[4]) ** 0.5
    assert {name: float(feature(name, x)) for name in expected} == pytest.approx(expected)


def test_wavelet_energy_is_kept_and_lies_in_the_tones_band():
    x = np.sin(2 * np.pi * 45 * np.arange(256) / 256)
    energies = np.exp(feature("wavelet", x))
    assert energies.sum() == pytest.approx(128)
    assert energies.argmax() == 3  # an eighth to a quarter of the rate


def test_models_of_a_known_process():
    noise = np.random.default_rng(0).normal(size=40_000)
    x = lfilter([1], [1, -0.8], noise)
    assert feature("ar4", x) == pytest.approx([0.8, 0, 0, 0], abs=0.02)
    n = np.arange(1, 25)
    assert feature("cepstrum", x) == pytest.approx(0.8**n / n, abs=0.02)
    assert feature("higuchi", noise) == pytest.approx(2, abs=0.02)
    assert feature("higuchi", noise.cumsum()) == pytest.approx(1.5, abs=0.02)
    assert feature("correlation", x, noise, -x) == pytest.approx([0.6, -1, -0.6], abs=0.02)


def test_tangent_length_is_the_riemannian_distance():
    x = np.random.default_rng(0).normal(size=(5, 3, 20))
    covariances = x @ x.swapaxes(1, 2)
    w = whitener(covariances)
    distances = [np.linalg.norm(logm(w @ c @ w)) for c in covariances]
    assert np.linalg.norm(tangent_vectors(covariances, w), axis=1) == pytest.approx(distances)


def test_unit_rates_and_drive_ignore_firings_that_live_use_would_not_have_yet():
    rows = [(at, 1, 0) for at in range(0, 2000, 100)] + [(at, 2, 0) for at in range(0, 2000, 50)]
    extractor = Extractor(("unit-rate", "drive"), 1000, (0,), (1, 2, 3), ((0,), (1,)))
    for firings in (np.array(rows), np.array([row for row in rows if row[0] < 970])):
        measured = extractor.measure([Window(np.ones((200, 1), np.float32), 1000, firings)])
        assert measured["unit-rate"][0] == pytest.approx([10, 20, 0])
        assert measured["drive"][0] == pytest.approx([30, 0])


def test_one_window_at_a_time_gives_the_training_values():
    windows = cut(make_session()).windows[::25]
    windows = [w._replace(firings=np.array([[w.end - 100 - k, 1, 0]])) for k, w in enumerate(windows)]
    extractor = Extractor(FEATURES, 1000, (0, 2), (1,), ((0,),))
    together = extractor.measure(windows)
    for k, window in enumerate(windows):
        for name, values in extractor.measure([window]).items():
            np.testing.assert_allclose(values[0], together[name][k], rtol=1e-9, atol=1e-12, err_msg=name)


def test_names():
    assert resolve(["Hudgins, ar4", "log_mav,wl"]) == ("mav", "wl", "zc", "ssc", "ar4", "log-mav")
    with pytest.raises(DataError, match=r"no feature 'hudgin'.*hudgins"):
        resolve(["hudgin"])
    with pytest.raises(DataError, match="motor-unit features need units"):
        tabulate(make_session(), ("drive",))


def test_redundant_features_are_named():
    assert redundancies(tabulate(make_session(), ("mav", "wl", "zc")).measured) == []
    assert redundancies(
        {"wl": np.arange(9.0)[:, None], "dam": np.arange(9.0)[:, None] / 7, "zc": np.ones((9, 1))}
    ) == [
        "zc is the same in every window and adds nothing",
        "collinear features add nothing: wl and dam",
    ]
