"""From what the user typed to a Source. A driver is imported only when it is asked for."""

import difflib
import os
import re
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module, metadata
from pathlib import Path

from emgd_drivers.errors import SourceError
from emgd_drivers.limits import check_options
from emgd_drivers.source import Source
from emgd_drivers.stream.overrides import Overridden
from emgd_drivers.stream.replay import play

ENTRY_POINT_GROUP = "emgd.sources"

Factory = Callable[[str], Source]  # takes what follows `scheme:`

# Each class takes the address, and a scale that replaces the device's own. Its `takes` may name further
# options that it applies itself.
_BUILT_IN = {
    "serial": ("emgd_drivers.serial.board", "SerialSource"),
    "spikerbox": ("emgd_drivers.serial.spikerbox", "SpikerBoxSource"),
    "lsl": ("emgd_drivers.lsl.inlet", "LslSource"),
    "intan": ("emgd_drivers.network.intan", "IntanSource"),
    "openephys": ("emgd_drivers.network.openephys", "OpenEphysSource"),
    "quattrocento": ("emgd_drivers.network.quattrocento", "QuattrocentoSource"),
    "sound": ("emgd_drivers.sound", "SoundSource"),
}


def plug_ins() -> dict[str, metadata.EntryPoint]:
    """The schemes that other installed packages add."""
    return {entry.name.lower(): entry for entry in metadata.entry_points(group=ENTRY_POINT_GROUP)}


def known_schemes() -> list[str]:
    return [*_BUILT_IN, *plug_ins()]


def make_source(
    spec: str,
    *,
    rate_hz: float | None = None,
    scale_uv: float | None = None,
    channels: Sequence[int] | None = None,
    stream: str | None = None,
    raw: str | None = None,
    aux: Sequence[int] | None = None,
    schemes: Mapping[str, Factory] | None = None,
) -> Source:
    """The unopened Source for `SCHEME:ADDRESS`, a bare scheme, or a recording's path.

    `channels`, and `aux` for those that are not EMG, count from 0. `stream` and `raw` are for recordings.
    `schemes` adds the caller's own.
    """
    check_options(rate_hz, scale_uv)
    channels, aux = channels or None, aux or None
    schemes = schemes or {}
    scheme, _, address = spec.partition(":")
    scheme, gain = scheme.lower(), scale_uv
    source: Source
    if scheme in _BUILT_IN:
        module, name = _BUILT_IN[scheme]
        driver = getattr(import_module(module), name)
        given = {"rate_hz": rate_hz, "channels": channels, "aux": aux}
        own = {option: given[option] for option in getattr(driver, "takes", ())}
        source, gain = driver(address, scale_uv, **own), None
        rate_hz = None if "rate_hz" in own else rate_hz
        channels, aux = (None, None) if "aux" in own else (None if "channels" in own else channels, aux)
    elif scheme in schemes:
        source = schemes[scheme](address)
    elif entry := plug_ins().get(scheme):
        source = _load(entry)(address)
    else:
        _refuse_mistyped(spec, [*_BUILT_IN, *schemes, *plug_ins()])
        from emgd_drivers.files import open_recording

        return play(open_recording(Path(spec), rate_hz, scale_uv, channels, stream, raw, aux=aux))
    if stream is not None or raw is not None:
        raise SourceError(f"--stream and --raw describe a recording, and {spec} is none. Leave them out.")
    if rate_hz is None and gain is None and channels is None and aux is None:
        return source
    return Overridden(source, rate_hz, gain, channels, aux)


def _load(entry: metadata.EntryPoint) -> Factory:
    try:
        factory: Factory = entry.load()
    except Exception as error:
        raise SourceError(
            f"the driver for {entry.name}: ({entry.value}) does not load: {error}. Reinstall its package."
        ) from error
    return factory


def _refuse_mistyped(spec: str, known: list[str]) -> None:
    """Refuse what was meant as a device, where a recording's reader would only find no such file."""
    if re.fullmatch(r"/dev/(tty|cu\.|pts/|serial/).*|(?i:COM)\d+", spec):
        raise SourceError(f"{spec} is a serial port. Write serial:{spec} or spikerbox:{spec}.")
    scheme, colon, _ = spec.partition(":")
    if not re.fullmatch(r"[A-Za-z][\w-]+", scheme):
        return
    if os.path.exists(spec):  # noqa: PTH110 - Path.exists raises for a name that is too long
        return
    nearest = difflib.get_close_matches(scheme.lower(), known, 1, cutoff=0.6 if colon else 0.8)
    if colon or nearest:
        guess = f" Did you mean {nearest[0]}?" if nearest else ""
        raise SourceError(
            f"{spec} is not a file, and there is no driver called {scheme}.{guess} "
            f"The drivers are {', '.join(known)}."
        )
