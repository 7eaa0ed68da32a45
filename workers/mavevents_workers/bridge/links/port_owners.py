"""Finds the process that has a serial device or a network port open.

It reads Linux's /proc, which exposes only the current user's processes unless that user is root.
"""

import asyncio
import contextlib
import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

_IN_OPEN = 0x20
_PTY_MAJORS = range(136, 144)
# Columns of /proc/net/udp and /proc/net/tcp.
_LOCAL_ADDRESS_COLUMN = 1
_INODE_COLUMN = 9

type _DescriptorPredicate = Callable[[str, Path], bool]  # receives the link's target and /proc/PID/fd/N


def find_device_owner(device: os.stat_result, likely_pid: int | None = None) -> int | None:
    """Return the id of another process that has `device` open. `likely_pid` is checked first, to avoid a full scan."""

    def is_device(target: str, descriptor: Path) -> bool:
        # Check the name first, because `stat` can hang on a file of a network drive.
        return target.startswith("/dev/") and _get_device_id(descriptor.stat()) == _get_device_id(device)

    if likely_pid and _has_descriptor(likely_pid, is_device):
        return likely_pid
    return _find_process(is_device)


def find_socket_owner(protocol: str, port: int) -> int | None:
    """Return the id of another process that is bound to `port`. `protocol` is "udp" or "tcp"."""
    socket_names = set()
    for table in (protocol, f"{protocol}6"):
        with contextlib.suppress(OSError):
            for line in Path("/proc/net", table).read_text().splitlines()[1:]:
                row = line.split()
                if row[_LOCAL_ADDRESS_COLUMN].endswith(f":{port:04X}"):
                    socket_names.add(f"socket:[{row[_INODE_COLUMN]}]")
    return _find_process(lambda target, _: target in socket_names)


def describe_process(pid: int | None) -> str:
    """Return the id and name of a process. Its arguments are omitted, because they may contain a password."""
    if pid is None:
        return "another program"
    try:
        name = Path(f"/proc/{pid}/comm").read_text(errors="replace").strip()
    except OSError:
        return f"process {pid}"
    return f"process {pid} ({name})"


@contextlib.contextmanager
def watch_device_opens(device: str, on_opened: Callable[[], None]) -> Iterator[None]:
    """Call `on_opened` whenever a process opens `device`. Does nothing on a system without inotify."""
    libc = ctypes.CDLL(None)
    loop = asyncio.get_running_loop()
    inotify_descriptor = libc.inotify_init1(os.O_CLOEXEC | os.O_NONBLOCK) if sys.platform == "linux" else -1

    def on_readable() -> None:
        os.read(inotify_descriptor, 4096)
        on_opened()

    with contextlib.ExitStack() as stack:
        if inotify_descriptor >= 0:
            stack.callback(os.close, inotify_descriptor)
            libc.inotify_add_watch(inotify_descriptor, os.fsencode(device), _IN_OPEN)
            loop.add_reader(inotify_descriptor, on_readable)
            stack.callback(loop.remove_reader, inotify_descriptor)
        yield


def _get_device_id(status: os.stat_result) -> tuple[int, int]:
    """A container has a separate node for a shared device, but its ptys are private even if the numbers match."""
    is_pty = os.major(status.st_rdev) in _PTY_MAJORS
    return status.st_rdev, status.st_dev if is_pty else 0


def _find_process(predicate: _DescriptorPredicate) -> int | None:
    pids = sorted(int(directory.name) for directory in Path("/proc").glob("[0-9]*"))
    return next((pid for pid in pids if pid != os.getpid() and _has_descriptor(pid, predicate)), None)


def _has_descriptor(pid: int, predicate: _DescriptorPredicate) -> bool:
    with contextlib.suppress(OSError):
        for descriptor in Path(f"/proc/{pid}/fd").iterdir():
            with contextlib.suppress(OSError):
                if predicate(str(descriptor.readlink()), descriptor):
                    return True
    return False
