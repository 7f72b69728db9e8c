"""Decoders on disk, and whether one fits a source."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from emgd.channels import groups_text
from emgd.errors import EmgdError
from emgd.storage import archive
from emgd.storage.formats import Format
from emgd_drivers.source import StreamInfo
from emgd_dsp.movement.control import Controller
from emgd_dsp.movement.decoder import Decoder
from emgd_dsp.movement.faults import Limits
from emgd_dsp.movement.session import no_firings
from emgd_dsp.movement.settings import ControlSettings
from emgd_dsp.movement.windows import Window, window_length

FORMAT = Format(
    "emgd decoder",
    "a decoder",
    "Copy it again, or make one with `emgd movement train`.",
    (lambda content: content | {"patterns": None, "units": []},),
)
RATE_TOLERANCE = 0.002  # a rate that passed through float32, or was rounded, is the same rate


def save_decoder(path: Path, decoder: Decoder) -> None:
    # The dataclasses' field names are therefore the format: renaming one needs a new version.
    content = asdict(decoder)
    content["efforts"] = list(decoder.efforts.items())
    archive.write(path, FORMAT, content)


def load_decoder(path: Path) -> Decoder:
    return archive.read(path, FORMAT, _build)


def _build(content: dict[str, Any]) -> Decoder:
    decoder = archive.convert(content | {"efforts": dict(content["efforts"])}, Decoder)
    # Parts that do not fit together must show now, and not while a hand moves.
    shape = window_length(decoder.extractor.rate_hz), len(decoder.labels)
    window = Window(np.random.default_rng(0).standard_normal(shape, np.float32), 0, no_firings())
    decided, confidence = decoder.decide([window])
    lenient = replace(decoder, limits=Limits(np.zeros(len(decoder.extractor.channels)), np.inf))
    speed = decoder.speed(decided[0], window) + Controller(lenient, ControlSettings()).step(window).confidence
    is_whole = len(decoder.limits.flat_uv) == len(decoder.extractor.channels)
    if not (is_whole and np.isfinite(confidence[0] + speed)):
        raise ValueError("its parts do not fit together")
    return decoder


def check_fit(decoder: Decoder, path: Path, info: StreamInfo, groups: Sequence[Sequence[int]]) -> None:
    """`groups` is empty where nothing is decomposed."""
    extractor = decoder.extractor
    if info.channels != len(decoder.labels):
        raise EmgdError(
            f"The decoder {path} was trained on {len(decoder.labels)} channels, and {info.name} has "
            f"{info.channels}. Choose the same channels with --channels, or calibrate on this source."
        )
    if abs(info.rate_hz / extractor.rate_hz - 1) > RATE_TOLERANCE:
        raise EmgdError(
            f"The decoder {path} was trained at a rate of {extractor.rate_hz:g} Hz, and {info.name} runs at "
            f"{info.rate_hz:g} Hz. Set the source to the same rate, or calibrate on it."
        )
    if info.labels != decoder.labels and sorted(info.labels) == sorted(decoder.labels):
        raise EmgdError(
            f"The decoder {path} was trained on the channels {', '.join(decoder.labels)}, and {info.name} "
            "has them in another order. Put them in that order with --channels."
        )
    if extractor.units and tuple(map(tuple, groups)) != extractor.groups:
        raise EmgdError(
            f"The decoder {path} uses motor-unit features, and needs `emgd run` to decompose the groups "
            f"{groups_text(extractor.groups)}, as in its calibration. "
            "Give the same --group options, or train on other features."
        )
