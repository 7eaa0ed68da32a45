"""The destinations of messages: an Apprise URL, or a command.

- A URL or a command line may hold secrets. So no label, error or Redis key contains one, and Apprise's own log
  messages, which name hosts and topics, are never passed on.
- A vehicle's text reaches a service only as plain text, and a command only as JSON on stdin.
"""

import asyncio
import concurrent.futures
import contextlib
import hashlib
import importlib.util
import logging
import os
import re
import shlex
import shutil
import signal
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import override

lazy import apprise

from mavevents.errors import ConfigurationError, MavEventsError
from mavevents.presentation.terminal import escape_json_controls
from mavevents_workers.notify.messages import Message, format_body, format_title

_URLS_VARIABLE = "MAVEVENTS_NOTIFY_URLS"
_SCHEME_PATTERN = r"[A-Za-z][A-Za-z0-9]{0,31}://"
_SHELL_OPERATORS = ("|", "||", "&", "&&", ";", "<", ">", ">>")


class DeliveryError(MavEventsError):
    """A target has not accepted a message. The text holds no secret."""


class Target(ABC):
    """`label` names it in the log. `id` is the same in each run, and names its cursor."""

    def __init__(self, label: str, secret_text: str, timeout_s: float) -> None:
        self.label = label
        # The hash is slow, so that a reader of Redis cannot cheaply test guesses of a short password or topic.
        self.id = hashlib.scrypt(os.fsencode(secret_text), salt=b"mavevents notify", n=2**14, r=8, p=1, dklen=8).hex()
        self._timeout_s = timeout_s

    async def send_message(self, message: Message) -> None:
        """Make one attempt. Raises `DeliveryError`."""
        try:
            async with asyncio.timeout(self._timeout_s):
                await self._transmit_message(message)
        except TimeoutError:
            raise DeliveryError(f"timed out after {self._timeout_s:g} s") from None

    @abstractmethod
    async def _transmit_message(self, message: Message) -> None: ...


def create_targets(url_lists: Sequence[str], commands: Sequence[str], timeout_s: float) -> list[Target]:
    """Return one target for each distinct URL and command. An item of `url_lists` may hold comma-separated URLs."""
    urls = [part.strip(", ") for text in url_lists for part in re.split(rf"[,\s](?={_SCHEME_PATTERN})", text)]
    distinct_urls = dict.fromkeys(filter(None, urls))
    targets: list[Target] = [UrlTarget(url, number, timeout_s) for number, url in enumerate(distinct_urls, 1)]
    targets += [CommandTarget(command, number, timeout_s) for number, command in enumerate(dict.fromkeys(commands), 1)]
    if not targets:
        raise ConfigurationError(f"no target was given: expected a URL, {_URLS_VARIABLE} or --exec COMMAND")
    return targets


class UrlTarget(Target):
    """A service that Apprise supports. `number` counts the URLs from 1."""

    def __init__(self, url: str, number: int, timeout_s: float) -> None:
        if importlib.util.find_spec("apprise") is None:
            raise ConfigurationError("a URL requires the extra 'notify'. In the clone, run: pip install '.[notify]'")
        scheme = re.match(_SCHEME_PATTERN, url)
        label = f"URL {number} ({scheme[0]}...)" if scheme else f"URL {number}"
        super().__init__(label, url, timeout_s)
        logging.getLogger("apprise").propagate = False
        # With a service timeout, Apprise would use a thread pool that all targets share, and that delays the exit.
        asset = apprise.AppriseAsset(app_id="mavevents", app_desc="mavevents", async_mode=False, service_timeout=0)
        service = apprise.Apprise.instantiate(url, asset=asset)
        if service is None:
            raise ConfigurationError(
                f"{label} is invalid: expected a URL that Apprise supports, such as ntfy://HOST/TOPIC, or "
                "json://HOST/PATH for a webhook. The value is not shown, because it may hold a secret."
            )
        self._notifier = apprise.Apprise(service, asset=asset)

    @override
    async def _transmit_message(self, message: Message) -> None:
        result = await _run_in_daemon_thread(
            lambda: self._notifier.notify(
                format_body(message, time.time()),
                format_title(message),
                notify_type=apprise.NotifyType.FAILURE if message.alarm else apprise.NotifyType.INFO,
                body_format=apprise.NotifyFormat.TEXT,
            )
        )
        if not result:
            raise DeliveryError(_describe_failure(" ".join(entry.message for entry in result.logs())))


def _describe_failure(apprise_log: str) -> str:
    """Return the cause that `apprise_log` gives, without any of its text except a status code."""
    if status := re.search(r"\berror=([0-9]{3,5})\b", apprise_log):
        return f"the service responded with error {status[1]}"
    if "connection error" in apprise_log.lower():
        return "the connection failed or timed out"
    return "the service did not accept the message"


async def _run_in_daemon_thread[T](function: Callable[[], T]) -> T:
    """Unlike a pool's thread, this one delays neither other targets nor the exit if it hangs."""
    future: concurrent.futures.Future[T] = concurrent.futures.Future()
    future.set_running_or_notify_cancel()

    def store_result() -> None:
        try:
            future.set_result(function())
        except Exception as error:
            future.set_exception(DeliveryError(f"Apprise raised {type(error).__name__}"))

    threading.Thread(target=store_result, daemon=True).start()
    return await asyncio.wrap_future(future)


class CommandTarget(Target):
    """A program that is run once for each message. Exit status 0 means delivered."""

    def __init__(self, command: str, number: int, timeout_s: float) -> None:
        self._arguments = _parse_command(command, f"command {number}")
        super().__init__(f"command {number} ({self._arguments[0]})", shlex.join(self._arguments), timeout_s)

    @override
    async def _transmit_message(self, message: Message) -> None:
        environment = {name: value for name, value in os.environ.items() if name != _URLS_VARIABLE}
        try:
            process = await asyncio.create_subprocess_exec(
                *self._arguments, stdin=asyncio.subprocess.PIPE, env=environment, start_new_session=True
            )
        except OSError as error:
            raise DeliveryError(f"cannot start it: {error.strerror}") from None
        try:
            await process.communicate(f"{escape_json_controls(message.to_json())}\n".encode())
        except asyncio.CancelledError:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
            raise
        if process.returncode != 0:
            raise DeliveryError(f"it exited with status {process.returncode}")


def _parse_command(command: str, label: str) -> list[str]:
    """Split `command` by the quoting rules of a shell. Raises `ConfigurationError`."""
    try:
        arguments = shlex.split(command)
    except ValueError as error:
        raise ConfigurationError(f"{label} of --exec is invalid: {str(error).lower()}") from None
    if not arguments:
        raise ConfigurationError(f"{label} of --exec is empty: expected a program and its arguments")
    for operator in _SHELL_OPERATORS:
        is_unquoted = operator in arguments and operator in command.split()
        if is_unquoted:
            raise ConfigurationError(f"{label} of --exec has {operator!r}, but runs without a shell. Use sh -c '...'.")
    if "://" in arguments[0]:
        raise ConfigurationError(f"{label} of --exec is a URL: expected a program. Pass a URL without --exec.")
    if shutil.which(arguments[0]) is None:
        raise ConfigurationError(f"{label} of --exec cannot run: {arguments[0]!r} is not an executable program")
    return arguments
