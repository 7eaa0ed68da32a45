"""Prints the warnings and errors of all commands on stderr."""

import sys

from mavevents.errors import ConfigurationError, MavEventsError
from mavevents.presentation.terminal import escape_controls, escape_line


def print_warning(message: str) -> None:
    print(f"warning: {escape_line(message)}", file=sys.stderr)


def report_error(error: MavEventsError) -> int:
    """Print `error`, and return the exit status: 2 for an invalid setting, otherwise 1."""
    print(f"error: {escape_controls(str(error))}", file=sys.stderr)
    return 2 if isinstance(error, ConfigurationError) else 1
