import io
import json
from dataclasses import astuple, replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from support.movement import make_decoder, make_session, write_biopatrec

from emgd.errors import EmgdError
from emgd.storage import archive, decoder_file
from emgd.storage.decoder_file import check_fit, load_decoder, save_decoder
from emgd.storage.session_file import load_session, save_session
from emgd_drivers.source import StreamInfo
from emgd_dsp.movement.classifiers import CLASSIFIERS
from emgd_dsp.movement.control import Controller
from emgd_dsp.movement.decoder import Recipe
from emgd_dsp.movement.session import KnownUnit, no_firings
from emgd_dsp.movement.settings import ControlSettings
from emgd_dsp.movement.training import tabulate, train
from emgd_dsp.movement.windows import Window

HERE = Path(__file__).parent


def assert_same_trials(loaded, session, scale=1):
    assert (loaded.rate_hz, loaded.movements) == (session.rate_hz, session.movements)
    for got, trial in zip(loaded.trials, session.trials, strict=True):
        assert (got.movement, got.repetition, got.contraction) == (
            trial.movement,
            trial.repetition,
            trial.contraction,
        )
        np.testing.assert_array_equal(got.samples, scale * trial.samples)
        np.testing.assert_array_equal(got.firings, trial.firings)


def test_a_session_comes_back_whole(tmp_path):
    session = replace(make_session(), groups=((0, 1), (2,)), level=(0.2, 0.8), planned=4)
    session = session.with_trial(replace(session.trials[0], firings=np.array([[-5, 3, 1]])))
    save_session(tmp_path / "new" / "s", session)
    loaded = load_session(tmp_path / "new" / "s")
    assert_same_trials(loaded, session)
    assert replace(loaded, trials=()) == replace(session, trials=())


@pytest.mark.parametrize("classifier", CLASSIFIERS)
def test_a_saved_decoder_decides_the_same(tmp_path, classifier):
    recipe = Recipe(("log-mav", "tangent"), "pca", None, classifier)
    table = tabulate(make_session(("open", "twin"), 1), recipe.features)
    decoder = train(table, recipe)[0]
    save_decoder(tmp_path / "d", decoder)
    loaded = load_decoder(tmp_path / "d")
    assert (loaded.recipe, loaded.extractor, loaded.efforts) == (recipe, decoder.extractor, decoder.efforts)
    np.testing.assert_equal(loaded.decide(table.cut.windows), decoder.decide(table.cut.windows))


def test_files_of_version_1_still_open_and_decide():
    decoder = load_decoder(HERE / "version1.decoder")
    session = load_session(HERE / "version1.session")
    assert (session.movements, session.repetitions, session.labels) == (("open", "close"), [1, 2], ("a",))
    windows = [Window(trial.samples[100:300], 0, no_firings()) for trial in session.trials]
    assert decoder.decide(windows)[0] == ["open", "open", "close", "close"]
    # As that release computed them: a feature whose definition drifts would spoil stored decoders.
    scores = decoder.classifier.scores(decoder.extractor.measure(windows))[0]
    assert scores == pytest.approx([-80208.54, 19.28, -20306.62], abs=0.01)


@pytest.mark.parametrize("movements", [("open", "close + turn"), ("open",)])
@pytest.mark.parametrize("channels", [1, 3])
def test_biopatrec_sessions_load_as_they_are(tmp_path, movements, channels):
    session = make_session(movements)
    session = replace(
        session, trials=tuple(replace(t, samples=t.samples[:, :channels]) for t in session.trials)
    )
    assert_same_trials(load_session(write_biopatrec(tmp_path / "s.mat", session), 4), session, 4)


def test_biopatrec_version_7_3(tmp_path):
    session, path = make_session(("open", "close"), 1), tmp_path / "s.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in {"sF": 1000, "cT": 1.5, "rT": 1.5, "nR": 1}.items():
            file[f"recSession/{name}"] = [[value]]
        file["recSession/tdata"] = np.dstack([trial.samples for trial in session.trials]).T
        cells = [
            file.create_dataset(f"#refs#/{n}", data=[[ord(c)] for c in n]).ref for n in session.movements
        ]
        file.create_dataset("recSession/mov", data=[cells], dtype=h5py.ref_dtype)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    assert_same_trials(load_session(path), session)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"mov": np.array(["a", "b"], object)}, "names 2 movements"),
        ({"sF": None}, "lacks sF"),
        ({"sF": 0}, "above 0"),
        ({"cT": "three"}, "must be numbers"),
        ({"tdata": np.zeros((0, 0))}, "shape"),
    ],
)
def test_a_bad_biopatrec_session_is_refused_with_its_cause(tmp_path, changes, message):
    with pytest.raises(EmgdError, match=message):
        load_session(write_biopatrec(tmp_path / "s.mat", make_session(), **changes))


def test_wrong_and_damaged_files(tmp_path):
    path = tmp_path / "file"

    def refusal(load=load_decoder):
        with pytest.raises(EmgdError) as caught:
            load(path)
        assert str(path) in str(caught.value)
        return str(caught.value)

    assert "No such file" in refusal()
    save_decoder(path, make_decoder())
    assert "not a session, but another kind of file ('emgd decoder')" in refusal(load_session)
    path.write_bytes(path.read_bytes()[:5000])
    assert "damaged" in refusal()
    path.write_text("hello")
    assert "not a decoder" in refusal()
    path.unlink()
    archive.write(path, replace(decoder_file.FORMAT, migrations=(dict,) * decoder_file.FORMAT.version), {})
    assert "Upgrade emgd" in refusal()
    path.unlink()
    save_decoder(path, replace(make_decoder(), labels=("a",)))
    assert "damaged" in refusal()
    header = json.dumps({"format": "emgd decoder", "version": 1, "labels": {"array": "a0"}}).encode()
    np.savez(buffer := io.BytesIO(), header=np.frombuffer(header, np.uint8), a0=np.array([{}], object))
    path.write_bytes(buffer.getvalue())
    assert "allow_pickle=False" in refusal()
    path.write_bytes(write_biopatrec(tmp_path / "s.mat", make_session()).read_bytes()[:900])
    assert "cut short" in refusal(load_session)


@pytest.mark.parametrize(
    ("rate_hz", "labels", "message"),
    [
        (1000, "abcd", "hand.decoder was trained on 3 channels, and arm has 4"),
        (2000, "abc", "hand.decoder was trained at a rate of 1000 Hz, and arm runs at 2000 Hz"),
        (1000, "cab", "another order"),
    ],
)
def test_a_decoder_that_does_not_fit_is_refused_by_name(rate_hz, labels, message):
    check_fit(make_decoder(), Path("hand.decoder"), StreamInfo("arm", 1000.01, tuple("xyz")), ())
    with pytest.raises(EmgdError, match=message):
        check_fit(make_decoder(), Path("hand.decoder"), StreamInfo("arm", rate_hz, tuple(labels)), ())


def test_a_session_keeps_its_units_shapes(tmp_path):
    save_session(
        tmp_path / "s", replace(make_session(), units=(KnownUnit(4, 1, np.eye(2, dtype=np.float32)),))
    )
    ((number, group, waveform),) = map(astuple, load_session(tmp_path / "s").units)
    assert (number, group, waveform.tolist()) == (4, 1, [[1, 0], [0, 1]])


def test_a_decoder_of_version_1_commands_just_what_its_classifier_decides():
    decoder, session = load_decoder(HERE / "version1.decoder"), load_session(HERE / "version1.session")
    windows = [Window(trial.samples[100:300], 0, no_firings()) for trial in session.trials]
    commands = map(Controller(decoder, ControlSettings()).step, windows)
    names, confidences = zip(*((c.movement, c.confidence) for c in commands), strict=True)
    assert list(names) == decoder.decide(windows)[0]
    assert confidences == pytest.approx(decoder.decide(windows)[1])
