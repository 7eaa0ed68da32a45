"""The `wait` and `send` commands, which make the client available to shell scripts."""

import asyncio
import sys
from collections.abc import Iterable
from typing import Annotated, Any

import orjson
import typer

from mavevents.client.asynchronous import AsyncClient
from mavevents.client.launch import LaunchLimits
from mavevents.errors import ConfigurationError, NotArmable
from mavevents.models.levels import Level
from mavevents.presentation.terminal import escape_line
from mavevents_workers.cli.launch_options import NO_LIMITS, add_launch_options
from mavevents_workers.cli.options import PrefixOption, RedisOption, create_duration_option, create_level_option
from mavevents_workers.runtime.logs import configure_logging


@add_launch_options
def wait_for_drones(
    drone_ids: Annotated[list[str], typer.Argument(metavar="DRONE", help="The drones to wait for.")],
    mode: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Flight mode, such as takeoff. The default is the drone's intended mode."),
    ] = None,
    timeout: Annotated[
        float | None, create_duration_option("Maximum time to wait, such as 30s or 2m. The default is no limit.")
    ] = None,
    require_disarmed: Annotated[
        bool, typer.Option("--disarmed", help="Also require the drone to be disarmed. Implied by several drones.")
    ] = False,
    redis: RedisOption = None,
    prefix: PrefixOption = None,
    limits: LaunchLimits = NO_LIMITS,
) -> None:
    configure_logging()

    async def wait_with_client() -> None:
        async with AsyncClient(redis, prefix=prefix) as client:
            await client.drones()  # fails for a wrong address, which the waiting methods would retry
            if require_disarmed or len(drone_ids) > 1:
                await client.wait_until_ready(*drone_ids, mode=mode, timeout=timeout, limits=limits)
            else:
                await client.wait_until_armable(drone_ids[0], mode, timeout, limits=limits)

    try:
        asyncio.run(wait_with_client())
    except NotArmable as error:
        for drone_id, reasons in error.drones.items():
            print(f"{drone_id} {'is not ready to launch' if limits else 'cannot arm'}:", file=sys.stderr)
            for reason in reasons:
                print(f"- {escape_line(reason)}", file=sys.stderr)
        raise typer.Exit(1) from None


def send_event(
    drone_id: Annotated[str, typer.Argument(metavar="DRONE", help="The drone to send the event for.")],
    event_name: Annotated[str, typer.Argument(metavar="EVENT", help="Event name, such as spray::tank_low.")],
    assignments: Annotated[
        list[str] | None,
        typer.Argument(metavar="NAME=VALUE", help="Event arguments. Join the names of a bitfield with |."),
    ] = None,
    level: Annotated[Level, create_level_option("Level of the event, such as warn.")] = "info",
    redis: RedisOption = None,
    prefix: PrefixOption = None,
) -> None:
    arguments = _parse_arguments(assignments or ())

    async def emit_with_client() -> int:
        async with AsyncClient(redis, prefix=prefix) as client:
            return await client.emit(drone_id, event_name, arguments, level=level)

    sequence = asyncio.run(emit_with_client())
    print(f"sent as number {sequence}")


def _parse_arguments(assignments: Iterable[str]) -> dict[str, Any]:
    arguments = {}
    for assignment in assignments:
        name, equals_sign, value = assignment.partition("=")
        if not equals_sign:
            raise ConfigurationError(f"the argument {assignment!r} is not NAME=VALUE")
        arguments[name] = _parse_value(value)
    return arguments


def _parse_value(text: str) -> Any:
    """Parse JSON, such as a number. Any other text is an enum name, or bitfield names joined by `|`."""
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        return text.split("|") if "|" in text else text
