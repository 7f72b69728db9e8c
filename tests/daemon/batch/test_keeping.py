"""No command and no call of the library loses, replaces or mixes up what a folder of results holds."""

import errno
import json
import os
import shutil
import signal
import stat
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import emgd
from emgd.batch.export import export_reviewed
from emgd.cli import build
from emgd.client import keys
from emgd.storage import folder as folders
from emgd.storage.edits import Drop, EditLog, Rename
from emgd.storage.lock import one_writer
from emgd.storage.manifest import repoint
from emgd.storage.results import load_results
from emgd_drivers.files import open_recording
from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded:DeprecationWarning")  # pytest's threads

RATE_HZ = 8000
RELEASED = Path(__file__).parents[2] / "released" / "release2"
OUT = Path("out/p")
FULL = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture(scope="module")
def signals():
    return [
        simulate(Scene(rate_hz=RATE_HZ, units=2, distant=0, seed=seed), 4.0).samples for seed in (1, 2, 4)
    ]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command in this process, which has loaded the kernels already."""
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)
    yield lambda line: CliRunner().invoke(build(), line.split(), catch_exceptions=False)
    signal.signal(signal.SIGTERM, handler)


@pytest.fixture
def decompose(run, signals):
    """p.hea is decomposed into out/p. Call it to do that again."""

    def again(options=""):
        return run(f"decompose p.hea --out out --no-report {options}")

    record("p.hea", signals[0])
    assert again().exit_code == 0
    return again


def record(path, samples):
    write_wfdb(Path(path), [samples], RATE_HZ, ["needle"], 0.5)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def drop_a_unit(folder=OUT):
    results = load_results(folder)
    EditLog(results).apply(Drop(unit := max(results.units)))
    return unit


def fail(*_, **__):
    raise FULL


def test_a_replaced_recording_is_refused_and_a_copied_one_is_not(decompose, run, signals, tmp_path_factory):
    copied = shutil.copytree(".", tmp_path_factory.mktemp("copy") / "all", copy_function=shutil.copyfile)
    times = {name: Path(name).stat().st_mtime_ns for name in ("p.hea", "p.dat")}
    record("p.hea", signals[1])
    for name, time in times.items():
        os.utime(name, ns=(time, time))
    for use in (lambda: run("export out"), lambda: emgd.load(OUT).save("again")):
        with pytest.raises(emgd.EmgdError, match="has changed since it was decomposed"):
            use()
    assert run(f"export {copied}/out").exit_code == 0
    assert "Skipped" not in decompose("--resume").output


def test_an_earlier_release_s_results_know_their_recording_by_its_units(tmp_path, signals):
    app = shutil.copytree(RELEASED / "app", tmp_path / "app")
    (folder,) = app.glob("emgd-exams/*/site1")
    own = load_results(folder).open_recording()
    samples, labels = own.read(0, own.length), own.info.labels
    write_wfdb(app / "export/site1.hea", [np.roll(samples, 777, axis=0)], RATE_HZ, labels, 0.5)
    with pytest.raises(emgd.EmgdError, match="has changed"):
        export_reviewed(folder)
    write_wfdb(folder / "kept.hea", [samples], RATE_HZ, labels, 0.5)
    repoint(folder, open_recording(folder / "kept.hea"))
    assert load_results(folder).open_recording().path.name == "kept.hea"


def test_another_recording_s_results_are_set_aside_with_their_review(decompose, run, signals):
    dropped = drop_a_unit()
    run("export out")
    before = emgd.load(OUT).trains
    Path("b").mkdir()
    record("b/p.hea", signals[1])
    assert "are now in" in run("decompose b/p.hea --out out --no-report").stderr
    kept = emgd.load(OUT / "replaced1")
    assert dropped not in kept.trains and kept.trains.keys() == before.keys() and len(kept.verdicts)
    assert (OUT / "replaced1/edited/units.csv").exists()
    assert not emgd.load("out").warnings and not (OUT / "edited").exists()


def test_a_rerun_replaces_only_what_is_as_emgd_wrote_it(decompose):
    decompose("--export eaf,spikeinterface")
    (OUT / "firings.eaf").write_text("corrected in EMGlab")
    (OUT / "notes.txt").write_text("mine")
    assert decompose().exit_code == 0
    assert contents(OUT / "replaced1") == {Path("firings.eaf"): b"corrected in EMGlab"}
    assert (OUT / "notes.txt").exists() and not (OUT / "sorting.npz").exists()


def test_an_earlier_release_s_results_are_kept_whole_by_a_rerun(tmp_path):
    folder = shutil.copytree(RELEASED / "results/array", tmp_path / "array")
    before, result = contents(folder), emgd.load(folder)
    result.save(folder, report=False)
    assert set(before.values()) <= set(contents(folder).values())
    assert list(emgd.load(folder).trains) == list(result.trains) == [1, 2, 3, 4, 5]
    assert "replaced1" in result.warnings[-1]


@pytest.mark.parametrize(
    "name", ["reference.csv", "firings.eaf", "units.csv", "report.html", "decomposition.json"]
)
def test_a_user_s_file_is_never_replaced(run, signals, name):
    Path("p01").mkdir()
    record("p01/p01.hea", signals[0])
    Path("p01", name).write_text("mine")
    before = contents("p01")
    done = run("decompose p01/p01.hea --out .")
    assert done.exit_code == 1 and name in done.stderr
    with pytest.raises(emgd.EmgdError, match=name):
        emgd.load(RELEASED / "results/array").save("p01")
    assert contents("p01") == before


def test_results_may_share_a_folder_with_their_recording(run, signals):
    Path("p01").mkdir()
    record("p01/p01.hea", signals[0])
    assert [run("decompose p01/p01.hea --out . --no-report").exit_code for _ in range(2)] == [0, 0]
    assert emgd.load("p01").trains and not Path("p01/replaced1").exists()


def test_saving_does_not_erase_later_edits(decompose):
    unit = drop_a_unit()
    result = emgd.load(OUT)
    for _ in range(2):
        result.save(OUT, report=False)
    log = EditLog(load_results(OUT))
    log.undo()
    log.apply(Rename(unit, "later"))
    before = contents(OUT)
    with pytest.raises(emgd.EmgdError, match="has other edits"):
        result.save(OUT)
    assert contents(OUT) == before
    decompose("--live")
    with pytest.raises(emgd.EmgdError, match="decomposed again"):
        result.save(OUT)


def test_an_array_s_only_copy_is_kept_and_travels_with_its_results(tmp_path, signals):
    samples = signals[0].copy()
    first, folder = emgd.decompose(samples, RATE_HZ), tmp_path / "a"
    for _ in range(2):
        first.save(folder, report=False)
    before = contents(folder)
    with pytest.raises(emgd.EmgdError, match="results of another signal"):
        emgd.decompose(signals[1], RATE_HZ).save(folder)
    samples[:] = signals[1]
    with pytest.raises(emgd.EmgdError, match="signal has changed"):
        first.save(tmp_path / "c")
    assert contents(folder) == before and not (folder / "replaced1").exists()
    emgd.load(folder).save(tmp_path / "b", report=False)
    shutil.rmtree(folder)
    np.testing.assert_allclose(
        load_results(tmp_path / "b").open_recording().read(0, 99), signals[0][:99], atol=1e-3
    )


def test_a_review_outlasts_a_new_decomposition(decompose, run):
    dropped = drop_a_unit()
    run("export out")
    before = contents(OUT / "edited")
    assert "reviewed results are now in" in decompose("--live").stderr
    with pytest.raises(emgd.EmgdError, match="decomposed again after its review"):
        run("export out")
    assert contents(OUT / "edited") == before
    assert (
        dropped not in emgd.load(OUT / "replaced1").trains
        and dropped in load_results(OUT / "replaced1").units
    )
    drop_a_unit()
    run("export out")
    assert contents(OUT / "edited/replaced1").items() < before.items()


def test_a_second_writer_is_refused(decompose, run):
    run("export out")
    with one_writer(OUT), one_writer(OUT / "edited"), one_writer(Path("s.hea")):
        done = decompose()
        assert done.exit_code == 1 and "Another emgd is writing" in done.stderr
        for use in (lambda: emgd.load(OUT).save(OUT), lambda: run("export out"), lambda: run("simulate s")):
            with pytest.raises(emgd.EmgdError, match="Another emgd is writing"):
                use()


def test_a_full_disk_leaves_the_old_results_whole(decompose, run, monkeypatch):
    run("decompose p.hea --out out --export eaf")
    run("export out")
    drop_a_unit()
    before = contents("out")
    monkeypatch.setattr("emgd.report.render.write_atomically", fail)
    done = run("decompose p.hea --out out --live")
    assert done.exit_code == 1 and "No space left" in done.stderr
    for use in (lambda: emgd.load(OUT).save(OUT), lambda: run("export out")):
        with pytest.raises(emgd.EmgdError, match="No space left"):
            use()
    assert contents("out") == before


@pytest.mark.parametrize("moves", [0, 3, 9])
def test_an_interruption_among_the_renames_is_undone(decompose, monkeypatch, moves):
    before, replace_file, count = contents("out"), folders.replace_file, iter(range(99))

    def interrupted(*paths):
        replace_file(*paths)
        if next(count) == moves:
            raise KeyboardInterrupt

    monkeypatch.setattr(folders, "replace_file", interrupted)
    assert decompose("--live").exit_code == 130
    assert contents("out") == before


@pytest.mark.parametrize("written", [0, 1, 2])
def test_keys_can_be_made_after_a_full_disk(run, monkeypatch, written):
    certificate, count = keys.certificate, iter(range(9))
    with monkeypatch.context() as patch, pytest.raises(emgd.EmgdError, match="No space left"):
        patch.setattr(
            keys, "certificate", lambda *some: certificate(*some) if next(count) < written else fail()
        )
        run("keys k")
    assert all(contents("k").values())
    Path("k/server.key_secret").write_bytes(b"")  # as an earlier release left it
    assert run("keys k").exit_code == 0
    assert keys.allowed_keys(Path("k")) == set(
        keys.read_keys(Path("k/clients/client.key_secret"), "public-key")
    )


def test_new_units_of_different_recordings_get_different_ids(decompose, run, signals):
    for name, samples in zip("abc", (signals[1], signals[2], -signals[1]), strict=True):
        record(f"{name}.hea", samples)
    run("decompose a.hea b.hea --out out --no-report --earlier out/p")
    run("decompose a.hea b.hea c.hea --out out --no-report --earlier out/p --resume")
    new = [set(emgd.load(f"out/{name}").trains) - set(emgd.load(OUT).trains) for name in "abc"]
    assert all(new) and sum(map(len, new)) == len(set.union(*new))


def test_a_score_follows_the_edits(decompose, run):
    drop_a_unit()
    scored = json.loads(run("score out/p/firings.csv out --json").stdout)
    assert (scored["missed"], scored["accuracy"]) == (1, 100)


def test_too_many_units_to_score_are_refused(run):
    Path("many.csv").write_text("time_s,unit\n" + "".join(f"{n / 100},{n}\n" for n in range(3000)))
    with pytest.raises(emgd.EmgdError, match="more than 1000 units"):
        run("score many.csv many.csv")


def test_folders_of_results_are_private(decompose, run):
    run("export out")
    emgd.load(OUT).save("new/saved", report=False)
    for folder in ("out", OUT, OUT / "edited", "new", "new/saved"):
        assert stat.S_IMODE(Path(folder).stat().st_mode) == 0o700


def test_resume_knows_a_recording_by_its_content(decompose):
    os.utime("p.dat", (1, 1))
    assert "Skipped 1" in decompose("--resume").output
