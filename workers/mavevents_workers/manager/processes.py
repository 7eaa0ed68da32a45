"""Starts and stops child processes. On Linux, they are terminated when their parent exits."""

import asyncio
import contextlib
import ctypes
import signal
import socket
import sys
from pathlib import Path
from typing import Any, Protocol

_PR_SET_PDEATHSIG = 1
_TERMINATE_TIMEOUT_S = 4.0
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


class Process(Protocol):
    """The subset of `asyncio.subprocess.Process` that a forked worker also implements."""

    pid: int
    stdout: asyncio.StreamReader | None
    stderr: asyncio.StreamReader | None

    @property
    def returncode(self) -> int | None: ...
    async def wait(self) -> int: ...
    def terminate(self) -> None: ...
    def kill(self) -> None: ...


def set_parent_death_signal() -> None:
    """Have Linux send SIGTERM to the calling process when its parent exits, even by SIGKILL."""
    if _prctl:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def set_process_name(role: str) -> None:
    """Set the name in `top` and `ps -e`, because a fork has its parent's command line. Linux keeps 15 characters."""
    with contextlib.suppress(OSError):
        Path("/proc/self/comm").write_text(f"mav-{role}", encoding="ascii")


async def start_process(*command: str, **options: Any) -> asyncio.subprocess.Process:
    """Start `command` without stdin. `options` are passed to `subprocess.Popen`."""
    preexec_fn = set_parent_death_signal if _prctl else None
    return await asyncio.create_subprocess_exec(
        *command, stdin=asyncio.subprocess.DEVNULL, preexec_fn=preexec_fn, **options
    )


async def wait_for_exit(process: Process, timeout_s: float) -> bool:
    """Return whether `process` exits within `timeout_s`."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await process.wait()
    return process.returncode is not None


async def stop_process(process: Process) -> None:
    """Send SIGTERM, then SIGKILL after `_TERMINATE_TIMEOUT_S`, and wait for the exit."""
    with contextlib.suppress(ProcessLookupError):
        process.terminate()
        if not await wait_for_exit(process, _TERMINATE_TIMEOUT_S):
            process.kill()
    await process.wait()


def find_free_port(socket_type: int = socket.SOCK_STREAM) -> int:
    """Return a loopback port that is currently unused."""
    with socket.socket(socket.AF_INET, socket_type) as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
