"""What is computed from one trial's trains, within its window."""

import itertools
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from emgd.api.trains import HISTOGRAM_COLUMNS, Trains
from emgd.errors import EmgdError
from emgd.storage.study_table import Trial
from emgd_drivers.errors import SourceError
from emgd_drivers.files import Recording
from emgd_dsp.arrays import F64
from emgd_dsp.quantify import common_input
from emgd_dsp.quantify.discharge import delta_f
from emgd_dsp.quantify.recruitment import Recruitment, edges_seen, recruitment

Row = dict[str, object]

UNIT_COLUMNS = (
    *("recruitment_threshold_percent", "derecruitment_threshold_percent", "peak_rate_hz"),
    *("delta_f_hz", "delta_f_controls", "synchrony_cis_hz", "study_note"),
)
BANDS_HZ = {"coherence_1_5_hz": (1, 5), "coherence_6_15_hz": (6, 15), "coherence_16_35_hz": (16, 35)}
TRIAL_COLUMNS = (
    *("units", "analysed", "force_offset", "peak_force", *BANDS_HZ),
    *("coherence_limit", "coherence_units", "coherence_from_s", "coherence_to_s", "triggers"),
)
TABLES = {
    "coherence": ("frequency_hz", "coherence", "limit"),
    "synchrony": ("unit", "other_unit", "cis_hz", "k", "shared_s"),
    "histograms": HISTOGRAM_COLUMNS,
}
BOUNCE_S = 0.02  # an edge so soon after another belongs to the same trigger


@dataclass
class Measured:
    units: dict[int, Row]
    trial: Row
    force_unit: str
    tables: dict[str, list[tuple[object, ...]]] = field(default_factory=dict)


def measure(trains: Trains, trial: Trial, live: bool, triggers_s: F64 | None) -> Measured:
    good, force = trains.good, trains.force
    pairs = {
        pair: found
        for pair in itertools.combinations(good, 2)
        if (found := common_input.synchrony(trains.bouts[pair[0]], trains.bouts[pair[1]]))
    }
    units: dict[int, Row] = {
        unit: asdict(Recruitment(recruitment_note=note)) | {"study_note": note}
        for unit, note in trains.notes.items()
    }
    for unit in good:
        indices = [found.cis_hz for pair, found in pairs.items() if unit in pair]
        units[unit] = _unit(trains, unit, trial.mvc, live)
        units[unit]["synchrony_cis_hz"] = float(np.mean(indices)) if indices else None

    measured = Measured(
        units,
        {"units": len(units), "analysed": len(good), "force_offset": trains.offset},
        force.unit if force else "",
    )
    if force:
        inside = (force.times_s >= trains.window[0]) & (force.times_s <= trains.window[1])
        measured.trial["peak_force"] = max(force.values[inside & np.isfinite(force.values)], default=None)
    measured.tables["synchrony"] = [(*pair, *found) for pair, found in pairs.items()]
    if spectrum := common_input.coherence([bout for unit in good for bout in trains.bouts[unit]]):
        values = spectrum.values
        measured.trial |= {name: values[low : high + 1].mean() for name, (low, high) in BANDS_HZ.items()}
        measured.trial |= {f"coherence_{name}": getattr(spectrum, name) for name in spectrum._fields[1:]}
        measured.tables["coherence"] = [(hz, values[hz], spectrum.limit) for hz in range(1, len(values))]
    if triggers_s is not None:
        measured.trial["triggers"] = int(np.diff(triggers_s.searchsorted(trains.window))[0])
        measured.tables["histograms"] = trains.histograms(triggers_s)
    return measured


def _unit(trains: Trains, unit: int, mvc: float | None, live: bool) -> Row:
    (start, stop), force, own = trains.window, trains.force, trains.bouts[unit]
    signal = (force.times_s - start, force.values) if force else None
    found = recruitment(np.concatenate(own) - start, signal, stop - start, live)
    row: Row = asdict(found) | {"peak_rate_hz": max(rate.rates_hz.max() for rate in trains.rates[unit])}
    for name in ("recruitment_threshold", "derecruitment_threshold"):
        threshold = getattr(found, name)
        row[f"{name}_percent"] = 100 * threshold / mvc if mvc and threshold is not None else None
    # A test unit must be seen to start and to stop. A control need not.
    tests = [
        rate
        for bout, rate in zip(own, trains.rates[unit], strict=True)
        if not live and all(edges_seen(bout, trains.window))
    ]
    controls = [rate for other in trains.good if other != unit for rate in trains.rates[other]]
    values = [value for test in tests for value in delta_f(test, controls)]
    row |= {"delta_f_hz": float(np.mean(values)) if values else None, "delta_f_controls": len(values)}
    if not values:
        why = "no control unit meets the criteria" if tests else "its start or its end is not seen"
        row["study_note"] = f"no delta-F: {why}"
    return row


def triggers_in(recording: Recording, wanted: str) -> F64:
    """Return the times at which a channel rises through the middle of its range."""
    try:
        channel = Recording(
            recording.path, recording.contents, replace(recording.options, reference=wanted)
        ).reference
    except SourceError as error:
        raise EmgdError(str(error).replace("--reference", "trigger_channel")) from None
    if channel is None:
        return np.zeros(0)
    values, rate_hz = channel.means(1), channel.rate_hz
    if not (known := np.flatnonzero(np.isfinite(values))).size:
        return np.zeros(0)
    is_high = values[known] > (values[known].min() + values[known].max()) / 2
    times_s: F64 = known[1:][is_high[1:] & ~is_high[:-1]] / rate_hz
    return times_s[np.diff(times_s, prepend=-np.inf) > BOUNCE_S]
