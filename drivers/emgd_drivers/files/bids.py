"""BIDS: what the channels.tsv beside a recording says of its channels."""

import csv
import math
from dataclasses import replace
from pathlib import Path

from emgd_drivers.files.contents import Contents
from emgd_drivers.files.text import read_text
from emgd_drivers.files.units import microvolts_per

KINDS = {"EMG": "", "N/A": "", "": "", "TRIG": "trigger", "MISC": "auxiliary"}


def with_sidecar(contents: Contents, path: Path) -> Contents:
    """The sidecar gives each channel's type, and its unit where the recording states none."""
    sidecar = _find(path.absolute())
    if sidecar is None:
        return contents
    table = csv.DictReader(read_text(sidecar).splitlines(), delimiter="\t", restval="")
    rows = {row.get("name", "").strip(): row for row in table}
    channels, disputed = [], []
    for channel in contents.channels:
        row = rows.get(channel.label, {})
        kind, unit = row.get("type", "").strip().upper(), row.get("units", "").strip()
        listed, own = microvolts_per(unit), microvolts_per(channel.unit)
        if listed and own and not math.isclose(listed, own):
            disputed.append((channel, unit, channel.gain * listed))
        elif listed and not own:
            channel = replace(channel, unit=unit, scale_uv=channel.gain * listed)
        channels.append(replace(channel, kind=KINDS.get(kind, kind)))
    warnings = [
        f"{sidecar.name} gives {len(disputed)} channel(s) another unit than the recording does: "
        f"{channel.label!r} is in {unit} there, and in {channel.unit} here, which is used. "
        f"If {unit} is right, give --scale {abs(scale_uv):.6g}."
        for channel, unit, scale_uv in disputed[:1]
    ]
    return replace(contents, channels=tuple(channels)).noting(*warnings)


def _find(path: Path) -> Path | None:
    """Return the nearest sidecar whose entities the recording's name has too: BIDS lets them be inherited."""
    *entities, modality = path.stem.split("_")
    if modality not in ("emg", "eeg", "ieeg") or not entities:
        return None
    for folder in path.parents[:4]:
        sidecars = folder.glob("*channels.tsv")
        fitting = [one for one in sidecars if set(one.stem.split("_")[:-1]) <= set(entities)]
        if fitting:
            return max(fitting, key=lambda sidecar: len(sidecar.name))
        if (folder / "dataset_description.json").exists():
            break
    return None
