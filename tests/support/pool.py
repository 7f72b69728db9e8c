"""Trains with a known drive, and folders of results that hold exactly them."""

from dataclasses import replace
from importlib.metadata import version

import numpy as np

from emgd.batch.plan import Request
from emgd.batch.unit_table import unit_table
from emgd.storage.manifest import Manifest, Origin, origin_at
from emgd.storage.reference import reduced
from emgd.storage.results import Results, save_results
from emgd_drivers.files import ReadOptions, open_recording
from emgd_dsp.bank import LEAD_MS, TAIL_MS, Bank, Train, Unit
from emgd_dsp.live.state import CORE, LENGTH, MODES, WHITENING_TAPS
from emgd_dsp.records import MUP, REVISION

RATE_HZ, SECONDS = 5000, 24
TIMES_S = np.arange(SECONDS * 1000) / 1000
RAMP = np.interp(
    TIMES_S, [2, 12, 22], [0, 20, 0]
)  # the drive; force is 3 N for each 1 of it, and 5 N at rest
HZ_PER_DRIVE = 0.6


def fire(rates_hz, random, cv=0.05):
    """Integrate a rate, given for each millisecond, and fire."""
    phase = np.cumsum(rates_hz) / 1000
    marks = 1e-9 + np.append(0, np.cumsum(random.normal(1, cv, int(2 * phase[-1])).clip(0.3)))
    return np.searchsorted(phase, marks[marks < phase[-1]]) / 1000


def ramp_train(threshold, random, hysteresis=0.0):
    """It stops at a drive so far below its threshold, so its delta-F is HZ_PER_DRIVE times that."""
    active = np.where(TIMES_S < 12, threshold, threshold - hysteresis) < RAMP
    return fire(active * (10 + HZ_PER_DRIVE * (RAMP - threshold)), random)


def waveform(shape):
    time = (np.arange(round((LEAD_MS + TAIL_MS) * RATE_HZ / 1e3)) / RATE_HZ * 1e3 - LEAD_MS) / 0.5
    late = time - 3 - shape
    return (300 * 1.3**shape * (time * np.exp(-(time**2)) + 0.6 * late * np.exp(-(late**2))))[None].astype(
        "f4"
    )


def made_trial(path, out, trains, shapes=None, doubtful=(), triggers_s=(), force=True):
    """Write a WFDB record, and the results that `emgd study --no-report` takes for finished."""
    length, shapes = SECONDS * RATE_HZ, shapes or dict(zip(trains, range(99), strict=False))
    signal, rows, units = np.zeros((length, 3)), [], []
    signal[:, 1] = 100 * (5 + 3 * np.interp(np.arange(length) / RATE_HZ, TIMES_S, RAMP))
    for number, times_s in trains.items():
        samples, shape = np.rint(times_s * RATE_HZ).astype(int), waveform(shapes[number])
        for start in samples - round(LEAD_MS * RATE_HZ / 1e3):
            signal[start : start + shape.shape[1], 0] += shape[0]
        rows += [(sample, 0, number, 0.99, False) for sample in samples]
        judged = Train(len(samples), 100, 5, valid=number not in doubtful, validity=0.9)
        kernel = np.zeros((1, LENGTH), "f4"), np.zeros((MODES, 1, CORE), "f4")
        units.append(Unit(number, number, True, True, int(samples[-1]), judged, *kernel, 10, 0.5, shape))
    for start in np.rint(np.multiply(triggers_s, RATE_HZ)).astype(int):
        signal[start : start + 10, 2] = 5000
    path.parent.mkdir(exist_ok=True)
    signal.round().astype("<i2").tofile(path.with_suffix(".dat"))
    channels = ("1/uV", "EMG"), ("100/N", "Force") if force else ("100/deg", "Angle"), ("1000/V", "Trigger")
    lines = [f"{path.stem}.dat 16 {gain} 16 0 0 0 0 {label}\n" for gain, label in channels]
    path.write_text(f"{path.stem} 3 {RATE_HZ} {length}\n" + "".join(lines))

    recording, folder = open_recording(path), out / path.stem
    reference = reduced(recording.reference) if force else None
    origin = Origin("", "", ReadOptions(), (), recording.skipped)
    manifest = Manifest(
        path.stem, version("emgd"), origin, RATE_HZ, length, ("EMG",), ((0,),), Request().settings
    )
    manifest = replace(
        manifest,
        recording=origin_at(manifest, recording, folder),
        reference=("Force", "N") if force else None,
    )
    bank = Bank(0, RATE_HZ, np.eye(1, WHITENING_TAPS, dtype="f4"), tuple(units), np.eye(1, dtype="f4"))
    results = Results(folder, manifest, np.array(sorted(rows), MUP), np.zeros(0, REVISION), [bank], reference)
    folder.mkdir(parents=True)
    save_results(results, unit_table(results, recording))
