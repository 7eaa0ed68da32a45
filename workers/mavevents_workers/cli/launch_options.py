"""The launch limit options, which `wait`, `status` and `web` share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from mavevents.client.launch import LaunchLimits

NO_LIMITS = LaunchLimits()

_create_option = functools.partial(typer.Option, rich_help_panel="Launch limits")
# By field of `LaunchLimits`.
_ANNOTATIONS = {
    "min_battery": Annotated[float | None, _create_option(metavar="PERCENT", help="Minimum charge of every battery.")],
    "max_cell_spread": Annotated[
        float | None, _create_option(metavar="VOLTS", help="Maximum difference between the cells of a battery.")
    ],
    "min_fix": Annotated[
        str | None,
        _create_option(metavar="FIX", parser=str.lower, help="Minimum GPS fix: 2d, 3d, dgps, rtk_float or rtk_fixed."),
    ],
    "min_satellites": Annotated[int | None, _create_option(metavar="COUNT", help="Minimum number of satellites.")],
    "firmware": Annotated[
        str | None, _create_option(metavar="PREFIX", help="Required firmware version or its start, such as 4.5.")
    ],
    "require_home": Annotated[bool, _create_option("--require-home", help="Require a home position.")],
    "require_mission": Annotated[bool, _create_option("--require-mission", help="Require a loaded mission.")],
}


def add_launch_options(command: Callable[..., None]) -> Callable[..., None]:
    """Decorate a command that has a parameter `limits`, which is replaced by one option for each limit."""

    @functools.wraps(command)
    def run_command(**arguments: Any) -> None:
        limits = LaunchLimits(**{name: arguments.pop(name) for name in _ANNOTATIONS if name in arguments})
        command(**arguments, limits=limits)

    signature = inspect.signature(command)
    parameters = [parameter for name, parameter in signature.parameters.items() if name != "limits"]
    for name, annotation in _ANNOTATIONS.items():
        default = getattr(NO_LIMITS, name)
        parameters.append(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)
        )
    vars(run_command)["__signature__"] = signature.replace(parameters=parameters)
    run_command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run_command
