"""From the user's options to a source, and what a source must be for decomposition."""

import contextlib
from collections.abc import Sequence

from emgd.channels import HIGHEST_CHANNEL, parse_channels, parse_groups
from emgd.config import Config
from emgd.errors import EmgdError
from emgd_drivers.registry import make_source
from emgd_drivers.source import Source, StreamInfo
from emgd_drivers.system import may_open
from emgd_dsp.electrodes import may_be_grid
from emgd_dsp.settings import (
    HIGHEST_RATE_HZ,
    LOWEST_GRID_RATE_HZ,
    LOWEST_RATE_HZ,
    MAX_CHANNELS,
    MAX_LIVE_GRID_CHANNELS,
)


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


def is_decomposed(info: StreamInfo, groups: Sequence[Sequence[int]]) -> bool:
    """A source that is too slow for it is still shown, recorded and decoded."""
    return info.rate_hz >= (LOWEST_GRID_RATE_HZ if any(map(may_be_grid, groups)) else LOWEST_RATE_HZ)


def check_limits(info: StreamInfo, groups: Sequence[Sequence[int]]) -> None:
    if info.channels > (MAX_LIVE_GRID_CHANNELS if any(map(may_be_grid, groups)) else MAX_CHANNELS):
        raise EmgdError(
            f"{info.name} has {info.channels} channels, and one daemon decomposes at most {MAX_CHANNELS}, "
            f"or {MAX_LIVE_GRID_CHANNELS} of surface grids that --group names. Choose some with --channels."
        )
    if info.rate_hz > HIGHEST_RATE_HZ:
        raise EmgdError(
            f"{info.name} runs at {info.rate_hz:g} Hz, and decomposition works up to {HIGHEST_RATE_HZ:g}. "
            "Set the source to a lower rate."
        )
