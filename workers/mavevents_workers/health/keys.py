"""Sets one drone's keys, and publishes them on their channels when they change."""

import math
import time

import orjson

from mavevents.bus.storage import routes
from mavevents.bus.storage.commit import KEY_TTL_MS, Transaction
from mavevents.models.base import Tristate
from mavevents.models.flight import Flight, Position
from mavevents.models.health import Arming, Calibration, Health

_CALIBRATION_TTL_MS = 600_000
_DEBOUNCE_S = 0.5  # how long a verdict change that may be transient is not published
_TRISTATES: dict[bool | None, Tristate] = {True: "true", False: "false", None: "unknown"}


def _build_arming(health: Health) -> Arming:
    return Arming(
        can_arm=_TRISTATES[health.can_arm],
        armed=_TRISTATES[health.armed],
        mode=health.mode or "unknown",
        reasons=health.reasons,
    )


class DroneKeys:
    """Each `write_` method skips a value that has not changed. `renew=True` sets it anyway, without publishing it.

    Attributes:
        deadline: When `write_health` must be called again, to publish a debounced change.
        flight_json: The last value of the `flight:` key.
    """

    def __init__(self, drone_id: str) -> None:
        self._parameters = [drone_id]
        self._health: Health | None = None
        self._health_json = b""
        self._published_health: Health | None = None
        self._flight: Flight | None = None  # without its position
        self._position: Position | None = None
        self.flight_json = b""
        self.deadline = math.inf

    def write_calibration(self, transaction: Transaction, calibration: Calibration) -> None:
        data = calibration.to_json()
        transaction.set_key(routes.CALIBRATION, self._parameters, data, _CALIBRATION_TTL_MS)
        transaction.publish(routes.CALIBRATION_CHANGED, self._parameters, data)

    def write_health(
        self, transaction: Transaction, health: Health, now: float, *, renew: bool, may_be_transient: bool
    ) -> None:
        """Write `health:` and `arming:`. `may_be_transient` delays only the publication, never the keys."""
        has_changed = health != self._health
        if has_changed:
            self._health = health
            self._health_json = health.model_copy(update={"updated_at": time.time()}).to_json()
        if has_changed or renew:
            arming = _build_arming(health)
            fields = ("can_arm", arming.can_arm, "armed", arming.armed, "mode", arming.mode)
            reasons = orjson.dumps(arming.reasons)
            transaction.set_key(routes.HEALTH, self._parameters, self._health_json, KEY_TTL_MS)
            transaction.add_command("HSET", routes.ARMING, self._parameters, *fields, "reasons", reasons)
            transaction.add_command("PEXPIRE", routes.ARMING, self._parameters, KEY_TTL_MS)
        if health != self._published_health:
            if may_be_transient and self._can_debounce(health):
                self.deadline = min(self.deadline, now + _DEBOUNCE_S)
                if now < self.deadline:
                    return
            self._publish_health(transaction, health)
        self._published_health = health
        self.deadline = math.inf

    def _can_debounce(self, health: Health) -> bool:
        """A change to the opposite verdict, and the end of a stale period, are published immediately."""
        published = self._published_health
        return published is not None and not published.stale and health.can_arm in (None, published.can_arm)

    def _publish_health(self, transaction: Transaction, health: Health) -> None:
        transaction.publish(routes.HEALTH_CHANGED, self._parameters, self._health_json)
        arming = _build_arming(health)
        if self._published_health is None or arming != _build_arming(self._published_health):
            transaction.publish(routes.ARMING_CHANGED, self._parameters, arming.to_json())

    def write_flight(
        self,
        transaction: Transaction,
        flight: Flight,
        heard_at: float | None,
        position: Position | None,
        *,
        renew: bool,
    ) -> None:
        """Write `flight:`. `heard_at` is used if `flight` has none. A new `heard_at` or `position` is not published."""
        flight = flight.model_copy(update={"position": None})
        has_changed = flight != self._flight
        has_moved = position != self._position
        self._flight = flight
        self._position = position
        if has_changed or has_moved or (renew and not flight.stale):
            updates = {"heard_at": flight.heard_at or heard_at, "position": position}
            self.flight_json = flight.model_copy(update=updates).to_json()
            transaction.set_key(routes.FLIGHT, self._parameters, self.flight_json)
            if has_changed:
                transaction.publish(routes.FLIGHT_CHANGED, self._parameters, self.flight_json)
