"""A decomposition in other programs' formats. Only assigned firings are written."""

import gzip
import json
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from emgd.errors import EmgdError
from emgd.results import Decomposed
from emgd_drivers.files import Recording
from emgd_dsp.arrays import Array
from emgd_dsp.bank import LEAD_MS

EAF_NAMESPACE = "http://ece.wpi.edu/~ted"
PIECE = 1 << 13  # samples turned into text at a time


def write_eaf(results: Decomposed, recording: Recording, path: Path) -> None:
    """EMGlab's annotation file. Each unit is placed on the file's channel where it is largest."""
    channels, templates = {}, []
    for index, (number, (group, unit)) in enumerate(results.units.items(), 1):
        largest = int(np.ptp(unit.waveform, axis=1).argmax())
        channels[number] = recording.file_channels[results.groups[group][largest]] + 1
        # EMGlab centres a template on its firing, and scales it by a gain in counts a millivolt.
        lead, waveform = round(LEAD_MS * results.rate_hz / 1000), unit.waveform[largest]
        centred = np.pad(waveform, (len(waveform) - 1 - 2 * lead, 0), "edge")
        fields: dict[str, list[object]] = {
            "chan": [channels[number]],
            "unit": [number],
            "data": [f"{value:.2f}" for value in centred],
            "index": [len(centred) // 2],
            "rate": [results.rate_hz],
            "gain": [1000],
        }
        templates += [f"<I{index}>"]
        templates += [
            f'<{name} class="double" size="{len(values)} 1">{" ".join(map(str, values))}</{name}>'
            for name, values in fields.items()
        ]
        templates += ['<units class="char" size="1 2">mV</units>', f"</I{index}>"]
    with path.open("w", encoding="ascii") as file:
        file.write(
            '<?xml version="1.0" encoding="ASCII"?>\n'
            f'<emglab_annotation_file xmlns="{EAF_NAMESPACE}">\n'
            "<emglab_version>0.01</emglab_version>\n"
            "<emglab_spike_header>\n<time></time>\n<unit></unit>\n<chan></chan>\n</emglab_spike_header>\n"
            "<emglab_spike_events>\n"
        )
        file.writelines(
            f"{sample / results.rate_hz:.6f} {number} {channels[number]}\n"
            for firings in _firings(results)
            for sample, number in zip(firings["sample"], firings["unit"], strict=True)
        )
        file.write("</emglab_spike_events>\n")
        if templates:
            file.write(f'<emglab_freeform>\n<template class="struct" size="1 {len(channels)}">\n')
            file.write("\n".join(templates) + "\n</template>\n</emglab_freeform>\n")
        file.write("</emglab_annotation_file>\n")


def write_spikeinterface(results: Decomposed, recording: Recording, path: Path) -> None:
    """The arrays that `spikeinterface.core.read_npz_sorting` reads."""
    small = {
        "unit_ids": np.array(list(results.units), np.int64),
        "num_segment": np.array([1], np.int64),
        "sampling_frequency": np.array([results.rate_hz]),
    }
    header = {"descr": "<i8", "fortran_order": False, "shape": (sum(map(len, _firings(results))),)}
    # As `np.savez` writes them, but that needs each array whole.
    with zipfile.ZipFile(path, "w") as archive:
        for name, array in small.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.save(file, array)
        for name, column in ("spike_indexes_seg0", "sample"), ("spike_labels_seg0", "unit"):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array_header_1_0(file, header)
                file.writelines(firings[column].astype("<i8").tobytes() for firings in _firings(results))


def write_openhdemg(results: Decomposed, recording: Recording, path: Path) -> None:
    """What `openhdemg.library.emg_from_json` reads: gzipped JSON, whose every value is JSON as a string.

    Its tables have a row for each sample, so they are written piece by piece.
    """
    firings, length, ids = np.concatenate(list(_firings(results))), results.length, list(results.units)
    trains = [firings[firings["unit"] == number] for number in ids]
    spans = [(start, min(start + PIECE, length)) for start in range(0, length, PIECE)]

    def pulses(start: int, stop: int) -> Array:
        """Each firing's certainty, and NaN between firings."""
        block = np.full((stop - start, len(ids)), np.nan)
        for column, train in enumerate(trains):
            within = train[slice(*np.searchsorted(train["sample"], [start, stop]))]
            block[within["sample"] - start, column] = within["certainty"]
        return block

    signal = (np.nan_to_num(recording.read(*span)).astype(np.float64).round(3) for span in spans)
    certainty = np.array([train["certainty"].mean() for train in trains], np.float64).round(4)
    extras = [[number, group + 1] for number, (group, _) in results.units.items()]
    values: dict[str, Iterable[str]] = {
        "SOURCE": [json.dumps("CUSTOMCSV")],
        "FILENAME": [json.dumps(results.name)],
        "FSAMP": [json.dumps(results.rate_hz)],
        "IED": ["0"],
        "EMG_LENGTH": [str(length)],
        "NUMBER_OF_MUS": [str(len(ids))],
        "MUPULSES": [json.dumps([train["sample"].tolist() for train in trains])],
        "RAW_SIGNAL": _frame(range(len(results.labels)), length, signal),
        # There is no force signal, but many of its functions look one up.
        "REF_SIGNAL": _frame([0], length, (np.zeros((stop - start, 1), int) for start, stop in spans)),
        "ACCURACY": _frame([0], len(ids), [certainty[:, None]]),
        "IPTS": _frame(range(len(ids)), length, (np.nan_to_num(pulses(*span)).round(4) for span in spans)),
        "BINARY_MUS_FIRING": _frame(
            range(len(ids)), length, (np.isfinite(pulses(*span)) * 1 for span in spans)
        ),
        "EXTRAS": _frame(["emgd_unit", "emgd_group"], len(ids), [np.array(extras)]),
    }
    with gzip.open(path, "wt", encoding="ascii", compresslevel=3) as file:
        for index, (key, pieces) in enumerate(values.items()):
            file.write(f'{", " if index else "{"}"{key}": "')
            file.writelines(json.dumps(piece)[1:-1] for piece in pieces)
            file.write('"')
        file.write("}")


def _frame(columns: Iterable[int | str], length: int, blocks: Iterable[Array]) -> Iterator[str]:
    """Yield the JSON of a pandas table in its "split" form."""

    def joined(parts: Iterable[Array]) -> Iterator[str]:
        for index, part in enumerate(parts):
            yield "," * (index > 0) + json.dumps(part.tolist(), separators=(",", ":"))[1:-1]

    yield f'{{"columns":{json.dumps(list(columns))},"index":['
    yield from joined(np.arange(start, min(start + PIECE, length)) for start in range(0, length, PIECE))
    yield '],"data":['
    yield from joined(blocks)
    yield "]}"


def _firings(results: Decomposed) -> Iterator[Array]:
    for mups in results.mup_parts():
        inside = (mups["sample"] >= 0) & (mups["sample"] < results.length)
        yield np.sort(mups[inside & (mups["unit"] > 0)], order=["sample", "unit"])


class Export(NamedTuple):
    file: str
    write: Callable[[Decomposed, Recording, Path], None]


EXPORTS = {
    "eaf": Export("firings.eaf", write_eaf),
    "openhdemg": Export("openhdemg.json", write_openhdemg),
    "spikeinterface": Export("sorting.npz", write_spikeinterface),
}


def parse_exports(texts: Iterable[str]) -> tuple[str, ...]:
    """Return the exports that the --export options name. Each may be a list."""
    names = {name.lstrip(".") for text in texts for name in re.split(r"[,\s]+", text.lower())}
    names = {"eaf" if name == "emglab" else name for name in names}
    if unknown := names - {*EXPORTS, "all"}:
        raise EmgdError(f"There is no export {min(unknown)!r}. Give --export {', '.join(EXPORTS)} or all.")
    return tuple(name for name in EXPORTS if name in names or "all" in names)
