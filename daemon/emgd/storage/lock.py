"""One writer at a time, for a file or a folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from emgd.errors import EmgdError
from emgd.storage.atomic import writing

FOLDER_LOCK = ".emgd.lock"


@contextmanager
def one_writer(path: Path, wait_s: float = 0.0) -> Iterator[None]:
    """Hold the right to write a file, or a folder that exists. Any other process or thread is refused.

    The system frees the lock of a process that is killed. Readers need none.
    """
    import filelock  # it loads asyncio, which most commands do not need

    real = path.resolve()
    file = real / FOLDER_LOCK if real.is_dir() else real.with_name(f".{real.name}.lock")
    lock = filelock.FileLock(file, timeout=wait_s, thread_local=False)
    with writing(path):
        try:
            lock.acquire()
        except filelock.Timeout:
            raise EmgdError(
                f"Another emgd is writing {path}. Wait until it has finished, or choose another place."
            ) from None
    try:
        yield
    finally:
        # While it is held, so that it is nobody else's. On Windows, releasing removes it.
        with suppress(OSError):
            file.unlink()
        lock.release()
