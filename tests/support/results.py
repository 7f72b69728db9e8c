"""A small folder of results whose every value is known."""

import numpy as np

from emgd.batch.unit_table import unit_table
from emgd.storage.manifest import Manifest, Origin
from emgd.storage.results import Results, save_results
from emgd_drivers.files import ReadOptions, open_recording
from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_dsp.bank import LEAD_MS, TAIL_MS, Bank, Train, Unit
from emgd_dsp.live.state import CORE, MODES, WHITENING_TAPS
from emgd_dsp.live.state import LENGTH as TEMPLATE_LENGTH
from emgd_dsp.records import MUP, REVISION

RATE_HZ = 10_000.0
LENGTH = 20_000
TRAINS = {3: list(range(500, 19_000, 1_000)), 7: list(range(820, 19_000, 1_250))}
LABELS = ("=1+1", "deep")


def made_results(root):
    """Write root/rec.hea and root/out/rec: unit 3 on channel 1, unit 7 on channel 2, and one stray MUP."""
    lead, size = round(LEAD_MS * 10), round((LEAD_MS + TAIL_MS) * 10)
    time = (np.arange(size) - lead) / 8
    waveform = (-250 * time * np.exp(0.5 - time**2 / 2)).astype(np.float32)[None]
    samples = np.zeros((LENGTH, 2), np.float32)
    rows, banks = [(77, 1, 0, 0.25, False)], []
    for group, (number, train) in enumerate(TRAINS.items()):
        for sample in train:
            samples[sample - lead : sample - lead + size, group] += waveform[0]
            rows.append((sample, group, number, 0.75, sample == 500))
        judged = Train(len(train), 100, 5, valid=number == 3, validity=0.875, missed=0.125, false=0.0625)
        template, modes = np.zeros((1, TEMPLATE_LENGTH), np.float32), np.zeros((MODES, 1, CORE), np.float32)
        unit = Unit(1, number, True, True, train[-1], judged, template, modes, 10, 0.5, waveform)
        banks.append(
            Bank(
                group,
                RATE_HZ,
                np.eye(1, WHITENING_TAPS, dtype=np.float32),
                (unit,),
                np.eye(1, dtype=np.float32),
            )
        )
    write_wfdb(root / "rec.hea", [samples], RATE_HZ, LABELS, 0.5)
    origin = Origin(str(root / "rec.hea"), "../../rec.hea", ReadOptions(), ())
    settings = {"method": "full", "live": True, "revised": False}
    manifest = Manifest("rec", "0.1.0", origin, RATE_HZ, LENGTH, LABELS, ((0,), (1,)), settings)
    revisions = np.array([(77, 78, 1, 0, 7, 0.5)], REVISION)
    results = Results(root / "out" / "rec", manifest, np.array(sorted(rows), MUP), revisions, banks)
    results.folder.mkdir(parents=True)
    save_results(results, unit_table(results, open_recording(root / "rec.hea")))
    return results
