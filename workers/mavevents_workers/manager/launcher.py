"""Starts workers as forks of a process that has imported their modules, so that they share most of their memory.

- That process, the launcher, is forked before the manager has an event loop, a thread or a socket. It has no event loop
  or thread itself, and only the socket to the manager.
- It serves two requests: fork a worker, and reap a worker.
- Without a launcher (on a system other than Linux, or after it was killed), each worker runs in a new interpreter.
"""

import asyncio
import contextlib
import gc
import json
import os
import signal
import socket
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from mavevents_workers.manager import processes

_MAIN_SCRIPT = str(Path(__file__).parents[1] / "__main__.py")  # `-m` would import from the working directory
_OUTPUT_DESCRIPTORS = {"stdout": 1, "stderr": 2}
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_MAX_MESSAGE_BYTES = 256

type WorkerMain = Callable[[str], int]  # takes the worker's name, and returns its exit status


class ForkedProcess:
    """A worker that the launcher has forked. Its pid cannot be reused until the launcher is asked to reap it.

    `exit_pipe` is a pipe that the worker holds open and never writes to, so its EOF signals the worker's exit.
    """

    def __init__(
        self,
        pid: int,
        launcher: Launcher,
        exit_pipe: asyncio.StreamReader,
        stdout: asyncio.StreamReader | None = None,
        stderr: asyncio.StreamReader | None = None,
    ) -> None:
        self.pid = pid
        self.returncode: int | None = None
        self.stdout = stdout
        self.stderr = stderr
        self._reap_task = asyncio.create_task(self._reap_after_exit(exit_pipe, launcher))

    async def wait(self) -> int:
        return await asyncio.shield(self._reap_task)

    def terminate(self) -> None:
        self._send_signal(signal.SIGTERM)

    def kill(self) -> None:
        self._send_signal(signal.SIGKILL)

    def _send_signal(self, signal_number: int) -> None:
        if self.returncode is None:
            os.kill(self.pid, signal_number)

    async def _reap_after_exit(self, exit_pipe: asyncio.StreamReader, launcher: Launcher) -> int:
        await exit_pipe.read()
        exit_status = await launcher.send_request({"reap": self.pid})
        # Without a reply the launcher has exited, and that has sent SIGTERM to the worker.
        self.returncode = -signal.SIGTERM if exit_status is None else exit_status
        return self.returncode


class Launcher:
    """The manager's interface to the launcher process. Without `channel`, it starts new interpreters."""

    def __init__(self, channel: socket.socket | None = None) -> None:
        self._channel = channel
        self._request_lock = asyncio.Lock()

    async def start_worker(self, name: str, environment: dict[str, str], *, capture_output: bool) -> processes.Process:
        """Start the worker `name`. `environment` passes the settings to a new interpreter; a fork inherits them."""
        output_names = list(_OUTPUT_DESCRIPTORS) if capture_output else []
        pipes = [os.pipe() for _ in range(1 + len(output_names))]  # the exit pipe comes first
        read_ends, write_ends = zip(*pipes, strict=True)
        pid = await self.send_request({"fork": name}, write_ends)
        _close_descriptors(write_ends)
        if pid is not None:
            readers = [await _open_pipe_reader(descriptor) for descriptor in read_ends]
            return ForkedProcess(pid, self, *readers)
        _close_descriptors(read_ends)
        output_pipes = dict.fromkeys(output_names, asyncio.subprocess.PIPE)
        return await processes.start_process(
            sys.executable, _MAIN_SCRIPT, "worker", name, env=os.environ | environment, **output_pipes
        )

    async def send_request(self, request: dict[str, Any], descriptors: Sequence[int] = ()) -> int | None:
        """Return the launcher's reply, a pid or an exit status. Return None if there is no launcher or it failed."""
        if self._channel is None:
            return None
        async with self._request_lock:
            try:
                socket.send_fds(self._channel, [json.dumps(request).encode()], descriptors)
                return int(await asyncio.get_running_loop().sock_recv(self._channel, _MAX_MESSAGE_BYTES))
            except OSError, ValueError:
                return None


@contextlib.contextmanager
def fork_launcher(preload: Callable[[], None], worker_main: WorkerMain) -> Iterator[Launcher]:
    """Call `preload`, and fork the launcher. Enter this context before any event loop or thread is started."""
    if sys.platform != "linux":  # on other systems, system libraries may not work after a fork
        yield Launcher()
        return
    # A collection would free slots in shared pages, and reusing a slot copies its page in every worker.
    gc.disable()
    preload()
    gc.freeze()  # the collector also writes to each object that it examines
    gc.enable()
    sys.stdout.flush()
    manager_channel, launcher_channel = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    launcher_pid = os.fork()
    if launcher_pid == 0:
        manager_channel.close()
        _run_and_exit(lambda: _serve_requests(launcher_channel, worker_main))
    launcher_channel.close()
    manager_channel.setblocking(False)
    try:
        yield Launcher(manager_channel)
    finally:
        manager_channel.close()
        os.kill(launcher_pid, signal.SIGKILL)
        os.waitpid(launcher_pid, 0)


def _run_and_exit(main: Callable[[], int]) -> NoReturn:
    """Run `main` in a fork, which must neither return into its parent's code nor run its parent's cleanup."""
    exit_status = 1
    try:
        exit_status = main()
    except KeyboardInterrupt:
        exit_status = 128 + signal.SIGINT
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(exit_status)


def _serve_requests(channel: socket.socket, worker_main: WorkerMain) -> int:
    """The launcher's main loop. It returns when the manager closes `channel`."""
    # The launcher must survive a signal to the process group, to reap the workers that the signal stops.
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    processes.set_process_name("launcher")
    null_descriptor = os.open(os.devnull, os.O_RDONLY)
    os.dup2(null_descriptor, 0)
    os.close(null_descriptor)
    with contextlib.suppress(ConnectionError):
        while True:
            message, descriptors, *_ = socket.recv_fds(channel, _MAX_MESSAGE_BYTES, 1 + len(_OUTPUT_DESCRIPTORS))
            if not message:
                break
            request = json.loads(message)
            if "reap" in request:
                _, wait_status = os.waitpid(request["reap"], 0)
                reply = os.waitstatus_to_exitcode(wait_status)
            else:
                reply = _fork_worker(channel, request["fork"], descriptors, worker_main)
            channel.send(b"%d" % reply)
    return 0


def _fork_worker(channel: socket.socket, name: str, descriptors: list[int], worker_main: WorkerMain) -> int:
    """Return the worker's pid. `descriptors` are its exit pipe and, optionally, its stdout and stderr."""
    launcher_pid = os.getpid()

    def run_worker() -> int:
        channel.close()
        processes.set_parent_death_signal()
        if os.getppid() != launcher_pid:  # the launcher exited before the signal was set
            return 1
        for pipe_descriptor, output_descriptor in zip(descriptors[1:], _OUTPUT_DESCRIPTORS.values(), strict=False):
            os.dup2(pipe_descriptor, output_descriptor)
            os.close(pipe_descriptor)
        processes.set_process_name(name)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
        return worker_main(name)

    worker_pid = os.fork()
    if worker_pid == 0:
        _run_and_exit(run_worker)
    _close_descriptors(descriptors)
    return worker_pid


async def _open_pipe_reader(descriptor: int) -> asyncio.StreamReader:
    reader = asyncio.StreamReader()
    pipe = os.fdopen(descriptor, "rb", buffering=0)
    await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(reader), pipe)
    return reader


def _close_descriptors(descriptors: Sequence[int]) -> None:
    for descriptor in descriptors:
        os.close(descriptor)
