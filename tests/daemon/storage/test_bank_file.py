import base64
import json
import os
from dataclasses import asdict, replace

import numpy as np
import pytest

from emgd.errors import EmgdError
from emgd.storage import bank_file
from emgd_dsp.live.packing import pack


def array(*shape):
    values = np.arange(np.prod(shape), dtype="<f4") / 7
    return {"shape": list(shape), "float32": base64.b64encode(values.tobytes()).decode()}


def version_1():
    """A bank as version 1 stores it. Users keep such files, so whatever changes, this one must open."""
    train = {"firings": 40, "idi_mean_ms": 90.5, "idi_sd_ms": 9, "valid": True, "validity": 0.9}
    unit = {"key": 3, "id": 7, "published": True, "active": True, "last_sample": 2**33, "train": train}
    unit |= {"weight": 40, "threshold": 0.02}
    unit |= {"template": array(2, 280), "modes": array(4, 2, 48), "waveform": array(2, 875)}
    bank = {"group": 1, "rate_hz": 31250, "whitening": array(2, 9), "units": [unit]}
    about = {"format": "emgd-bank", "version": 1, "rate_hz": 31250, "groups": [[0], [1, 2]], "next_id": 9}
    return about | {"banks": [bank], "names": {"7": "thumb"}}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "bank.json").write_text(json.dumps(version_1()))
    return tmp_path / "bank.json"


def test_version_1_opens_and_is_saved_again_unchanged(path):
    saved = bank_file.load(path)
    (unit,) = saved.banks[0].units
    assert (unit.id, unit.train.idi_mean_ms, saved.next_id, saved.names) == (7, 90.5, 9, {7: "thumb"})
    assert unit.template[1, 0] == 40
    assert (unit.interval_ms, unit.trust, saved.banks[0].mixing.tolist()) == (90.5, 1, [[1, 0], [0, 1]])
    assert pack(saved.banks[0]).units["id"].tolist() == [7]
    bank_file.save(path, replace(saved, next_id=np.int64(9)))
    np.testing.assert_equal(asdict(bank_file.load(path)), asdict(saved))


def test_a_failed_save_leaves_the_old_bank_and_no_litter(path, monkeypatch):
    saved, before = bank_file.load(path), path.read_bytes()

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(EmgdError, match="No space left"):
        bank_file.save(path, saved)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before


def test_a_bank_is_refused_for_another_rate_or_grouping(path):
    saved = bank_file.load(path)
    assert saved.banks_for(31250.001, [[0], range(1, 3)])[0].units[0].last_sample == 0
    with pytest.raises(EmgdError, match=r"31250 Hz.*10000 Hz"):
        saved.banks_for(10_000, saved.groups)
    with pytest.raises(EmgdError, match="groups 1 2-3, and this run has 1 2 3"):
        saved.banks_for(31250, [[0], [1], [2]])


@pytest.mark.parametrize(
    ("level", "key", "value", "cause"),
    [
        ("file", "version", 99, "Upgrade emgd"),
        ("file", "format", "emgd-decoder", "another kind of file"),
        ("file", "next_id", 7, "ids"),
        ("file", "groups", [[0], [0, 1]], "overlap"),
        ("file", "groups", [[0, 1]], "is damaged"),
        ("file", "rate_hz", 0, "rate"),
        ("bank", "whitening", array(2, 3), "noise model"),
        ("bank", "units", [version_1()["banks"][0]["units"][0] | {"id": 0}] * 193, "more than 192"),
        ("unit", "template", array(2, 279), "wrong shape"),
        ("unit", "modes", array(4, 1, 48), "wrong shape"),
        ("unit", "waveform", array(0, 0), "wrong shape"),
        ("unit", "waveform", array(875), "wrong shape"),
        ("unit", "waveform", array(4) | {"shape": [10**9, 10**9]}, "shape and size"),
        ("unit", "waveform", {"shape": [1], "float32": "AADAfw=="}, "NaN"),
        ("unit", "trust", 2, "impossible values"),
        ("unit", "id", "7", "Expected `int`"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_what_the_kernels_would_take_on_trust_is_checked(path, level, key, value, cause):
    file = version_1()
    {"file": file, "bank": file["banks"][0], "unit": file["banks"][0]["units"][0]}[level][key] = value
    path.write_text(json.dumps(file))
    with pytest.raises(EmgdError, match=cause):
        bank_file.load(path)


def test_a_results_bank_may_list_more_units_than_the_kernels_hold(path):
    file = version_1() | {"next_id": 250}
    file["banks"][0]["units"] = [file["banks"][0]["units"][0] | {"id": id_} for id_ in range(1, 201)]
    path.write_text(json.dumps(file))
    assert len(bank_file.load(path, for_kernels=False).banks[0].units) == 200


def test_an_unpublished_template_needs_no_waveform(path):
    file = version_1()
    file["banks"][0]["units"][0] |= {"id": 0, "published": False, "waveform": array(0, 0)}
    path.write_text(json.dumps(file))
    assert bank_file.load(path).banks[0].units[0].waveform.size == 0


def test_cut_huge_and_missing_files_are_named(path):
    for size, cause in (
        (500, "is damaged"),
        (0, "is damaged"),
        (bank_file.MAX_BYTES + 1, "larger than"),
    ):
        os.truncate(path, size)
        with pytest.raises(EmgdError, match=cause):
            bank_file.load(path)
    with pytest.raises(EmgdError, match="No such file"):
        bank_file.load(path.with_name("none"))
