"""The `notify` command: delivers alarms to notification services and commands."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import Annotated

import typer

from mavevents.bus.storage.lazy_session import LazySession
from mavevents.client.asynchronous import AsyncClient
from mavevents.client.follower import validate_consumer_name
from mavevents.errors import ConfigurationError, MavEventsError
from mavevents_workers.cli.diagnostics import report_error
from mavevents_workers.cli.options import PrefixOption, RedisOption, create_duration_option
from mavevents_workers.cli.sessions import build_locator
from mavevents_workers.notify.messages import create_test_notice
from mavevents_workers.notify.notifier import Notifier
from mavevents_workers.notify.targets import DeliveryError, Target, create_targets
from mavevents_workers.runtime.logs import configure_logging
from mavevents_workers.runtime.runner import create_stop_event, wait_for_first


def notify_targets(
    urls: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="URL",
            envvar="MAVEVENTS_NOTIFY_URLS",
            help="Apprise URLs. Pass those with secrets in the variable, because other users can read a command line.",
        ),
    ] = None,
    commands: Annotated[
        list[str] | None,
        typer.Option(
            "--exec",
            metavar="COMMAND",
            help="Run this for each alarm, without a shell, with the change as one JSON line on stdin. Repeatable.",
        ),
    ] = None,
    is_test: Annotated[
        bool, typer.Option("--test", help="Send a test message to each target, and exit. Does not need Redis.")
    ] = False,
    include_replays: Annotated[bool, typer.Option("--replays", help="Include the alarms of replayed logs.")] = False,
    skip_backlog: Annotated[
        bool, typer.Option("--skip-backlog", help="Discard the undelivered alarms from before this start.")
    ] = False,
    consumer: Annotated[
        str, typer.Option(metavar="NAME", help="Prefix of the cursor names. Separates processes with the same target.")
    ] = "notify",
    timeout: Annotated[float, create_duration_option("Time limit of one delivery attempt.")] = 30,
    redis: RedisOption = None,
    prefix: PrefixOption = None,
) -> None:
    configure_logging("notify")
    validate_consumer_name(consumer)
    if timeout <= 0:
        raise ConfigurationError(f"invalid --timeout {timeout:g}: expected more than 0 seconds")
    targets = create_targets(urls or (), commands or (), timeout)
    if is_test:
        is_delivered = asyncio.run(_test_targets(targets))
        raise typer.Exit(0 if is_delivered else 1)

    async def deliver_until_stopped() -> None:
        stop_event = create_stop_event()
        async with contextlib.AsyncExitStack() as resources:
            client = await resources.enter_async_context(AsyncClient(redis, prefix=prefix))
            lazy_session = LazySession(build_locator(redis, prefix))
            resources.push_async_callback(lazy_session.close)
            notifier = Notifier(client, targets, consumer, include_replays=include_replays)
            if skip_backlog:
                await notifier.skip_backlog()
            await wait_for_first(notifier.deliver_alarms(lazy_session), stop_event.wait())

    asyncio.run(deliver_until_stopped())


async def _test_targets(targets: Sequence[Target]) -> bool:
    """Send a test message to all targets concurrently, print each result, and return whether all accepted it."""

    async def test_target(target: Target) -> bool:
        try:
            await target.send_message(create_test_notice())
        except DeliveryError as error:
            report_error(MavEventsError(f"cannot deliver to {target.label}: {error}"))
            return False
        print(f"delivered a test message to {target.label}", flush=True)
        return True

    return all(await asyncio.gather(*map(test_target, targets)))
