"""Checking a caller's arguments, and wording messages for one who calls functions and not commands."""

import numbers
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

import numpy as np

from emgd.channels import parse_channels
from emgd.errors import EmgdError
from emgd_drivers.errors import SourceError
from emgd_dsp.arrays import F64
from emgd_dsp.errors import DataError
from emgd_dsp.settings import DecompositionSettings, Electrode, Method

PathLike = str | os.PathLike[str]
Channels = int | str | Iterable[int | str]
Groups = str | Iterable[str | Iterable[int]]

ARGUMENTS = {"rate": "rate_hz", "scale": "scale_uv", "group": "groups"}
OPTION = re.compile(
    r"(?<![\w/.-])--(rate|scale|channels|group|stream|raw|reference|earlier|export|layout)\b"
    r"(?: HZ| UV_PER_COUNT)?( ?)(\d)?"
)
BETTER_GROUPS = re.compile(r"(--group [\d,-]+ )*--group [\d,-]+, or --group auto")


def reworded(message: str) -> str:
    """Turn "Give --rate HZ" into "Give rate_hz="."""

    def argument(option: re.Match[str]) -> str:
        return f"{ARGUMENTS.get(option[1], option[1])}={option[3] or option[2]}"

    def groups(options: re.Match[str]) -> str:
        return f'groups={options[0].rpartition(", or")[0].split()[1::2]}, or groups="auto"'.replace("'", '"')

    message = BETTER_GROUPS.sub(groups, message).replace("--group auto", 'groups="auto"')
    return OPTION.sub(argument, message)


@contextmanager
def explained() -> Iterator[None]:
    """Whatever a user can mend leaves as EmgdError."""
    try:
        yield
    except (EmgdError, SourceError, DataError) as error:
        raise EmgdError(reworded(str(error))) from None


def positive(name: str, value: Any) -> float | None:
    if value is None:
        return None
    number = value.item() if getattr(value, "size", None) == 1 else value  # as loadmat gives a scalar
    if (
        isinstance(number, bool)
        or not isinstance(number, numbers.Real)
        or not 0 < float(number) < float("inf")
    ):
        raise EmgdError(f"{name} is {value!r:.60}. Give a number above 0.")
    return float(number)


def seconds(name: str, values: Any) -> F64:
    try:
        times_s = np.sort(np.asarray(values, np.float64).ravel())
    except (TypeError, ValueError):
        times_s = np.array([np.nan])
    if not np.isfinite(times_s).all():
        raise EmgdError(f"{name} is {values!r:.60}. Give times in seconds.")
    return times_s


def as_window(window: Any) -> tuple[float | None, float | None]:
    try:
        start, stop = (
            (None, None) if window is None else (end if end is None else float(end) for end in window)
        )
    except (TypeError, ValueError):
        raise EmgdError(f"window is {window!r:.60}. Give a first and a last second, as in (2, 10).") from None
    return start, stop


def as_path(name: str, value: Any) -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in os.fsdecode(value):
        raise EmgdError(f"{name} is {value!r:.60}. Give a path.")
    return Path(os.path.expanduser(os.fsdecode(value)))  # noqa: PTH111 - Path's own raises for "~name"


def is_whole(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def channel_indices(channels: Channels | None, labels: Sequence[str]) -> tuple[int, ...] | None:
    """Return indices from 0, for numbers from 1, labels, or a text such as "1,3-5"."""
    if channels is None:
        return None
    given = list(channels) if isinstance(channels, Iterable) and not isinstance(channels, str) else [channels]
    texts = []
    for one in given:
        if isinstance(one, str) and labels.count(one) == 1:
            texts.append(str(labels.index(one) + 1))
        elif is_whole(one) or (isinstance(one, str) and re.fullmatch(r"[\d\s,;-]+", one)):
            texts.append(str(one))
        else:
            raise EmgdError(
                f"channels holds {one!r:.60}, which names no one channel. "
                f"Give numbers from 1, or labels: {', '.join(map(repr, labels[:20]))}."
            )
    return parse_channels(",".join(texts))


def group_texts(groups: Groups | None) -> tuple[str, ...]:
    """Return the groups as --group spells them. A flat list of numbers is one group."""
    if groups is None or isinstance(groups, str):
        return () if groups is None else (groups,)
    given: list[Any] = list(groups) if isinstance(groups, Iterable) else [None]
    texts = []
    for group in [given] if given and all(map(is_whole, given)) else given:
        members = list(group) if isinstance(group, Iterable) and not isinstance(group, str) else [group]
        if not all(is_whole(member) or isinstance(member, str) for member in members):
            raise EmgdError(
                f"groups is {groups!r:.60}. Give lists of channels from 1, as in [[1, 2], [3, 4]]."
            )
        texts.append(",".join(map(str, members)))
    return tuple(texts)


def _one_of(name: str, value: Any, choices: Sequence[str]) -> Any:
    if not isinstance(value, str) or value.lower() not in choices:
        raise EmgdError(f"There is no {name} {value!r:.60}. Choose from: {', '.join(choices)}.")
    return value.lower()


def settings_for(
    method: str, clean: bool = True, electrode: str = "auto", layout: str | None = None
) -> DecompositionSettings:
    if not isinstance(layout, str | None):
        raise EmgdError(f'layout is {layout!r:.60}. Give a text, such as "GR08MM1305" or "8x4:10".')
    return DecompositionSettings(
        method=_one_of("method", method, get_args(Method)),
        clean=bool(clean),
        electrode=_one_of("electrode", electrode, get_args(Electrode)),
        layout=layout or "",
    )
