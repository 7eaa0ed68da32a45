"""Starts private Redis servers, workers and simulated vehicles on loopback, and stops them afterwards.

Every worker and process gets a temporary data directory, so no state leaks between tests or into the user's home.
"""

import asyncio
import concurrent.futures
import contextlib
import inspect
import itertools
import json
import os
import reprlib
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from functools import partial
from pathlib import Path

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from mavevents.bus.storage.routes import WORKERS
from mavevents_workers.bridge.worker import Bridge
from mavevents_workers.health.worker import HealthWorker
from mavevents_workers.manager.embedded import find_server_binary
from mavevents_workers.metadata.worker import MetadataWorker
from mavevents_workers.parser.worker import ParserWorker
from mavevents_workers.runtime.runner import Runner
from mavevents_workers.runtime.settings import load_settings
from support.udp_vehicle import UdpVehicle
lazy from mavevents_workers.testing.server import serve_fake_redis  # the benchmark runs without fakeredis

REPOSITORY_ROOT = Path(__file__).parents[2]
CLI_COMMAND = [sys.executable, "-m", "mavevents_workers"]

_WORKER_CLASSES = {worker.name: worker for worker in (Bridge, MetadataWorker, ParserWorker, HealthWorker)}
_DRONE_IDS = {1: "scout", 2: "sprayer"}
_DRONE_SETTINGS = [f"{system_id}={drone_id}" for system_id, drone_id in _DRONE_IDS.items()]
_POLL_INTERVAL_S = 0.02
_WAIT_TIMEOUT_S = 40  # only keeps a failing test from hanging
_JOIN_TIMEOUT_S = 20

_unique_numbers = itertools.count()
_abbreviator = reprlib.Repr(maxlist=20, maxdict=30, maxstring=200, maxother=200)


def find_free_port():
    """Return a port that is free for TCP and UDP. It is below the ephemeral range, so the kernel does not assign it."""
    while True:
        port = 10_000 + (os.getpid() * 997 + next(_unique_numbers)) % 20_000
        with contextlib.suppress(OSError), socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.bind(("127.0.0.1", port))
            udp.bind(("127.0.0.1", port))
            return port


def wait_until(condition, description="", timeout=_WAIT_TIMEOUT_S):
    """Poll `condition`, and return its first truthy result.

    The failure message has `description` or else the source of `condition`, its last result, and its variables.
    """
    __tracebackhide__ = True
    return wait_for_value(condition, bool, description, timeout)


def wait_for_value(get_value, is_expected, description="", timeout=_WAIT_TIMEOUT_S):
    """Poll `get_value`, and return its first result for which `is_expected` is true. A failure reports the last one."""
    __tracebackhide__ = True
    deadline = time.monotonic() + timeout
    while True:
        value = get_value()
        if is_expected(value):
            return value
        if time.monotonic() >= deadline:
            raise AssertionError(
                f"timed out after {timeout:g} s waiting for: {description or _describe_function(get_value)}\n"
                f"last value: {_abbreviator.repr(value)}{_format_closure_variables(get_value)}"
            )
        time.sleep(_POLL_INTERVAL_S)


def _describe_function(function):
    if inspect.isfunction(function):
        with contextlib.suppress(OSError):
            return " ".join(inspect.getsource(function).split())
    return repr(function)


def _format_closure_variables(function):
    """The result of a comparison is only False, but its operands are usually closure variables."""
    lines = []
    if inspect.isfunction(function):
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # the variable is not assigned yet
                lines.append(f"\n{name} = {_abbreviator.repr(cell.cell_contents)}")
    return "".join(lines)


def run_cli(*arguments, env=None, **options):
    """Run `mavevents` to completion, and return the `CompletedProcess`. `env` is added to the environment."""
    command = [*CLI_COMMAND, *map(str, arguments)]
    with tempfile.TemporaryDirectory() as data_directory:
        environment = os.environ | {"MAVEVENTS_DATA_DIR": data_directory} | (env or {})
        return subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, env=environment, **options)


def kill_process_group(process):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def is_process_alive(pid):
    """Return whether the process exists and is not a zombie."""
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True).stdout
    return state[:1] not in (b"Z", b"")


def get_worker_pids(rig):
    """Wait until all four workers run, and return their process ids by worker name."""
    heartbeats = wait_for_value(
        lambda: [rig.get_json(f"heartbeat:{name}") for name in WORKERS], all, "every worker has a heartbeat"
    )
    return {heartbeat["worker_id"]: int(heartbeat["instance"].rpartition("-")[2]) for heartbeat in heartbeats}


class RedisServer:
    """A server process. `options` are its command-line options, and `credentials` are those of `client`."""

    def __init__(self, directory, *options, port=None, config=None, **credentials):
        self.port = port or find_free_port()
        self.url = f"redis://127.0.0.1:{self.port}"
        self.directory = Path(directory)
        self.directory.mkdir(parents=True, exist_ok=True)
        self.client = redis.Redis(
            "127.0.0.1", self.port, decode_responses=True, protocol=2, retry=Retry(NoBackoff(), 1), **credentials
        )
        arguments = [config] if config else []
        arguments += ["--bind", "127.0.0.1", "--port", self.port, "--dir", self.directory, "--save", "", *options]
        self._command = [find_server_binary(), *map(str, arguments)]
        self.start()

    def start(self):
        self.process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL, start_new_session=True)
        wait_until(self._is_responding, "Redis responds to PING")

    def kill(self):
        kill_process_group(self.process)

    def _is_responding(self):
        assert self.process.poll() is None, f"the server exited with code {self.process.returncode}"
        try:
            return self.client.ping()
        except redis.RedisError:
            return False


class _EventLoopThread:
    """Runs `main(stop_event)` on its own thread and event loop."""

    def __init__(self, main):
        self._loop = asyncio.new_event_loop()
        self._stop_event = asyncio.Event()
        run = partial(asyncio.run, main(self._stop_event), loop_factory=lambda: self._loop)
        self._thread = threading.Thread(target=run, daemon=True)
        self._thread.start()

    def stop(self):
        with contextlib.suppress(RuntimeError):  # the loop is already closed
            self._loop.call_soon_threadsafe(self._stop_event.set)
        self._thread.join(_JOIN_TIMEOUT_S)
        assert not self._thread.is_alive(), f"the thread did not stop within {_JOIN_TIMEOUT_S} s"


class FakeRedisServer:
    """The test kit's fakeredis server, on a thread."""

    def __init__(self):
        self._port_future = concurrent.futures.Future()
        self._thread = _EventLoopThread(self._serve)
        self.port = self._port_future.result(_WAIT_TIMEOUT_S)
        self.url = f"redis://127.0.0.1:{self.port}"
        self.client = redis.Redis("127.0.0.1", self.port, decode_responses=True, protocol=2)

    def kill(self):
        self.client.close()
        self._thread.stop()

    async def _serve(self, stop_event):
        async with serve_fake_redis() as port:
            self._port_future.set_result(port)
            await stop_event.wait()


class WorkerThread(_EventLoopThread):
    """A real worker under the real runtime, without the cost of a process. `error` is the exception that ended it."""

    def __init__(self, name, settings):
        self.worker = _WORKER_CLASSES[name](settings)
        self.error = None
        super().__init__(self._run_worker)

    async def _run_worker(self, stop_event):
        try:
            await Runner(self.worker, stop_event).run()
        except Exception as error:
            self.error = error


class Rig(contextlib.ExitStack):
    """The servers, workers, processes and vehicles of one test. By default a real server starts on first use."""

    def __init__(self, directory):
        super().__init__()
        self.directory = Path(directory)
        self.data_directory = self.directory / "data"
        self.output_path = self.directory / "output.log"  # the stdout and stderr of all started processes
        self.mavlink_port = find_free_port()
        self.prefix = ""
        self._server = None
        self._url = None

    def start_server(self, *options, **keywords):
        server = RedisServer(self.directory / f"redis-{next(_unique_numbers)}", *options, **keywords)
        self.callback(server.kill)
        return server

    def use_server(self, server, url=None):
        """Make `server` the one that the rig reads. Workers connect to `url`, by default the server's own."""
        self._server = server
        self._url = url
        return server

    def use_fake_server(self):
        server = FakeRedisServer()
        self.callback(server.kill)
        return self.use_server(server)

    def use_durable_server(self):
        return self.use_server(self.start_server("--appendonly", "yes", "--appendfsync", "always"))

    @property
    def server(self):
        return self._server or self.use_server(self.start_server())

    @property
    def redis(self):
        return self.server.client

    @property
    def url(self):
        return self._url or self.server.url

    @property
    def environment(self):
        return {
            "REDIS_URL": self.url,
            "MAVEVENTS_LINKS": f"udpin:127.0.0.1:{self.mavlink_port}",
            "MAVEVENTS_DRONES": ",".join(_DRONE_SETTINGS),
            "MAVEVENTS_DATA_DIR": str(self.data_directory),
        }

    def start_workers(self, *names, wait=True, **overrides):
        """Start the named workers, or all, on threads. Return the threads by name. `overrides` are settings."""
        defaults = {
            "redis": self.url,
            "links": [f"udpin:127.0.0.1:{self.mavlink_port}"],
            "drones": _DRONE_SETTINGS,
            "prefix": self.prefix,
            "https_hosts": ["none"],
            "data_dir": self.data_directory,
        }
        settings = load_settings(**defaults | overrides)
        threads = {}
        for name in names or WORKERS:
            threads[name] = WorkerThread(name, settings)
            self.callback(threads[name].stop)
        if wait:
            for name, thread in threads.items():
                self._wait_for_worker(name, thread)
        return threads

    def _wait_for_worker(self, name, thread):
        wait_until(lambda: thread.error or self.get_json(f"heartbeat:{name}"), f"the {name} worker has a heartbeat")
        assert thread.error is None

    def start_process(self, command, environment, **options):
        """Start `command` in its own process group, which is killed when the rig exits."""
        output = self.enter_context(self.output_path.open("ab"))
        options = {"stdout": output, "stderr": output} | options
        environment = {"MAVEVENTS_DATA_DIR": str(self.data_directory), **environment}
        process = subprocess.Popen(command, env=environment, start_new_session=True, **options)

        @self.callback
        def kill_if_running():
            if process.poll() is None:
                kill_process_group(process)

        return process

    def spawn_cli(self, *arguments, env=None, command=CLI_COMMAND, **options):
        environment = os.environ | self.environment | (env or {})
        return self.start_process([*command, *map(str, arguments)], environment, **options)

    def run_cli(self, *arguments):
        return run_cli(*arguments, env=self.environment)

    def start_vehicle(self, system=1, port=None, **options):
        return self.enter_context(UdpVehicle([port or self.mavlink_port], system, **options))

    def start_ready_vehicle(self, system=1, **options):
        """Start a vehicle, and wait until the workers report that it can arm."""
        vehicle = self.start_vehicle(system, **options)
        self.wait_for_can_arm("true", _DRONE_IDS.get(system, system))
        return vehicle

    def get_json(self, name):
        """Return the decoded value of a key, or `{}` if the key is missing."""
        return json.loads(self.redis.get(self.prefix + name) or "{}")

    def get_arming(self, drone="scout"):
        fields = self.redis.hgetall(f"{self.prefix}arming:{drone}")
        return fields | {"reasons": json.loads(fields.get("reasons", "null"))}

    def wait_for_can_arm(self, can_arm, drone="scout"):
        return wait_for_value(
            partial(self.get_arming, drone),
            lambda arming: arming.get("can_arm") == can_arm,
            f"can_arm of {drone} is {can_arm}",
        )

    def wait_for_metadata(self, state, drone="scout", component=1):
        name = f"metadata:{drone}:{component}"
        return wait_for_value(
            partial(self.get_json, name), lambda metadata: metadata.get("state") == state, f"{name} is {state}"
        )

    def read_stream(self, name="events:parsed"):
        """Return the decoded payloads of the entries that the workers added."""
        entries = self.redis.xrange(self.prefix + name)
        return [json.loads(fields["data"]) for _, fields in entries if "serial" in fields]

    def get_counter_values(self, drone="scout"):
        """Return the argument of each parsed `counter` event of `drone`."""
        events = [event for event in self.read_stream() if event["name"] == "counter" and event["drone_id"] == drone]
        return [event["arguments"][0]["value"] for event in events]

    def count_lost_events(self):
        return sum(notice["count"] for notice in self.read_stream("events:lost"))

    def assert_all_events_arrive(self, vehicle, drone="scout"):
        """Wait for the last `counter` event of `vehicle`, and assert that each was parsed once and in order."""
        values = wait_for_value(
            partial(self.get_counter_values, drone),
            lambda values: vehicle.counter_event_count - 1 in values,
            f"the last counter event of {drone} is parsed",
        )
        assert values == list(range(vehicle.counter_event_count))

    def record_messages(self, pattern):
        """Subscribe to `pattern`, and return a list to which each `(channel, payload)` is appended."""
        messages = []

        def on_message(message):
            payload = message["data"]
            with contextlib.suppress(ValueError):
                payload = json.loads(payload)
            messages.append((message["channel"], payload))

        subscription = self.redis.pubsub()
        subscription.psubscribe(**{pattern: on_message})
        subscription.get_message(timeout=5)
        thread = subscription.run_in_thread(
            _POLL_INTERVAL_S, daemon=True, exception_handler=lambda *_: time.sleep(0.05)
        )
        self.callback(thread.join)
        self.callback(thread.stop)
        return messages
