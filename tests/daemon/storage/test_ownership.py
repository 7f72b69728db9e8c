"""The rules that keep a user's work: one writer, private folders, identities, and what may be replaced."""

import shutil
import stat
import subprocess
import sys

import numpy as np
import pytest
from support.results import made_results

from emgd.errors import EmgdError
from emgd.storage import archive, bank_file, decoder_file, session_file
from emgd.storage.identity import recording_digest
from emgd.storage.lock import one_writer
from emgd.storage.ownership import check_replaceable
from emgd.storage.results import is_in_results, load_results
from emgd.system import make_private_folder
from emgd_drivers.files import open_recording

HOLDER = """
import pathlib, sys
from emgd.storage.lock import one_writer
with one_writer(pathlib.Path(sys.argv[1])):
    print(flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("name", [".", "bank.json"])
def test_a_second_writer_is_refused_until_the_first_has_gone(tmp_path, name):
    path = tmp_path / name
    command = [sys.executable, "-c", HOLDER, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(EmgdError, match="Another emgd is writing"), one_writer(path):
            pass
        holder.kill()
    with one_writer(path), pytest.raises(EmgdError, match="Another emgd"), one_writer(path):
        pass
    assert not list(tmp_path.iterdir())


def test_only_the_folders_that_are_made_are_private(tmp_path):
    tmp_path.chmod(0o755)
    make_private_folder(tmp_path / "a" / "b")
    make_private_folder(tmp_path)
    assert [stat.S_IMODE((tmp_path / name).stat().st_mode) for name in (".", "a", "a/b")] == [
        0o755,
        0o700,
        0o700,
    ]


def test_a_recording_is_known_by_its_samples(tmp_path):
    def digest(samples, length=None):
        np.save(tmp_path / "a.npy", samples)
        return recording_digest(open_recording(tmp_path / "a.npy", 10_000, 1), length)

    samples = np.random.default_rng(0).integers(-99, 99, (200_000, 2)).astype(np.int16)
    first = digest(samples)
    assert digest(samples.astype(float)) == first == digest(np.vstack([samples, samples]), len(samples))
    samples[150_001, 1] += 1
    assert digest(samples) != first


def test_a_spot_check_reads_no_more_of_a_longer_recording(tmp_path, monkeypatch):
    monkeypatch.setattr("emgd.storage.identity.PIECE_VALUES", 10)
    np.save(tmp_path / "a.npy", np.arange(100_000.0))
    recording, starts = open_recording(tmp_path / "a.npy", 10_000, 1), []
    read = recording.read
    recording.read = lambda start, stop: starts.append(start) or read(start, stop)
    recording_digest(recording, spot=True)
    assert len(starts) == 64 and starts[-1] > 98_000


def test_a_file_is_replaced_only_by_one_of_its_kind(tmp_path):
    folder, path = made_results(tmp_path).folder, tmp_path / "arm"
    for _ in range(2):
        archive.write(path, session_file.FORMAT, {"samples": np.zeros(3)})
    check_replaceable(folder / "bank.json", bank_file.FORMAT)
    for other in (path, folder, folder / "bank.json", folder / "units.csv", tmp_path / "rec.dat"):
        with pytest.raises(EmgdError, match="is not replaced"):
            archive.write(other, decoder_file.FORMAT, {})
    path.write_text('{"format": "emgd-bank", "version": 99}')
    with pytest.raises(EmgdError, match="later emgd"):
        check_replaceable(path, bank_file.FORMAT)
    assert is_in_results(folder / "bank.json") and not is_in_results(tmp_path / "bank.json")


def test_a_result_knows_when_it_has_been_replaced(tmp_path):
    results = load_results(made_results(tmp_path).folder)
    assert load_results(shutil.copytree(results.folder, tmp_path / "copy")).identity == results.identity
    results.check_current()
    firings = results.folder / "firings.csv"
    firings.write_text(firings.read_text().replace(",3,", ",4,"))
    with pytest.raises(EmgdError, match="decomposed again"):
        results.check_current()
