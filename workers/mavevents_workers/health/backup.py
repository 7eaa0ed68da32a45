"""An in-memory copy of what the health worker has committed, with which it restores Redis after a data loss.

Each commit stores a marker, `<epoch> <number>`. Every session has a new epoch, and the number continues from the stored
one. Redis also lists the preceding epochs. At the start of a session the stored marker decides:

| stored marker | meaning | action |
| --- | --- | --- |
| this worker's last | nothing was lost | none |
| an earlier one of a known epoch | a snapshot, a replica or a failed commit | restore the states and later changes |
| none | Redis was emptied | restore the states, and the changes of unconfirmed commits |
| of an unknown epoch | another instance has written since | discard the copy |

- A drone that is missing although Redis has the commit that first stored it was deleted, and is not restored.
- A drone that was deleted after the stored commit is deleted again.
- The bridge also stores its last 30 s again. Inputs that the restored state already includes are skipped.
- Replays are not restored.
"""

import secrets
from collections import deque
from collections.abc import Collection
from operator import itemgetter

from mavevents.bus.storage import drone_deletion, routes
from mavevents.bus.storage.commit import Transaction
from mavevents.bus.storage.session import Session, parse_payload
from mavevents.models.flight import Change
from mavevents.models.link import LinkState
from mavevents.models.status import VehicleStatus
from mavevents_workers.runtime.logs import log
from mavevents_workers.runtime.worker import WorkerContext

# Fields of `routes.STREAM_POSITIONS`.
_MARKER_FIELD = "health:commit"
_EPOCHS_FIELD = "health:epochs"

_MAX_EPOCHS = 1024
_MAX_DELETED_DRONES = 1024
# For each drone.
_MAX_CHANGES = 256
_MAX_EVENTS = 2048  # as many as the bridge can store again
_MAX_CLOCKS = 16


class DroneBackup:
    """One drone's committed state and recent changes, and the inputs that they include.

    Attributes:
        first_commit: The number of the commit that first stored the state; None if there is no state.
        has_input_gap: Whether inputs may have been lost with an emptied Redis, and no status has arrived since.
    """

    def __init__(self) -> None:
        self.first_commit: int | None = None
        self.has_input_gap = False
        self.state_json = b""
        self.flight_json = b""
        self.stale_vehicle_json = b""
        self.changes: deque[tuple[int, bytes]] = deque(maxlen=_MAX_CHANGES)  # commit number and JSON
        self._event_hashes: deque[int] = deque(maxlen=_MAX_EVENTS)
        self._status_times: dict[str, float] = {}  # `steady` of the last status, by `clock`
        self._restored_event_hashes: frozenset[int] = frozenset()
        self._restored_status_times: dict[str, float] = {}

    def record_state(self, commit_number: int, state_json: bytes, inputs: list[str | VehicleStatus]) -> None:
        """`inputs` are the uids of the events, and the statuses, that have changed the state since the last call."""
        if self.first_commit is None:
            self.first_commit = commit_number
        self.state_json = state_json
        for item in inputs:
            if isinstance(item, str):
                self._event_hashes.append(hash(item))
            else:
                self._status_times[item.clock] = item.steady
        while len(self._status_times) > _MAX_CLOCKS:
            del self._status_times[next(iter(self._status_times))]

    def mark_restored(self) -> None:
        """From now on, the inputs recorded so far are duplicates."""
        self._restored_event_hashes = frozenset(self._event_hashes)
        self._restored_status_times = dict(self._status_times)

    def is_duplicate_event(self, uid: str) -> bool:
        return hash(uid) in self._restored_event_hashes

    def is_duplicate_status(self, status: VehicleStatus) -> bool:
        restored_time = self._restored_status_times.get(status.clock)
        return restored_time is not None and status.steady <= restored_time


class FleetBackup:
    """The backups of all drones. It outlives the worker's sessions.

    Attributes:
        commit_number: The number of the last commit that `begin_commit` has marked.
        is_history_lost: Whether the flight histories must be restored too. The caller resets it afterwards.
    """

    def __init__(self) -> None:
        self.commit_number = 0
        self.is_history_lost = False
        self._confirmed_number = 0
        self._epochs: list[str] = []  # the current one last
        self._drones: dict[str, DroneBackup] = {}
        self._deletion_commits: dict[str, int] = {}  # the last commit before each drone was deleted

    def get_drone(self, drone_id: str) -> DroneBackup:
        if drone_id not in self._drones:
            self._drones[drone_id] = DroneBackup()
        return self._drones[drone_id]

    def delete_drone(self, drone_id: str) -> None:
        self._drones.pop(drone_id, None)
        self._deletion_commits[drone_id] = self.commit_number
        if len(self._deletion_commits) > _MAX_DELETED_DRONES:
            del self._deletion_commits[next(iter(self._deletion_commits))]

    def begin_commit(self, transaction: Transaction) -> None:
        self.commit_number += 1
        marker = f"{self._epochs[-1]} {self.commit_number}"
        transaction.add_command("HSET", routes.STREAM_POSITIONS, (), _MARKER_FIELD, marker)

    def confirm_commit(self, commit_number: int) -> None:
        self._confirmed_number = commit_number

    async def begin_session(self, context: WorkerContext) -> None:
        """Begin an epoch, and restore what Redis has lost. Call it with the lease, before loading any state."""
        session = context.session
        (marker, epochs), stored_fields = await session.connection.execute_pipeline(
            [
                ("HMGET", session.build_key(routes.STREAM_POSITIONS), _MARKER_FIELD, _EPOCHS_FIELD),
                ("HKEYS", session.build_key(routes.DRONE_STATES)),
            ]
        )
        stored_drone_ids = {field.decode(errors="replace") for field in stored_fields}
        epoch, stored_number = _parse_marker(marker)
        is_predecessor = epoch is None or (epoch in self._epochs and stored_number <= self.commit_number)
        transaction = context.create_transaction()
        if not is_predecessor:
            self._adopt_marker((epochs or b"").decode(errors="replace").split(), stored_number)
        self._drop_deleted_drones(stored_drone_ids, stored_number)
        if stored_number < self.commit_number:
            await self._repeat_deletions(session, stored_drone_ids, stored_number)
            self._restore_drones(transaction, stored_number)
        self._epochs = [*self._epochs[1 - _MAX_EPOCHS :], secrets.token_hex(4)]
        transaction.add_command("HSET", routes.STREAM_POSITIONS, (), _EPOCHS_FIELD, " ".join(self._epochs))
        self.begin_commit(transaction)
        await context.commit(transaction)
        self.confirm_commit(self.commit_number)

    def _adopt_marker(self, epochs: list[str], stored_number: int) -> None:
        """Discard the copy, and continue from another instance's commit."""
        self._epochs = epochs
        self.commit_number = stored_number
        self._confirmed_number = stored_number
        self.is_history_lost = False
        self._drones.clear()
        self._deletion_commits.clear()

    def _drop_deleted_drones(self, stored_drone_ids: Collection[str], stored_number: int) -> None:
        """Drop the drones that were deleted while this worker was disconnected."""
        for drone_id, backup in list(self._drones.items()):
            was_stored = backup.first_commit is not None and backup.first_commit <= stored_number
            if was_stored and drone_id not in stored_drone_ids:
                self.delete_drone(drone_id)

    async def _repeat_deletions(self, session: Session, stored_drone_ids: Collection[str], stored_number: int) -> None:
        """Delete each drone that a snapshot has brought back, unless its vehicle has really returned."""
        for drone_id, commit_number in list(self._deletion_commits.items()):
            has_new_state = drone_id in self._drones and self._drones[drone_id].first_commit is not None
            if drone_id not in stored_drone_ids or commit_number < stored_number or has_new_state:
                continue
            (link_json,) = await session.connection.execute("MGET", session.build_key(routes.LINK, drone_id))
            link = parse_payload(LinkState, link_json, f"link of {drone_id}")
            if link is None or not link.online:
                await drone_deletion.delete_drone_keys(session, drone_id, link_json or b"")

    def _restore_drones(self, transaction: Transaction, stored_number: int) -> None:
        is_emptied = stored_number == 0
        # An emptied stream does not get old changes back: readers that have seen them would take them as new alarms.
        last_kept_number = self._confirmed_number if is_emptied else stored_number
        backups = {drone_id: backup for drone_id, backup in self._drones.items() if backup.first_commit is not None}
        lost_changes = []
        for drone_id, backup in backups.items():
            transaction.add_command("SADD", routes.DRONES, (), drone_id)
            transaction.add_command("HSET", routes.DRONE_STATES, (), drone_id, backup.state_json)
            transaction.set_key(routes.FLIGHT, [drone_id], backup.flight_json)
            if backup.stale_vehicle_json:  # a running bridge restores a newer value
                transaction.add_command("SET", routes.VEHICLE, [drone_id], backup.stale_vehicle_json, "NX")
            lost_changes += [entry for entry in backup.changes if entry[0] > last_kept_number]
            backup.has_input_gap |= is_emptied
            backup.mark_restored()
        for _, change_json in sorted(lost_changes, key=itemgetter(0)):
            change = Change.model_validate_json(change_json)
            transaction.append_event(routes.CHANGES_STREAM, routes.CHANGES, change.drone_id, change)
        self.is_history_lost = True
        if stored_number < self._confirmed_number:
            log.warning(
                "Redis has lost data; restoring the state of %d drones and %d changes", len(backups), len(lost_changes)
            )


def _parse_marker(marker: bytes | None) -> tuple[str | None, int]:
    """Return the epoch and the commit number, or `(None, 0)` if there is no marker."""
    if marker is None:
        return None, 0
    epoch, _, number = marker.partition(b" ")
    return epoch.decode(errors="replace"), int(number) if number.isdigit() else 0
