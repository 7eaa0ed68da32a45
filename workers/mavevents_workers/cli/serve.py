"""The `up` and `worker` commands. Their options are generated from `Settings`."""

import asyncio
import contextlib
import gc
import inspect
import math
import os
import re
from collections.abc import Callable
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import BaseModel
from pydantic.fields import FieldInfo

from mavevents.bus.redis.address import DEFAULT_PORT, is_redis_configured
from mavevents.errors import ConfigurationError, DefinitionsError, MavEventsError
from mavevents.models.base import Payload
from mavevents.presentation.terminal import escape_line
from mavevents_workers.cli.diagnostics import report_error
from mavevents_workers.cli.environment import check_compose_env_file
from mavevents_workers.runtime.logs import configure_logging, log
from mavevents_workers.runtime.runner import Runner, create_stop_event
from mavevents_workers.runtime.settings import FlagHelp, Settings, get_flag_name, get_variable_name, load_settings
from mavevents_workers.runtime.worker import Worker

# `worker NAME` imports only that worker. `up` imports the manager after it has forked the launcher.
lazy from mavevents.autopilots import get_autopilot
lazy from mavevents_workers.bridge.links.address import parse_link
lazy from mavevents_workers.bridge.worker import Bridge
lazy from mavevents_workers.health.worker import HealthWorker
lazy from mavevents_workers.manager.embedded import is_listening, run_embedded_redis
lazy from mavevents_workers.manager.launcher import Launcher, fork_launcher
lazy from mavevents_workers.manager.supervisor import Manager
lazy from mavevents_workers.metadata.worker import MetadataWorker
lazy from mavevents_workers.parser.worker import ParserWorker
lazy from mavevents_workers.runtime.data_directory import create_data_directory

# Calling a loader resolves the lazy import.
_WORKER_LOADERS: dict[str, Callable[[], type[Worker]]] = {
    "bridge": lambda: Bridge,
    "metadata": lambda: MetadataWorker,
    "parser": lambda: ParserWorker,
    "health": lambda: HealthWorker,
}
_COMPOSE_ENV_FILE = Path("mavevents.env")
_LOOPBACK_PATTERN = r"127(\.[0-9]+){3}|::1|localhost"


def _add_settings_options(command: Callable[..., None]) -> Callable[..., None]:
    """Replace the `**flags` parameter in the signature of `command` with an option for each setting."""
    declared_parameters = inspect.signature(command).parameters.values()
    parameters = [parameter for parameter in declared_parameters if parameter.kind != parameter.VAR_KEYWORD]
    for name, field in Settings.model_fields.items():
        annotation = _build_option_annotation(name, field)
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return command


def _build_option_annotation(name: str, field: FieldInfo) -> Any:
    """Typer passes the values on as text. `Settings` validates them, and reads the environment variables."""
    value_type: Any = str | None
    help_text = field.description or ""
    default_text = str(field.default or "")
    if field.annotation == list[str]:
        value_type = list[str] | None
        help_text += " Repeatable."
        default_text = ", ".join(field.default)
    elif field.annotation is bool:
        value_type = bool | None
    help_text += f" [env var: {get_variable_name(name)}]"
    if default_text:
        help_text += f" [default: {default_text}]"
    help_text = help_text.replace("[", r"\[")  # escapes rich markup
    flag_help = next(item for item in field.metadata if isinstance(item, FlagHelp))
    option = typer.Option(
        get_flag_name(name), help=help_text, metavar=flag_help.metavar, rich_help_panel=flag_help.group
    )
    return Annotated[value_type, option]


@_add_settings_options
def run_single_worker(
    name: Annotated[str, typer.Argument(metavar="NAME", help="bridge, metadata, parser or health.")], **flags: Any
) -> None:
    name = name.lower()
    if name not in _WORKER_LOADERS:
        raise ConfigurationError(f"there is no worker {name!r}: expected one of {', '.join(_WORKER_LOADERS)}")
    asyncio.run(_run_worker(name, load_settings(**flags)))


@_add_settings_options
def run_all_workers(**flags: Any) -> None:
    settings = load_settings(**flags)
    configure_logging(level=settings.log_level)
    warning = check_compose_env_file(_COMPOSE_ENV_FILE, os.environ)
    if warning:
        log.warning("%s", warning)
    uses_default_redis = not is_redis_configured(settings.redis)
    if uses_default_redis:
        settings = settings.model_copy(update={"redis": f"redis://127.0.0.1:{DEFAULT_PORT}"})
    with fork_worker_launcher(settings) as launcher:
        exit_status = asyncio.run(_run_manager(settings, launcher, uses_default_redis))
    raise typer.Exit(exit_status)


async def _run_manager(settings: Settings, launcher: Launcher, uses_default_redis: bool) -> int:
    """Return the exit status. If nothing listens at the default Redis address, the embedded Redis is started there."""
    stop = create_stop_event()
    async with contextlib.AsyncExitStack() as stack:
        if uses_default_redis and not await is_listening(DEFAULT_PORT):
            data_directory = create_data_directory(settings)
            await stack.enter_async_context(run_embedded_redis(DEFAULT_PORT, data_directory))
            log.info("started an embedded Redis on 127.0.0.1:%d, with its data in %s", DEFAULT_PORT, data_directory)
        _print_addresses(settings)
        return await Manager(settings, stop, launcher).run()


def fork_worker_launcher(settings: Settings) -> contextlib.AbstractContextManager[Launcher]:
    """The forked workers wait for Redis without a timeout, because the manager enforces `redis_wait`."""
    worker_settings = settings.model_copy(update={"redis_wait": math.inf})
    return fork_launcher(_preload_workers, partial(_run_forked_worker, worker_settings))


def _preload_workers() -> None:
    """Resolve the lazy imports and build the deferred models that the workers use, so that the forks share them."""
    for load_worker_class in _WORKER_LOADERS.values():
        load_worker_class()
    get_autopilot(None)  # imports every autopilot
    import_module("mavevents.state.storage.schema")
    pending_models: list[type[BaseModel]] = [Payload]
    while pending_models:
        model = pending_models.pop()
        model.model_rebuild()
        pending_models += model.__subclasses__()


def _run_forked_worker(settings: Settings, name: str) -> int:
    try:
        asyncio.run(_run_worker(name, settings))
    except MavEventsError as error:
        return report_error(error)
    return 0


async def _run_worker(name: str, settings: Settings) -> None:
    configure_logging(name, settings.log_level)
    stop = create_stop_event()
    worker_class = _WORKER_LOADERS[name]()
    try:
        worker = worker_class(settings)
    except DefinitionsError as error:  # a setting names an invalid file, so a restart would not help
        raise ConfigurationError(str(error)) from None
    gc.freeze()  # exclude the imported modules from later collections
    await Runner(worker, stop).run()


def _print_addresses(settings: Settings) -> None:
    locator = settings.build_locator()
    redis_line = f"Redis: {locator.address.label}"
    if locator.prefix:
        redis_line += f", prefix {locator.prefix}"
    lines = [redis_line]
    for link in dict.fromkeys(map(parse_link, settings.links)):
        line = f"Link: {link}"
        if settings.listen_only:
            line += " (sending nothing)"
        if link.kind in ("udpin", "tcpin") and re.fullmatch(_LOOPBACK_PATTERN, link.host_or_device):
            line += f" (loopback only; for other hosts, use --link {link.kind}:0.0.0.0:{link.port_or_baud})"
        lines.append(line)
    print(*map(escape_line, lines), sep="\n", flush=True)
