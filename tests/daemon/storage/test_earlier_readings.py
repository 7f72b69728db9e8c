"""Results find the samples that they were made from, though their file is now read otherwise."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat
from support import vendor_files
from support.files import noise, write_xdf, xdf_stream

from emgd.storage.earlier_readings import open_if_same
from emgd.storage.manifest import Manifest, Origin, origin_at
from emgd_drivers.files import ReadOptions

COUNTS, INDEX = noise(4096, 1), np.arange(4096)
UV = COUNTS / 2


def raw_without_a_layout(folder):
    COUNTS.tofile(folder / "a.raw")
    return "a.raw", ReadOptions(5000, 0.5), ("channel 1",), UV


def wfdb_without_a_gain(folder):
    COUNTS.tofile(folder / "a.dat")
    (folder / "a.hea").write_text("a 1 5000\na.dat 16\n")
    return "a.hea", ReadOptions(), ("channel 1",), COUNTS * 5


def counts_beside_a_factor(folder):
    savemat(folder / "a.mat", {"emg": COUNTS, "fs": 5000, "units": "uV", "scale_factor": 0.5})
    return "a.mat", ReadOptions(), ("channel 1",), COUNTS


def a_force_taken_for_emg(folder):
    both = np.c_[UV, INDEX // 9]
    np.savetxt(folder / "a.csv", both, "%g", ",", header="needle (uV),force (uV)", comments="")
    return "a.csv", ReadOptions(5000), ("needle", "force"), both


def spike2_as_a_plain_matrix(folder):
    wave = {"title": "Needle", "values": COUNTS, "interval": 2e-4, "units": "mV", "scale": 5e-4}
    savemat(folder / "a.mat", {"a": wave})
    return "a.mat", ReadOptions(), ("channel 1",), COUNTS * 1e3


def descriptions_unread(folder):
    savemat(folder / "a.mat", {"Data": UV, "SamplingFrequency": 5000, "Description": "Wire (1)[uV]"})
    return "a.mat", ReadOptions(scale_uv=1), ("channel 1",), UV


def a_pause_closed_up(folder):
    emg = "EMG", "uV", 1, {0: COUNTS[:2048, 0], 2748: COUNTS[2048:, 0]}
    vendor_files.save_smr(folder / "a.smr", [("Force", "N", 4, {0: np.arange(1199)}), emg])
    return "a.smr", ReadOptions(), ("EMG",), UV


def only_the_longer_loss_seen(folder):
    numbers = INDEX + 30 * (INDEX >= 1000) + 700 * (INDEX >= 2048)
    write_xdf(folder / "a.xdf", xdf_stream(1, "needle", UV, 100 + numbers / 5000, 5000))
    return "a.xdf", ReadOptions(), ("needle",), np.insert(UV, [2048] * 700, np.nan, axis=0)


def a_scaling_factor_unread(folder):
    write_xdf(
        folder / "a.xdf",
        xdf_stream(1, "needle", COUNTS, None, 5000, more="<scaling_factor>0.5</scaling_factor>"),
    )
    return "a.xdf", ReadOptions(), ("needle",), COUNTS


@pytest.mark.parametrize(
    "save",
    [
        raw_without_a_layout,
        wfdb_without_a_gain,
        counts_beside_a_factor,
        a_force_taken_for_emg,
        spike2_as_a_plain_matrix,
        descriptions_unread,
        a_pause_closed_up,
        only_the_longer_loss_seen,
        a_scaling_factor_unread,
    ],
)
def test_the_samples_are_those_of_then(tmp_path, save):
    name, options, labels, samples = save(tmp_path)
    manifest = Manifest(
        "a", "0.1.0", Origin(name, name, options, ()), 5000, len(samples), labels, ((0,),), {}
    )
    recording = open_if_same(manifest, tmp_path / name)
    assert_array_equal(recording.read(0, recording.length), samples)
    with_digest = replace(manifest, recording=origin_at(manifest, recording, tmp_path))
    assert_array_equal(open_if_same(with_digest, tmp_path / name).read(0, len(samples)), samples)
    assert open_if_same(replace(manifest, length=len(samples) + 5000), tmp_path / name) is None
