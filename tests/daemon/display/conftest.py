import numpy as np
import pytest
from playwright.sync_api import expect
from support.display import Display
from support.display import browser as browser
from support.display import page as page
from support.stage import staged

from emgd.storage.manifest import Manifest, Origin
from emgd.storage.results import Results, save_results
from emgd_drivers.files import ReadOptions
from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_dsp.bank import Bank, Train, Unit
from emgd_dsp.live.state import CORE, LENGTH, MODES, WHITENING_TAPS
from emgd_dsp.records import MUP, REVISION
from emgd_dsp.simulate.scene import Scene
from emgd_dsp.simulate.simulator import simulate


@pytest.fixture(scope="session")
def truth():
    """Two needles with three units each."""
    return simulate(Scene(10_000, channels=2, units=3, distant=4, idi_cv=0.1), 4)


@pytest.fixture
def decomposed(tmp_path, truth):
    """Writes the folder of a perfect decomposition, after `spoil(mups)` if that is given."""

    def write(spoil=lambda mups: mups, labels=("left", "right"), waveforms=None):
        write_wfdb(tmp_path / "record.hea", [truth.samples], truth.rate_hz, labels, 0.5)
        firings = truth.firings[np.isin(truth.firings["unit"], truth.scored)]
        mups = np.zeros(len(firings), MUP)
        mups["certainty"] = 0.95
        for field in "sample", "unit", "group":
            mups[field] = firings[field]
        mups, shapes = spoil(mups), truth.waveforms | (waveforms or {})
        train, banks = Train(valid=True, validity=0.97), []
        unused = np.zeros((1, LENGTH), np.float32), np.zeros((MODES, 1, CORE), np.float32)
        for group in range(2):
            ids = set(mups["unit"][mups["group"] == group].tolist()) - {0}
            units = (Unit(n, n, True, True, 0, train, *unused, 1, 0, shapes[n]) for n in ids)
            banks.append(
                Bank(
                    group,
                    truth.rate_hz,
                    np.ones((1, WHITENING_TAPS), np.float32),
                    tuple(units),
                    np.eye(1, dtype=np.float32),
                )
            )
        origin = Origin(str(tmp_path / "record.hea"), "../record.hea", ReadOptions(), ())
        manifest = Manifest(
            "record", "1", origin, truth.rate_hz, len(truth.samples), labels, truth.groups, {}
        )
        (tmp_path / "out").mkdir(exist_ok=True)
        save_results(Results(tmp_path / "out", manifest, mups, np.zeros(0, REVISION), banks), [])
        return tmp_path / "out"

    return write


@pytest.fixture(scope="module")
def staging():
    with (
        staged() as stage,
        Display("display", "--publish", stage.publish, "--control", stage.control, "--port", 0) as display,
    ):
        yield stage, display


@pytest.fixture
def live(staging, page):
    """live(view, **status) opens the view on a new run of the stand-in daemon, and returns that."""
    stage, display = staging

    def start(view="monitor", **status):
        stage.restart(source=f"run after {stage.run}", **status)
        page.goto(f"{display.address}#/{view}")
        expect(page.locator("#source")).to_contain_text(stage.status.source)
        expect(page.locator("#state")).to_have_text("Live")
        return stage

    return start
