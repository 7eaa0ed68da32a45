"""Keeps a stored value that a worker cannot read, so that the worker does not overwrite it unnoticed."""

import logging
import zlib

from pydantic import ValidationError

from mavevents.bus.storage import routes
from mavevents.bus.storage.commit import Transaction
from mavevents.bus.storage.routes import Route
from mavevents.bus.storage.session import format_validation_error

logger = logging.getLogger("mavevents")


def quarantine_field(transaction: Transaction, route: Route, field: str, value: bytes, error: Exception) -> None:
    """Log why `value` is unreadable, and move it from the hash `route` to `routes.UNREADABLE`."""
    backup_field = f"{route.pattern} {field} {zlib.crc32(value):08x}"
    cause = format_validation_error(error) if isinstance(error, ValidationError) else error
    logger.error(
        "cannot read the field %r of %s: %s. Moved it to the field %r of %s.",
        field,
        route.pattern,
        cause,
        backup_field,
        routes.UNREADABLE.pattern,
    )
    transaction.add_command("HSET", routes.UNREADABLE, (), backup_field, value)
    transaction.add_command("HDEL", route, (), field)
