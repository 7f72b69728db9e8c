"""A decomposition in other programs' formats. Only assigned firings are written."""

import math
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from emgd.errors import EmgdError
from emgd.storage.results import Decomposed
from emgd_drivers.files import Recording, files_of
from emgd_drivers.files.wfdb_header import read_header
from emgd_drivers.files.wfdb_writer import write_wfdb
from emgd_dsp.arrays import Array
from emgd_dsp.bank import LEAD_MS
from emgd_dsp.quantify.footprint import best_channel

EAF_NAMESPACE = "http://ece.wpi.edu/~ted"
EMGLAB_COPY = "firings_signal.hea"
VOLTAGES = {"uV": 1.0, "mV": 1e3, "V": 1e6}  # in microvolts
PIECE = 1 << 13  # samples turned into text at a time


def write_eaf(results: Decomposed, recording: Recording, path: Path) -> None:
    """EMGlab's annotation file, with a copy of the signal beside it if EMGlab cannot read the recording.

    Each unit is placed on the channel where it is measured. EMGlab gives a channel's templates to its
    units by position, so units are numbered from 1 within each channel.
    """
    file_channels, units = _signal_for_emglab(recording, path.with_name(EMGLAB_COPY))
    places: dict[int, tuple[int, int]] = {}  # by emgd's id: the number within the channel, and the channel
    templates = []
    for index, (number, (group, unit)) in enumerate(sorted(results.units.items()), 1):
        best = best_channel(unit.waveform)
        column = results.groups[group][best]
        channel, voltage = file_channels[column] + 1, units[column]
        places[number] = (1 + sum(other == channel for _, other in places.values()), channel)
        # EMGlab centres a template on its firing, and takes data / gain to be in the signal's own unit.
        lead, waveform = round(LEAD_MS * results.rate_hz / 1000), unit.waveform[best]
        centred = np.pad(waveform, (len(waveform) - 1 - 2 * lead, 0), "edge")
        fields: dict[str, list[object]] = {
            "chan": [channel],
            "unit": [places[number][0]],
            "data": [f"{value:.2f}" for value in centred],
            "index": [len(centred) // 2],
            "rate": [results.rate_hz],
            "gain": [f"{VOLTAGES[voltage]:.0f}"],
        }
        templates += [f"<I{index}>"]
        templates += [
            f'<{name} class="double" size="{len(values)} 1">{" ".join(map(str, values))}</{name}>'
            for name, values in fields.items()
        ]
        templates += [f'<units class="char" size="1 {len(voltage)}">{voltage}</units>', f"</I{index}>"]
    with path.open("w", encoding="ascii") as file:
        file.write(
            '<?xml version="1.0" encoding="ASCII"?>\n'
            f'<emglab_annotation_file xmlns="{EAF_NAMESPACE}">\n'
            "<emglab_version>0.01</emglab_version>\n"
            "<emglab_spike_header>\n<time></time>\n<unit></unit>\n<chan></chan>\n</emglab_spike_header>\n"
            "<emglab_spike_events>\n"
        )
        file.writelines(
            f"{sample / results.rate_hz:.6f} {places[number][0]} {places[number][1]}\n"
            for firings in _firings(results)
            for sample, number in zip(firings["sample"], firings["unit"], strict=True)
        )
        file.write("</emglab_spike_events>\n")
        if templates:
            file.write(f'<emglab_freeform>\n<template class="struct" size="1 {len(places)}">\n')
            file.write("\n".join(templates) + "\n</template>\n</emglab_freeform>\n")
        file.write("</emglab_annotation_file>\n")


def _signal_for_emglab(recording: Recording, copy: Path) -> tuple[Sequence[int], list[str]]:
    """Return each channel's index and unit in the record that EMGlab will open. Write a copy if need be."""
    options, info = recording.options, recording.info
    if recording.format == "WFDB" and not (options.rate_hz or options.scale_uv):
        signals = read_header(files_of(recording.path, options)[0]).signals
        if signals and all(s.format in (16, 61) and s.gain and s.unit in VOLTAGES for s in signals):
            return recording.file_channels, [signals[index].unit for index in recording.file_channels]

    def blocks() -> Iterator[Array]:
        for start in range(0, recording.length, PIECE):
            yield np.nan_to_num(recording.read(start, min(start + PIECE, recording.length)))

    peak_uv = max((float(np.abs(block).max()) for block in blocks()), default=0.0)
    scale_uv = 2.0 ** math.ceil(math.log2((peak_uv or 1.0) / 32767))
    write_wfdb(copy, blocks(), info.rate_hz, info.labels, scale_uv)
    return range(info.channels), ["uV"] * info.channels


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
    from emgd.storage import openhdemg

    openhdemg.write(results, np.concatenate(list(_firings(results))), recording, path)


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
EXPORTED = (*(export.file for export in EXPORTS.values()), EMGLAB_COPY, EMGLAB_COPY.replace(".hea", ".dat"))


def parse_exports(texts: Iterable[str]) -> tuple[str, ...]:
    """Return the exports that the --export options name. Each may be a list."""
    names = {name.lstrip(".") for text in texts for name in re.split(r"[,\s]+", text.lower())}
    names = {"eaf" if name == "emglab" else name for name in names}
    if unknown := names - {*EXPORTS, "all"}:
        raise EmgdError(f"There is no export {min(unknown)!r}. Give --export {', '.join(EXPORTS)} or all.")
    return tuple(name for name in EXPORTS if name in names or "all" in names)
