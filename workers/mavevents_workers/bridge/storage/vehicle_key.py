"""Writes one vehicle's `vehicle:` key. This module does no I/O.

- Changing readings are written once a second. A change of `stale` is written at once.
- Only the changed numbers are sent, and the server publishes its own copy. That saves traffic on a metered link.
"""

from mavevents.bus.storage import routes
from mavevents.bus.storage.commit import Transaction
from mavevents.models.vehicle import Vehicle as VehiclePayload
from mavevents.vehicles.vehicle import Vehicle


class VehicleKeyWriter:
    def __init__(self, vehicle: Vehicle) -> None:
        self._vehicle = vehicle
        self._written_value: bytes | None = None
        self._was_stale = False

    def invalidate_value(self) -> None:
        """Write the whole value next time, because the key may have been lost or marked as stale."""
        self._written_value = None

    def write_key(self, transaction: Transaction, now: float, *, is_due: bool, may_patch: bool) -> None:
        """Add the key to `transaction` if it has changed. `is_due` is set once a second."""
        vehicle = self._vehicle
        is_stale = not vehicle.is_online(now)
        if not is_due and self._written_value is not None and is_stale == self._was_stale:
            return
        readings = vehicle.tracker.readings.get_readings(vehicle.last_received_at)
        value = VehiclePayload.from_readings(readings, vehicle.drone_id, stale=is_stale, replay=False).to_json()
        if value == self._written_value:
            return
        previous = self._written_value if may_patch else None
        transaction.set_key(routes.VEHICLE, [vehicle.drone_id], value, None, previous)
        transaction.publish_key(routes.VEHICLE, [vehicle.drone_id])
        self._written_value = value
        self._was_stale = is_stale
