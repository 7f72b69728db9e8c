"""From the user's options to a source, and what a source must be for decomposition."""

import contextlib

from emgd.channels import HIGHEST_CHANNEL, parse_channels, parse_groups
from emgd.config import Config
from emgd.errors import EmgdError
from emgd_drivers.registry import make_source
from emgd_drivers.source import Source, StreamInfo
from emgd_drivers.system import may_open
from emgd_dsp.settings import HIGHEST_RATE_HZ, MAX_CHANNELS


def choose_source(config: Config) -> Source:
    def sim(options: str) -> Source:
        from emgd.service.sim_source import open_sim

        return open_sim(options)

    parse_groups(config.groups, HIGHEST_CHANNEL)  # report a typo now, without waiting for the device
    source = make_source(
        config.source or "",
        rate_hz=config.rate,
        scale_uv=config.scale,
        channels=None if config.channels is None else parse_channels(config.channels),
        aux=None if config.aux is None else parse_channels(config.aux, "--aux"),
        stream=config.stream,
        raw=config.raw,
        schemes={"sim": sim},
    )
    scheme, _, port = (config.source or "").partition(":")
    if scheme.lower() in ("serial", "spikerbox") and not may_open(port):
        # The driver says what is wrong. Better now than after a minute of compiling.
        with contextlib.closing(source):
            source.open(0)
    return source


def check_limits(info: StreamInfo) -> None:
    if info.channels > MAX_CHANNELS:
        raise EmgdError(
            f"{info.name} has {info.channels} channels, and one daemon decomposes at most {MAX_CHANNELS}. "
            "Choose some with --channels."
        )
    if info.rate_hz > HIGHEST_RATE_HZ:
        raise EmgdError(
            f"{info.name} runs at {info.rate_hz:g} Hz, and decomposition works up to {HIGHEST_RATE_HZ:g}. "
            "Set the source to a lower rate."
        )
