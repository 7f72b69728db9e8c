"""Why a file is not read: a limit, its damage, or a fault of this computer."""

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


def check_channel_count(count: int) -> None:
    if count > MAX_FILE_CHANNELS:
        raise RefusalError(f"has {count} channels, and the limit is {MAX_FILE_CHANNELS}. Export fewer.")


def check_inflation(path: Path, size: int) -> None:
    if size > FREE_BYTES + MAX_INFLATION * path.stat().st_size:
        raise RefusalError(
            f"unpacks to more than the limit: {FREE_BYTES >> 20} MiB and {MAX_INFLATION} times its size. "
            "If it is a real recording, save it without compression."
        )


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
def explaining(path: Path, damage: str) -> Iterator[None]:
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
        # The libraries meet a damaged file with whatever error comes first: index, key, struct, zlib.
        raise SourceError(f"{path} is damaged, or {damage} ({error}). Copy or export it again.") from error
