"""Muscles' names, as clinicians write them: with the side somewhere among the words."""

import re

from emgd.storage.sheet import words

SIDES = {
    **dict.fromkeys(("left", "l", "lt", "sin", "sinister"), "left"),
    **dict.fromkeys(("right", "r", "rt", "dx", "dexter"), "right"),
}


def side_of(muscle: str) -> str:
    """Return "left", "right", or nothing where the name gives neither or both."""
    sides = {SIDES[word] for word in words(muscle) if word in SIDES}
    return sides.pop() if len(sides) == 1 else ""


def without_side(muscle: str) -> str:
    return " ".join(word for word in words(muscle) if word not in SIDES)


def other_side(muscle: str) -> str:
    """Return the name of the same muscle on the other side, or nothing if this one has no side."""
    if not (side := side_of(muscle)):
        return ""
    other = "right" if side == "left" else "left"

    def swapped(found: re.Match[str]) -> str:
        if found[0].casefold() not in SIDES:
            return found[0]
        return other.capitalize() if found[0][0].isupper() else other

    return re.sub(r"[^\W_]+", swapped, muscle)
