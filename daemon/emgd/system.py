"""What differs between Linux, macOS and Windows: signals, processes, clocks and files."""

import contextlib
import errno
import os
import select
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO

# Asked of `os`, and not of the system's name, so that the other branch can be tested on Linux.
POSIX = hasattr(os, "getuid")
O_BINARY: int = getattr(os, "O_BINARY", 0)  # without it, Windows adds a CR to each byte 10
MAX_IPC_BYTES = 103 if sys.platform == "darwin" else 107  # sockaddr_un
REPLACE_S = 2.0  # Windows replaces no file that a reader or a virus scanner has open
_PARENT_VARIABLE = "EMGD_PARENT_PID"

if sys.platform == "win32":
    import _winapi
    import ctypes
    import msvcrt
    from ctypes import wintypes


def stop_signals() -> list[signal.Signals]:
    """The signals that ask a program to end."""
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


def use_fine_clock() -> None:
    """Windows' timers tick every 15.6 ms, and so does time.monotonic() there before Python 3.13."""
    if sys.platform == "win32":
        ctypes.WinDLL("winmm").timeBeginPeriod(1)
        if sys.version_info < (3, 13):
            time.monotonic = time.perf_counter  # which is what 3.13 made of it


def spawn(
    arguments: Sequence[str],
    inherit: socket.socket | None = None,
    niceness: int = 0,
    output: IO[bytes] | None = None,
) -> subprocess.Popen[bytes]:
    """Start Python in a group of its own, so that Ctrl-C reaches only us, and we end it in order."""
    if sys.platform == "win32":
        # A virtual environment's python.exe only launches the real one, which is whose pid is needed here.
        env = os.environ | {_PARENT_VARIABLE: str(os.getpid())}
        if sys.executable != sys._base_executable:
            env["__PYVENV_LAUNCHER__"] = sys.executable
        priority = subprocess.BELOW_NORMAL_PRIORITY_CLASS if niceness else 0
        flags = subprocess.CREATE_NEW_PROCESS_GROUP | priority
        command = [sys._base_executable, "-P", *arguments]
        process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            bufsize=0,
            env=env,
            creationflags=flags,
        )
        if inherit and process.stdin:
            process.stdin.write(inherit.share(process.pid).hex().encode() + b"\n")
        return process
    shared = [inherit.fileno()] if inherit else []
    command = [sys.executable, "-P", *arguments, *map(str, shared)]
    process = subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=output, stderr=output, pass_fds=shared, process_group=0
    )
    if POSIX and niceness:
        with contextlib.suppress(ProcessLookupError):
            os.setpriority(os.PRIO_PROCESS, process.pid, os.getpriority(os.PRIO_PROCESS, 0) + niceness)
    return process


def inherited_socket() -> socket.socket:
    """In a process from `spawn`: the socket that it was given."""
    if sys.platform == "win32":
        return socket.fromshare(bytes.fromhex(sys.stdin.readline()))
    return socket.socket(fileno=int(sys.argv[-1]))


def when_parent_ends(act: Callable[[], object]) -> None:
    """In a process from `spawn`: call `act` on a thread once the parent has ended, however it did."""

    def watch() -> None:
        if sys.platform == "win32":
            # A read that waits on standard input would block every DLL that loads meanwhile.
            with contextlib.suppress(OSError):  # it has gone already
                parent = _winapi.OpenProcess(_winapi.SYNCHRONIZE, False, int(os.environ[_PARENT_VARIABLE]))
                _winapi.WaitForSingleObject(parent, _winapi.INFINITE)
        else:
            os.read(sys.stdin.fileno(), 1)  # a pipe that only the parent holds
        act()

    threading.Thread(target=watch, name="parent", daemon=True).start()


def socket_pair() -> tuple[socket.socket, socket.socket]:
    """On Windows it is a TCP connection, which would hold small messages back."""
    pair = socket.socketpair()
    for end in pair:
        if end.family in (socket.AF_INET, socket.AF_INET6):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return pair


def readiness(end: socket.socket) -> Callable[[], object]:
    """Return a quick test of whether a socket can be read. POSIX's select fails past 1024 open files."""
    if not POSIX:
        return lambda: select.select([end], [], [], 0)[0]
    poller = select.poll()
    poller.register(end, select.POLLIN)
    return lambda: poller.poll(0)


def sync_file(descriptor: int) -> None:
    """Return once a file that is open for writing would survive a power cut."""
    if sys.platform == "darwin":
        import fcntl

        with contextlib.suppress(OSError):  # not every file system has it
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # fsync leaves the data in the drive's cache
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    """A new name is on the disk only once its folder is. Windows opens no folder; NTFS logs names."""
    if POSIX:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_file(descriptor)
        finally:
            os.close(descriptor)


def replace_file(draft: Path, path: Path) -> None:
    deadline = time.monotonic() + (0 if POSIX else REPLACE_S)
    while True:
        try:
            draft.replace(path)
            return
        except PermissionError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(0.02)


def lock_file(path: Path) -> int | None:
    """Take a lock that lasts as long as the returned descriptor. Raise BlockingIOError if it is held."""
    if not POSIX:
        return None
    import fcntl

    descriptor = os.open(path, os.O_RDONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def is_listening(path: str) -> bool:
    """Whether a program accepts connections at an ipc path."""
    if not POSIX:
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        return probe.connect_ex(path) in (0, errno.EAGAIN)


def runtime_folder() -> Path:
    """Where this user's endpoints go. It may not exist yet."""
    if os.access(runtime := os.environ.get("XDG_RUNTIME_DIR", ""), os.W_OK):
        return Path(runtime, "emgd")
    if POSIX:
        return Path(f"/tmp/emgd-{os.getuid()}")
    return Path(os.environ.get("LOCALAPPDATA") or Path.home() / ".cache", "emgd", "run")


def is_private(found: os.stat_result) -> bool:
    """Windows has no mode bits. A user's profile is private there, and so are files from `create_private`."""
    return not POSIX or (found.st_uid == os.getuid() and not found.st_mode & 0o077)


def make_private_folder(folder: Path) -> None:
    """Make a folder, and any above it, that no other user can enter. One that exists keeps its mode.

    Python gives that mode its meaning on Windows too, from 3.11.10 and 3.12.4.
    """
    if not folder.is_dir():
        if folder.parent != folder:
            make_private_folder(folder.parent)
        folder.mkdir(mode=0o700, exist_ok=True)


def create_private(path: Path) -> int:
    """Make a new file that no other user can read, from its first byte. Return it open for writing."""
    if sys.platform == "win32":
        return _create_with_acl(path, "D:P(A;;FA;;;SY)(A;;FA;;;BA)(A;;FA;;;OW)")  # system, admins, owner
    return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)


if sys.platform == "win32":

    class _SecurityAttributes(ctypes.Structure):
        _fields_ = (("size", wintypes.DWORD), ("descriptor", wintypes.LPVOID), ("inherit", wintypes.BOOL))

    def _create_with_acl(path: Path, sddl: str) -> int:
        kernel, security = (ctypes.WinDLL(name, use_last_error=True) for name in ("kernel32", "advapi32"))
        descriptor = wintypes.LPVOID()
        parse = security.ConvertStringSecurityDescriptorToSecurityDescriptorW
        if not parse(sddl, 1, ctypes.byref(descriptor), None):
            raise ctypes.WinError(ctypes.get_last_error())
        attributes = _SecurityAttributes(ctypes.sizeof(_SecurityAttributes), descriptor, False)
        kernel.CreateFileW.restype = ctypes.c_ssize_t
        write, create_new = wintypes.DWORD(_winapi.GENERIC_WRITE), 1
        handle = kernel.CreateFileW(str(path), write, 0, ctypes.byref(attributes), create_new, 0, None)
        error = ctypes.get_last_error()
        kernel.LocalFree(descriptor)
        if handle == -1:
            raise ctypes.WinError(error)
        return msvcrt.open_osfhandle(handle, os.O_WRONLY)
