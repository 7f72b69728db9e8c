"""The spellings of numbers, and of voltage and time units, that files use."""

import re
import unicodedata

PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "micro": 1.0, "mc": 1.0, "n": 1e-3, "nano": 1e-3}


def loose_number(text: str) -> float:
    """Return a header's number, with a decimal point or comma."""
    return float(text.replace(",", "."))


def fold(unit: str) -> str:
    # The micro sign, the Greek letter and its capital all fold to one.
    return unicodedata.normalize("NFKC", unit).casefold().replace("\N{GREEK SMALL LETTER MU}", "u").strip()


def microvolts_per(unit: str) -> float | None:
    """Return the microvolts in a unit such as "mV" or "microvolts", or None if it is no voltage."""
    match = re.fullmatch(r"(\w*?)[ -]?v(?:olts?)?\.?", fold(unit))
    return PREFIXES.get(match[1]) if match else None


def seconds_per(unit: str) -> float | None:
    """Return the seconds in a unit such as "ms" or "seconds", or None if it is no time."""
    match = re.fullmatch(r"(\w*?)s(?:ecs?|econds?|econdes?|ek|ekunden?)?\.?", fold(unit))
    return PREFIXES[match[1]] / 1e6 if match and match[1] in PREFIXES else None
