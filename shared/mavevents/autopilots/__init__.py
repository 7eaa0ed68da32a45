"""Firmware-specific behaviour, behind the interface of `generic.Autopilot`. No I/O.

To support another firmware, add one module with a subclass that sets `kind`. It may extend another autopilot.
"""

import pkgutil
from collections.abc import Iterator
from functools import cache
from importlib import import_module

from mavevents.autopilots.generic import Autopilot


@cache
def get_autopilot(kind: int | None) -> Autopilot:
    """Return the autopilot for a heartbeat's MAV_AUTOPILOT value, or the generic one if `kind` is unknown."""
    matches = (candidate for candidate in _load_autopilot_classes() if candidate.kind == kind)
    return next(matches, Autopilot)()


@cache
def get_autopilot_by_namespace(namespace: str) -> Autopilot:
    """Return the autopilot whose events use `namespace`, or the generic one."""
    matches = (candidate for candidate in _load_autopilot_classes() if candidate.namespace == namespace)
    return next(matches, Autopilot)()


def _load_autopilot_classes() -> Iterator[type[Autopilot]]:
    for module in pkgutil.iter_modules(__path__):
        import_module(f"{__name__}.{module.name}")
    return _walk_subclasses(Autopilot)


def _walk_subclasses(parent: type[Autopilot]) -> Iterator[type[Autopilot]]:
    """Yield `parent` before its subclasses, which inherit its `kind` unless they override it."""
    yield parent
    for subclass in parent.__subclasses__():
        yield from _walk_subclasses(subclass)
