"""A channel as LSL describes it, in a live stream or in an XDF file."""

from collections.abc import Callable
from dataclasses import replace

from emgd_drivers.files.contents import Channel, counted_channel
from emgd_drivers.files.kinds import stated_kind
from emgd_drivers.files.units import loose_number

EXPONENTS = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}  # a unit may be a power of ten of a volt


def lsl_channel(field: Callable[[str], str], length: int = 0, rate_hz: float | None = None) -> Channel:
    """`field` gives the text of a child of the channel's element."""
    unit, stated_type = EXPONENTS.get(field("unit"), field("unit")), field("type")
    try:
        # Brain Products' programs send counts, and state beside the unit what each is worth.
        gain = loose_number(field("scaling_factor")) or 1.0
    except ValueError:
        gain = 1.0
    channel = counted_channel(field("label"), length, rate_hz, unit, gain)
    kind = stated_kind(channel) or stated_kind(replace(channel, label=stated_type))
    return replace(channel, kind=kind or "auxiliary" * (stated_type.lower() in ("aux", "misc")))
