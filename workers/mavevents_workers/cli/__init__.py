"""The `mavevents` command line. `main` prepares the process, and then runs the application that `app` builds."""

import gc
import os
import signal
import sys

from mavevents.errors import MavEventsError
from mavevents_workers.cli.diagnostics import print_warning, report_error
from mavevents_workers.cli.environment import normalize_environment

# Importing Typer is slow, so it must follow the installation of the SIGTERM handler.
lazy from mavevents_workers.cli.app import build_app

_SERVICE_COMMANDS = ("up", "worker", "web", "notify", "sim")  # SIGTERM is the normal way to stop these


def main() -> None:
    command_name = _find_command_name(sys.argv[1:])
    _install_startup_sigterm_handler(command_name)
    _reset_inherited_state()
    gc.disable()  # imports create almost no garbage, and collections would take a tenth of their time
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # plugin discovery reads every installed package
    for warning in normalize_environment(os.environ):
        print_warning(warning)
    app = build_app(command_name)
    gc.freeze()
    gc.enable()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="mavevents")
    except MavEventsError as error:
        sys.exit(report_error(error))
    except BrokenPipeError:  # as with `| head`; the flush at exit must not fail again
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _find_command_name(arguments: list[str]) -> str:
    """Return the first argument that is not an option. No option before the command takes a value."""
    names = (argument.strip().lower() for argument in arguments)
    return next((name for name in names if not name.startswith("-")), "")


def _install_startup_sigterm_handler(command_name: str) -> None:
    """Exit on SIGTERM until the command installs its own handler. PID 1 in a container ignores unhandled signals."""
    is_service = command_name in _SERVICE_COMMANDS
    exit_status = 0 if is_service else 128 + signal.SIGTERM
    if is_service or os.getpid() == 1:
        signal.signal(signal.SIGTERM, lambda *_: os._exit(exit_status))


def _reset_inherited_state() -> None:
    """Undo an ignored SIGCHLD and closed standard streams, which a service manager or a script can pass on."""
    if sys.platform != "win32":
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # while it is ignored, a child's exit status is discarded
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:  # the next socket would get this descriptor, and receive our output
            os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
            os.set_inheritable(descriptor, True)
            mode = "r" if name == "stdin" else "w"
            setattr(sys, name, os.fdopen(descriptor, mode, closefd=False))
