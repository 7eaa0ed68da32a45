"""Builds the Typer application from the table of commands.

- Only the module of the invoked command is imported, so that each command and `mavevents --help` start quickly.
- Commands, flags and choices are case-insensitive, and whitespace around an argument is ignored.
- A repeatable option also accepts comma-separated values.
"""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module
from typing import Annotated, Any, override
lazy import importlib.metadata

import typer
from typer.core import TyperCommand, TyperGroup
from typer.models import CommandFunctionType

_FLAGS_WITH_LITERAL_COMMAS = ("--link", "--metadata", "--exec")


@dataclass(frozen=True)
class _CommandEntry:
    """`target` is `MODULE:NAME` of a function or a Typer application in this package."""

    target: str
    summary: str
    examples: tuple[str, ...]


_COMMANDS = {
    "demo": _CommandEntry(
        "demo:run_demo",
        "Run simulated drones, the workers and a private Redis, and print each change.",
        ("demo", "demo --duration 2m"),
    ),
    "up": _CommandEntry(
        "serve:run_all_workers",
        "Run the four workers, and restart any that exits.",
        ("up --link udpin:0.0.0.0:14540 --drone 1=scout", "up --link /dev/ttyUSB0,57600 --redis redis://ground:6379"),
    ),
    "worker": _CommandEntry(
        "serve:run_single_worker",
        "Run one worker in this process.",
        ("worker bridge --link /dev/ttyACM0 --redis-wait inf", "worker parser --log-level warn"),
    ),
    "status": _CommandEntry(
        "status:show_status",
        "Show the state of each drone, alarms first, and of the workers.",
        ("status", "status scout", "status --check bridge"),
    ),
    "flights": _CommandEntry(
        "flights:list_flights",
        "List the stored flights, and rank the problems that blocked arming.",
        ("flights scout --limit 5", "flights --html report.html"),
    ),
    "forget": _CommandEntry(
        "status:forget_drone", "Delete a retired or renamed drone. Its events and flights are kept.", ("forget scout",)
    ),
    "tail": _CommandEntry(
        "tail:tail_stream",
        "Print events, or changes, as they arrive.",
        ("tail --level warn --since 10m", "tail --changes --drone scout --json"),
    ),
    "wait": _CommandEntry(
        "requests:wait_for_drones",
        "Wait until all given drones can arm. On timeout, print the reasons and exit with status 1.",
        ("wait scout sprayer --timeout 2m",),
    ),
    "send": _CommandEntry(
        "requests:send_event",
        "Send an event as a component of a vehicle. The bridge must run with --emit.",
        ("send scout spray::tank_low percent=12 --level warn",),
    ),
    "web": _CommandEntry("web:serve_board", "Serve the fleet board.", ("web", "web --host 0.0.0.0 --random-token")),
    "notify": _CommandEntry(
        "notify:notify_targets",
        "Deliver each alarm to ntfy, Telegram, Slack, e-mail, a webhook or a command.",
        ("notify ntfy://192.168.4.2:8090/alarms --test", "notify --exec 'tee -a alarms.jsonl'"),
    ),
    "decode": _CommandEntry(
        "logs:decode_log",
        "Print a log's flights and its timeline of events, or the flights of many logs. Does not need Redis.",
        ("decode flight.ulg --level warn", "decode flight.tlog --changes --json", "decode logs/ --html day.html"),
    ),
    "replay": _CommandEntry(
        "logs:replay_log",
        "Replay a log through the running parser and health workers, as the drone replay-ID.",
        ("replay flight.tlog --speed 10 --drone 1=scout",),
    ),
    "sim": _CommandEntry(
        "sim:run_simulator",
        "Run a simulated vehicle: boot, refused arming, takeoff, and then the --story scenario.",
        ("sim --autopilot ardupilot --story crash --duration 1m",),
    ),
    "defs": _CommandEntry(
        "defs:app",
        "Validate, combine, extract and search events metadata, and generate code from it.",
        ("defs validate spray.json", "defs show flight.ulg battery"),
    ),
}


def build_app(command_name: str) -> typer.Typer:
    """Return an application that lists all commands, and that can run the command `command_name`."""
    examples = format_examples("demo", "up --link udpin:0.0.0.0:14540 --drone 1=scout", "decode flight.ulg")
    app = Application(help="MAVLink events, arming state and health on Redis.", epilog=examples)
    app.callback()(_handle_global_options)
    for name, entry in _COMMANDS.items():
        target = _import_target(entry.target) if name == command_name else _list_only
        if isinstance(target, typer.Typer):
            app.add_typer(target, name=name, help=entry.summary, epilog=format_examples(*entry.examples))
        else:
            app.command(name, help=entry.summary, epilog=format_examples(*entry.examples))(target)
    return app


def format_examples(*argument_lines: str) -> str:
    """Format the epilog of a help page. Each line is a command line without the program name."""
    heading = "Example:" if len(argument_lines) == 1 else "Examples:"
    return "\n".join([heading, *(f"$ mavevents {line}" for line in argument_lines)])


def _import_target(target: str) -> Any:
    module_name, _, attribute = target.partition(":")
    return getattr(import_module(f"{__package__}.{module_name}"), attribute)


def _list_only() -> None:
    """The placeholder for a command that is listed in the help but is not invoked."""
    raise NotImplementedError


def _print_version(is_requested: bool) -> None:
    if is_requested:
        print(f"mavevents {importlib.metadata.version('mavevents')}")
        raise typer.Exit


def _handle_global_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """The callback of `--version` does all the work."""


class Application(typer.Typer):
    """A Typer application that normalizes its arguments as the module docstring describes."""

    def __init__(self, **options: Any) -> None:
        super().__init__(
            cls=_NormalizingGroup,
            context_settings={"token_normalize_func": str.lower, "help_option_names": ["-h", "--help"]},
            add_completion=False,
            no_args_is_help=True,
            pretty_exceptions_enable=False,
            **options,
        )

    @override
    def command(self, *args: Any, **options: Any) -> Callable[[CommandFunctionType], CommandFunctionType]:
        return super().command(*args, cls=_NormalizingCommand, **options)


class _NormalizingGroup(TyperGroup):
    @override
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(ctx, [_strip_argument(argument) for argument in args])


class _NormalizingCommand(TyperCommand):
    @override
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        return super().parse_args(ctx, list(self._split_repeatable_options(map(_strip_argument, args))))

    def _split_repeatable_options(self, arguments: Iterator[str]) -> Iterator[str]:
        """Convert `--drone a,b` to `--drone a --drone b`."""
        splittable_flags = {*parameter.opts for parameter in self.params if parameter.multiple}
        splittable_flags.difference_update(_FLAGS_WITH_LITERAL_COMMAS)
        for argument in arguments:
            if argument == "--":
                yield from (argument, *arguments)
                return
            flag, equals_sign, attached_value = argument.partition("=")
            value = None
            if flag.lower() in splittable_flags:
                value = attached_value if equals_sign else next(arguments, None)
            if value is None:
                yield argument
                continue
            parts = [part.strip() for part in value.split(",") if part.strip()]
            for part in parts or [value]:
                yield from (flag, part)


def _strip_argument(argument: str) -> str:
    """Strip whitespace, such as the CR of a script with Windows line endings, unless a file has exactly this name."""
    stripped = argument.strip()
    if stripped != argument and os.path.exists(argument):
        return argument
    return stripped
