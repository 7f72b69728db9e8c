"""Messages for readers who have no command line."""

import re

FIELDS = {  # what the app's dialogs call each option
    "rate": "Samples a second",
    "scale": "Microvolts a count",
    "channels": "Channels",
    "stream": "Stream or variable",
    "raw": "Raw layout",
}
FLAG = re.compile(r"(?<!\S)--([a-z][a-z-]*)(?: [A-Z_]{2,}[A-Z_,\[\]]*(?<!,))?")


def without_flags(message: str) -> str:
    """Name the app's field in the place of an option, and drop the advice that only a terminal can follow."""
    message = FLAG.sub(lambda found: f"“{FIELDS[found[1]]}”" if found[1] in FIELDS else found[0], message)
    first, *others = re.split(r"(?<=[.;]) ", message)
    kept = [first, *(part for part in others if not FLAG.search(part) and "`emgd " not in part)]
    return re.sub(";$", ".", " ".join(kept))
