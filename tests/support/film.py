"""The results of an array with many units, whose every value is known."""

import numpy as np

from emgd.batch.unit_table import unit_table
from emgd.storage.manifest import Manifest, Origin
from emgd.storage.results import Results, save_results
from emgd_drivers.files import ReadOptions
from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_dsp.bank import LEAD_MS, TAIL_MS, Bank, Train, Unit
from emgd_dsp.live.state import CORE, LENGTH, MODES, WHITENING_TAPS
from emgd_dsp.records import MUP, REVISION

CONTACTS, UNITS = 32, 100


def home(unit):
    """The channel, from 1, on which a unit is largest. Channel 1 is no part of the array."""
    return 2 + 7 * unit % CONTACTS


def own(unit):
    return [channel for channel in range(2, 2 + CONTACTS) if abs(channel - home(unit)) <= 2]


def amplitude_uv(unit):
    return 200 + 4 * unit


def film_results(root, rate_hz=10_000.0, length_s=3):
    """Write root/film.hea and root/out/film."""
    rng, length = np.random.default_rng(0), round(rate_hz * length_s)
    lead, size = round(LEAD_MS * rate_hz / 1e3), round((LEAD_MS + TAIL_MS) * rate_hz / 1e3)
    samples, rows, units = rng.normal(0, 2, (length, 1 + CONTACTS)).astype(np.float32), [], []
    unused = np.zeros((CONTACTS, LENGTH), np.float32), np.zeros((MODES, CONTACTS, CORE), np.float32)
    for unit in range(1, UNITS + 1):
        away = np.arange(2, 2 + CONTACTS)[:, None] - home(unit)
        time = ((np.arange(size) - lead) * 1e3 / rate_hz - 0.3 * away) / rng.uniform(0.4, 0.8)
        waveform = (-amplitude_uv(unit) / 2 * time * np.exp(0.5 - time**2 / 2 - away**2 / 4)).astype("f4")
        train = np.cumsum(rate_hz * rng.normal(0.1, 0.015, 20 * length_s)).astype(int) - rng.integers(500)
        for sample in train[(train > lead) & (train < length - size)]:
            samples[sample - lead : sample - lead + size, 1:] += waveform.T
            rows.append((sample, 1, unit, 0.95, False))
        judged = Train(30, 100, 15, valid=True, validity=0.97)
        units.append(Unit(unit, unit, True, True, 0, judged, *unused, 10, 0.5, waveform))
    banks = [
        Bank(group, rate_hz, np.eye(1, WHITENING_TAPS, dtype="f4").repeat(n, 0), held, np.eye(n, dtype="f4"))
        for group, (n, held) in enumerate([(1, ()), (CONTACTS, tuple(units))])
    ]
    labels = ("needle", *(f"contact {contact + 1}" for contact in range(CONTACTS)))
    write_wfdb(root / "film.hea", [samples], rate_hz, labels, 0.5)
    origin = Origin(str(root / "film.hea"), "../../film.hea", ReadOptions(), ())
    manifest = Manifest(
        "film", "1", origin, rate_hz, length, labels, ((0,), tuple(range(1, len(labels)))), {}
    )
    results = Results(root / "out/film", manifest, np.array(sorted(rows), MUP), np.zeros(0, REVISION), banks)
    results.folder.mkdir(parents=True)
    save_results(results, unit_table(results, results.open_recording()))
    return results
