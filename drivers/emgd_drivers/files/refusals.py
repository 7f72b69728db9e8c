"""What is wrong with a file: a limit, a size that its header denies, damage, or this computer's fault."""

import errno
import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from emgd_drivers.errors import SourceError

MAX_FILE_CHANNELS = 4096  # --channels picks among fewer
FREE_BYTES, MAX_INFLATION = 64 << 20, 50  # a file may unpack to this, and so many times its size
EXTRAS = ("bioread", "c3d", "neo")


class RefusalError(Exception):
    """The rest of a message that begins with the file's name."""


class NoLayoutError(RefusalError):
    """The file is bare samples, and the user did not say of what type."""


def check_channel_count(count: int) -> None:
    if count > MAX_FILE_CHANNELS:
        raise RefusalError(f"has {count} channels, and the limit is {MAX_FILE_CHANNELS}. Export fewer.")


def check_inflation(path: Path, size: int) -> None:
    if size > FREE_BYTES + MAX_INFLATION * path.stat().st_size:
        raise RefusalError(
            f"unpacks to more than the limit: {FREE_BYTES >> 20} MiB and {MAX_INFLATION} times its size. "
            "If it is a real recording, save it without compression."
        )


def check_width(path: Path, stated: int, held: float) -> None:
    """Refuse a file of samples whose size, over its known length, is a whole number of other channels."""
    if 0 < round(held) != stated and abs(held - round(held)) < 0.01:
        raise RefusalError(
            f"lists {stated} channels, but {path.name} holds {round(held)}. Mend the list, or name "
            f"{path.name} with --raw TYPE,{round(held)}."
        )


def size_warnings(path: Path, held: int, promised: int) -> tuple[str, ...]:
    """What to say of a file that holds so many samples, all of which are used, and promises so many."""
    if held > promised:
        return (
            f"The header of {path.name} is unfinished: it states {promised} samples. All {held} are used.",
        )
    return cut_short(path, held < promised, f"{held} of its {promised} samples")


def cut_short(path: Path, is_cut: object, held: str = "a part") -> tuple[str, ...]:
    return (f"{path.name} is cut short or damaged. Only {held} could be used.",) if is_cut else ()


def library(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except Exception as error:  # a version that does not fit numpy or pandas fails in any way
        name = module.partition(".")[0]
        wanted = "'.[vendors]', for the extra emgd[vendors]" if name in EXTRAS else "--upgrade ."
        raise SourceError(
            f"This kind of file needs {name}, which fails to import ({error}). "
            f"In emgd's folder, run: pip install {wanted}"
        ) from error


@contextmanager
def explaining(path: Path, damage: str = "") -> Iterator[None]:
    try:
        yield
    except SourceError:
        raise
    except RefusalError as error:
        raise SourceError(f"{path} {error}") from error
    except ImportError as error:
        raise SourceError(f"A library for {path} fails to import ({error}). Install emgd again.") from error
    except MemoryError as error:
        raise SourceError(f"There is not enough memory to read {path}. Close other programs.") from error
    except Exception as error:
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise SourceError(
                f"{error.filename or path} cannot be read: {error.strerror}. "
                "Check the path, its permissions and its disk."
            ) from error
        damage = damage or f"is not the {path.suffix} file that its name says"
        # The libraries meet a damaged file with whatever error comes first: index, key, struct, zlib.
        raise SourceError(f"{path} is damaged, or {damage} ({error}). Copy or export it again.") from error
