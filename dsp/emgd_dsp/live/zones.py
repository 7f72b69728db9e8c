"""Cutting a group into zones: the channels that share units, and so are searched together.

No geometry is needed. A group of a few channels is one zone.
"""

import numpy as np

from emgd_dsp.arrays import F32, Array
from emgd_dsp.bank import MAX_LOCAL_UNITS
from emgd_dsp.live.state import ZONE, ZONE_CHANNELS

HOME = ZONE_CHANNELS // 2  # channels that detect for a zone; the rest are their nearest neighbours
FAINT = 0.02  # the share of its energy in a zone under which a unit is not searched for on a channel
IN_THE_WAY = 0.3  # of the energy of a zone's small units: a visitor with less does not disturb their search
OWNED = 0.6  # a zone decides a unit's firings if it sees this share of what the best zone sees of it


def zone_count(channels: int) -> int:
    return 1 if channels <= ZONE_CHANNELS else -(-channels // HOME)


def find_zones(energy: F32, shapes: Array) -> Array:
    """Return the ZONE rows, given each unit's energy and its shape's index on each channel."""
    count, channels = energy.shape
    if channels <= ZONE_CHANNELS and count <= MAX_LOCAL_UNITS:
        zones = np.zeros(1, ZONE)
        zones["home"], zones["width"], zones["units"], zones["owns"] = channels, channels, count, True
        zones["channels"], zones["slots"] = np.arange(ZONE_CHANNELS), np.arange(MAX_LOCAL_UNITS)
        zones["shapes"][0, :count, :channels] = shapes[:, :channels]
        return zones
    shares = np.sqrt(energy / (energy.sum(1, keepdims=True) + 1e-9))
    # Where no unit says otherwise, channels with near numbers are taken to be near.
    numbers = np.arange(channels)
    affinity = shares.T @ shares + 0.2 / (1 + np.abs(numbers[:, None] - numbers))
    size = channels if channels <= ZONE_CHANNELS else HOME
    zones, free = np.zeros(zone_count(channels), ZONE), numbers.tolist()
    for zone in zones:
        own = [free.pop(0)]
        while free and len(own) < size:
            own.append(free.pop(int(affinity[own][:, free].sum(0).argmax())))
        others = [c for c in np.argsort(-affinity[own].sum(0), kind="stable") if c not in own]
        zone["home"], zone["width"] = len(own), min(channels, ZONE_CHANNELS)
        zone["channels"][: zone["width"]] = (own + others)[: zone["width"]]

    seen = np.array([energy[:, zone["channels"][: zone["width"]]].sum(1) for zone in zones])
    at_home = np.array([energy[:, zone["channels"][: zone["home"]]].sum(1) for zone in zones])
    owns = (seen >= OWNED * seen.max(0)) | (at_home == at_home.max(0))
    for zone, own_energy, owned in zip(zones, seen, owns, strict=True):
        slots = np.lexsort((-own_energy, ~owned))
        least = IN_THE_WAY * np.sort(own_energy[owned])[owned.sum() // 4] if owned.any() else np.inf
        slots = np.sort(slots[(owned | (own_energy > least))[slots]][:MAX_LOCAL_UNITS])
        zone["units"] = count = len(slots)
        zone["slots"][:count], zone["owns"][:count] = slots, owned[slots]
        place = np.ix_(slots, zone["channels"][: zone["width"]])
        faint = energy[place] < FAINT * own_energy[slots, None] * (len(zones) > 1)
        zone["shapes"][:count, : zone["width"]] = np.where(faint, -1, shapes[place])
    return zones
