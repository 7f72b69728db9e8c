"""For speed.py: sort records with MountainSort5, and write OUT/NAME/firings.csv for each.

python benchmarks/speed_mountainsort.py OUT NAME.hea...
"""

import sys
from pathlib import Path

import mountainsort5
import numpy as np
from scipy.signal import butter, sosfiltfilt
from spikeinterface.core import NumpyRecording

from emgd_drivers.files import open_recording

BAND_HZ = (500, 6000)
THRESHOLD = 8  # standard deviations of the noise
SNIPPET_S = 0.002  # each side
COMPONENTS = 10  # the default, 3 a channel, is too few for one channel; 20 gain nothing
SD_PER_MEDIAN = 1.4826  # of a Gaussian's absolute values


def sort(header: Path, out: Path) -> None:
    recording = open_recording(header)
    rate_hz = recording.info.rate_hz
    band = butter(5, np.minimum(BAND_HZ, 0.45 * rate_hz), "bandpass", fs=rate_hz, output="sos")
    # Filtered once, in memory: spikeinterface's lazy filter would run again at every pass of the sorter.
    samples = sosfiltfilt(band, np.nan_to_num(recording.read(0, recording.length)), axis=0)
    samples /= SD_PER_MEDIAN * np.median(np.abs(samples), axis=0)
    traces = NumpyRecording(samples.astype(np.float32), rate_hz)
    traces.set_dummy_probe_from_locations(np.array([(0, 20.0 * c) for c in range(samples.shape[1])]))
    parameters = mountainsort5.Scheme2SortingParameters(
        phase1_detect_channel_radius=None,
        detect_channel_radius=None,
        phase1_detect_threshold=THRESHOLD,
        detect_threshold=THRESHOLD,
        detect_sign=0,
        phase1_npca_per_channel=COMPONENTS,
        # The default, 0.5 ms, suits neurons: it takes each phase of a MUP for a spike.
        phase1_detect_time_radius_msec=1000 * SNIPPET_S,
        detect_time_radius_msec=1000 * SNIPPET_S,
        snippet_T1=round(SNIPPET_S * rate_hz),
        snippet_T2=round(SNIPPET_S * rate_hz),
    )
    sorting = mountainsort5.sorting_scheme2(traces, sorting_parameters=parameters)
    out.mkdir(parents=True, exist_ok=True)
    rows = (f"{at / rate_hz:.6f},{u}\n" for u in sorting.unit_ids for at in sorting.get_unit_spike_train(u))
    (out / "firings.csv").write_text("time_s,unit\n" + "".join(rows))


if __name__ == "__main__":
    for header in map(Path, sys.argv[2:]):
        sort(header, Path(sys.argv[1], header.stem))
