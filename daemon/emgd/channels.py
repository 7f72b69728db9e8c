"""Channel lists and groups as users write them, such as "1,3-5"."""

import re
from collections.abc import Iterable, Sequence

from emgd.errors import EmgdError
from emgd_dsp.grid.layout import contact_of
from emgd_dsp.settings import GRID_CONTACTS, LOWEST_GRID_RATE_HZ, LOWEST_RATE_HZ, MAX_CHANNELS

# A file may hold more channels than can be decomposed; this only bounds what a typing slip allocates.
HIGHEST_CHANNEL = 64 * MAX_CHANNELS
AUTO = "auto"
MAX_NAMED_GROUPS = 4  # in a warning, which must fit an alarm's line


def parse_channels(text: str, option: str = "--channels") -> tuple[int, ...]:
    """Turn "1,3-5" into indices from 0, in the order given."""
    channels: list[int] = []
    for part in re.split(r"[,;\s]+", re.sub(r"\s*[-\u2013]\s*", "-", text.strip())):
        match = re.fullmatch(r"([0-9]{1,9})(?:-([0-9]{1,9}))?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last <= HIGHEST_CHANNEL:
            raise EmgdError(
                f"{option} {text!r} is not a list of channels. Count from 1, as in 1-4 or 1,3,5-8."
            )
        if twice := set(channels).intersection(range(first - 1, last)):
            raise EmgdError(f"{option} {text!r} names channel {min(twice) + 1} twice. Name it once.")
        channels += range(first - 1, last)
    return tuple(channels)


def is_auto(texts: Sequence[str] | None) -> bool:
    """Whether the groups are to be found from the signal."""
    named = {text.strip().lower() for text in texts or ()}
    if AUTO in named and len(named) > 1:
        raise EmgdError("--group auto finds every group. Give it alone, or name all the groups.")
    return AUTO in named


def check_group_texts(texts: Sequence[str] | None) -> None:
    """Report a slip before any signal is opened."""
    for text in () if is_auto(texts) else texts or ():
        parse_channels(text, "--group")


def parse_groups(
    texts: Sequence[str] | None, channels: int, skipped: Sequence[int] = ()
) -> tuple[tuple[int, ...], ...]:
    """Return every group's channel indices, from 0. A channel that no text names is its own group.

    The texts also count the `skipped` channels, which turned out not to be EMG: what the signal holds
    must not change what a number means. With `auto`, all are one group until the signal shows more.
    """
    if is_auto(texts):
        return (tuple(range(channels)),)
    if skipped:
        kept = [at for at in range(channels + len(skipped)) if at not in skipped]
        whole = parse_groups(texts, channels + len(skipped))
        return tuple(sorted(filter(None, (tuple(kept.index(at) for at in g if at in kept) for g in whole))))
    groups = [tuple(sorted(parse_channels(text, "--group"))) for text in texts or ()]
    joined: set[int] = set()
    for group in groups:
        if group[-1] >= channels:
            raise EmgdError(
                f"--group names channel {group[-1] + 1}, but there are only {channels}. "
                f"Name channels from 1 to {channels}; after --channels, they count from 1 again."
            )
        if twice := joined.intersection(group):
            raise EmgdError(f"Channel {min(twice) + 1} is in two groups. Name it in one --group only.")
        joined.update(group)
    return tuple(sorted(groups + [(channel,) for channel in range(channels) if channel not in joined]))


def grids_in(labels: Sequence[str]) -> list[tuple[int, ...]]:
    """The channels of each grid that OT Bioelettronica's labels name by its code, such as GR08MM1305."""
    grids: list[list[int]] = []
    before = "", 0
    for at, label in enumerate(labels):
        if contact := contact_of(label):
            if contact[0] != before[0] or contact[1] <= before[1]:  # each grid counts from 1 again
                grids.append([])
            grids[-1].append(at)
            before = contact
    return list(map(tuple, grids))


def groups_for(
    texts: Sequence[str] | None, labels: Sequence[str], rate_hz: float, skipped: Sequence[int] = ()
) -> tuple[tuple[int, ...], ...]:
    """As `parse_groups`. Where no group is named, labels or a rate too slow for needles may tell of grids."""
    named = parse_groups(texts, len(labels), skipped)
    if texts and not is_auto(texts):
        return named
    grids = [grid for grid in grids_in(labels) if GRID_CONTACTS <= len(grid) <= MAX_CHANNELS]
    if not grids and LOWEST_GRID_RATE_HZ <= rate_hz < LOWEST_RATE_HZ:
        grids = [tuple(range(len(labels)))] * (GRID_CONTACTS <= len(labels) <= MAX_CHANNELS)
    return parse_groups(list(map(channels_text, grids)), len(labels)) if grids else named


def channels_text(channels: Sequence[int]) -> str:
    """Turn sorted indices from 0 into "1,3-5"."""
    starts = [at for at in channels if at - 1 not in channels]
    ends = [at for at in channels if at + 1 not in channels]
    return ",".join(f"{a + 1}-{b + 1}" if b > a else str(a + 1) for a, b in zip(starts, ends, strict=True))


def groups_text(groups: Iterable[Sequence[int]]) -> str:
    return " ".join(map(channels_text, groups))


def doubling_warning(
    groups: Sequence[tuple[int, ...]], better: Sequence[tuple[int, ...]], skipped: Sequence[int] = ()
) -> str:
    """Say that `groups` share their units, and how to ask for the `better` ones: a cause, then a remedy."""
    kept = [at for at in range(sum(map(len, groups)) + len(skipped)) if at not in skipped]
    texts = {group: channels_text([kept[at] for at in group]) for group in better if len(group) > 1}
    joined = " and ".join(text for group, text in texts.items() if group not in groups)
    options = " ".join(f"--group {text}" for text in texts.values())
    subject, remedy = f"Channels {joined}", f"{options}, or --group auto"
    if len(texts) > MAX_NAMED_GROUPS:
        subject, remedy = "Several sets of channels", "--group auto"
    return (
        f"{subject} see the same units but are not grouped, so a unit may be counted once for each "
        f"channel. Give {remedy}."
    )
