"""Mirrors each vehicle's unconfirmed items to the spool.

- A vehicle is spooled when Redis has not confirmed one of its items for a full check interval, whatever the cause: a
  lost connection, a frozen server or refused writes. So an item reaches the disk after at most two intervals.
- The backlog includes the commit history, because Redis may lose its last writes in a crash.
- It ends with the status that a stopping bridge stores, so a replayed backlog never leaves a vehicle online.
- It is deleted when no item is overdue. While Redis keeps up, the disk is not touched.
- Disk errors are logged once per cause. The bridge then continues with its buffer in memory.
"""

import asyncio
import contextlib
import secrets
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

from mavevents.models.link import LinkState
from mavevents.models.status import VehicleStatus
from mavevents_workers.bridge.spool.backlog import BacklogHeader, BootClockReading
from mavevents_workers.bridge.spool.database import Row, Snapshot, SpoolDatabase, SpoolError
from mavevents_workers.bridge.storage.lease import Role, VehicleLease
from mavevents_workers.bridge.storage.stored_checkpoint import get_uptime_offset, parse_checkpoint, serialize_checkpoint
from mavevents_workers.bridge.tracked_vehicle import TrackedVehicle
from mavevents_workers.runtime.logs import log

_CHECK_INTERVAL_S = 0.3
_REFRESH_INTERVAL_S = 5.0  # an online vehicle's backlog is rewritten this often, for its position
_FLUSH_TIMEOUT_S = 1.0
_CLOSE_TIMEOUT_S = 3.0
_MAX_BOOT_CLOCKS = 64


@dataclass
class _SpooledVehicle:
    backlog_id: str = field(default_factory=lambda: secrets.token_hex(8))
    boot_clocks: dict[str, BootClockReading] = field(default_factory=dict)
    # The values at the last snapshot.
    role: Role = "unknown"
    serials: tuple[int, int] | None = None  # the outbox's last serial, and the acknowledged serial
    written_at: float = 0.0


class SpoolWriter:
    """Also provides the thread on which `database` is used."""

    def __init__(self, database: SpoolDatabase, vehicles: Mapping[int, TrackedVehicle]) -> None:
        self.database = database
        self._vehicles = vehicles
        self._executor = ThreadPoolExecutor(1, thread_name_prefix="spool")
        self._timer: asyncio.TimerHandle | None = None
        self._checked_serials: dict[int, int] = {}  # each outbox's last serial at the previous check, by system id
        self._spooled: dict[int, _SpooledVehicle] = {}  # by system id
        self._deleted_ids: set[str] = set()
        self._abandoned_ids: set[str] = set()
        self._last_write: Future[bool] | None = None
        self._failure_cause: str | None = None
        self._is_closed = False

    def schedule_check(self) -> None:
        """Call it when an item is queued, and when a session ends."""
        if self._timer is None and not self._is_closed:
            self._timer = asyncio.get_running_loop().call_later(_CHECK_INTERVAL_S, self._on_timer)

    async def flush(self) -> None:
        """Bring the existing backlogs up to date. A claim changes the serials, so call it before the next commit."""
        if not self._spooled:
            return
        self._record_serials()
        if write := self._submit_write(force=True):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(asyncio.shield(asyncio.wrap_future(write)), _FLUSH_TIMEOUT_S)

    async def run_job[**P, R](self, job: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
        """Run a method of `database` on its thread."""
        return await asyncio.wrap_future(self._executor.submit(job, *args, **kwargs))

    def log_failure(self, error: SpoolError) -> None:
        if str(error) != self._failure_cause:
            self._failure_cause = str(error)
            log.warning("the spool is unusable, so the buffer will not survive a restart of the bridge: %s", error)

    def close(self) -> bool:
        """Spool every unconfirmed item. Returns False if that failed."""
        self._is_closed = True
        if self._timer:
            self._timer.cancel()
        self._record_serials()
        write = self._submit_write(force=True)
        closed = self._executor.submit(self.database.close)
        self._executor.shutdown(wait=False)
        try:
            closed.result(_CLOSE_TIMEOUT_S)
        except TimeoutError:
            return False
        return write is None or write.result()

    def _on_timer(self) -> None:
        self._timer = None
        is_writing = self._last_write is not None and not self._last_write.done()
        if not is_writing:
            self._submit_write(force=False)
        self._record_serials()
        has_pending_write = is_writing or self._spooled or self._deleted_ids or self._abandoned_ids
        if has_pending_write or any(_has_unconfirmed_items(tracked.lease) for tracked in self._vehicles.values()):
            self.schedule_check()

    def _record_serials(self) -> None:
        self._checked_serials = {system: tracked.lease.outbox.last_serial for system, tracked in self._vehicles.items()}

    def _submit_write(self, *, force: bool) -> Future[bool] | None:
        """Start writing the changed backlogs, or all with `force`. Returns None if there is nothing to write."""
        if self._last_write and self._last_write.done():
            if self._last_write.result():
                self._last_write = None
            else:
                force = True  # repeat the failed write
        now = time.monotonic()
        snapshots = {}
        for system, tracked in self._vehicles.items():
            lease = tracked.lease
            spooled = self._update_spooled(system, lease)
            if spooled and (force or _is_outdated(spooled, lease, now)):
                snapshots[spooled.backlog_id] = _take_snapshot(spooled, lease, now)
        if not (snapshots or self._deleted_ids or self._abandoned_ids):
            return None
        self._last_write = self._executor.submit(
            self._write_changes, snapshots, set(self._deleted_ids), set(self._abandoned_ids)
        )
        return self._last_write

    def _update_spooled(self, system: int, lease: VehicleLease) -> _SpooledVehicle | None:
        """Start or end the vehicle's backlog, and return its state if it has one."""
        spooled = self._spooled.get(system)
        is_overdue = not lease.is_standby and lease.acknowledged_serial < self._checked_serials.get(system, 0)
        may_need_history = lease.has_lost_redis and lease.history.item_count > 0
        if is_overdue or may_need_history:
            self._spooled[system] = spooled or _SpooledVehicle()
            return self._spooled[system]
        if spooled is None:
            return None
        del self._spooled[system]
        # The bridge that has taken over may not have received this backlog's texts.
        was_replaced = lease.is_standby and spooled.role == "owner"
        (self._abandoned_ids if was_replaced else self._deleted_ids).add(spooled.backlog_id)
        return None

    def _write_changes(self, snapshots: dict[str, Snapshot], deleted_ids: set[str], abandoned_ids: set[str]) -> bool:
        """Runs on the thread. Returns True on success."""
        try:
            self.database.write_snapshots(snapshots, deleted_ids, abandoned_ids)
        except SpoolError as error:
            self.log_failure(error)
            # A backlog that was never written needs no deletion, so an unusable directory is not retried for it.
            self._deleted_ids.difference_update(deleted_ids - self.database.written_ids)
            self._abandoned_ids.difference_update(abandoned_ids - self.database.written_ids)
            return False
        self._deleted_ids.difference_update(deleted_ids)
        self._abandoned_ids.difference_update(abandoned_ids)
        if self._failure_cause:
            log.info("the spool is usable again")
            self._failure_cause = None
        return True


def _has_unconfirmed_items(lease: VehicleLease) -> bool:
    return not lease.is_standby and lease.acknowledged_serial < lease.outbox.last_serial


def _is_outdated(spooled: _SpooledVehicle, lease: VehicleLease, now: float) -> bool:
    if spooled.serials != (lease.outbox.last_serial, lease.acknowledged_serial):
        return True
    return lease.vehicle.is_online(now) and now - spooled.written_at >= _REFRESH_INTERVAL_S


def _take_snapshot(spooled: _SpooledVehicle, lease: VehicleLease, now: float) -> Snapshot:
    """Return the vehicle's current backlog, and record in `spooled` that it was taken."""
    spooled.role = lease.last_claim_role
    spooled.serials = (lease.outbox.last_serial, lease.acknowledged_serial)
    spooled.written_at = now
    checkpoint = parse_checkpoint(serialize_checkpoint(lease.vehicle, lease.history.writer_id, 0, {}, now))
    for component in checkpoint.components.values():
        if component.clock and len(spooled.boot_clocks) < _MAX_BOOT_CLOCKS:
            time_boot_ms, received_at = component.clock
            reading = BootClockReading(
                time_boot_ms=time_boot_ms, received_at=received_at, machine_boot=checkpoint.machine_boot
            )
            spooled.boot_clocks.setdefault(component.boot_id, reading)
    link = lease.build_link_state(now)
    header = BacklogHeader(
        version=1,
        role=lease.last_claim_role,
        base_stamp=lease.claimed_stamp,
        checkpoint=checkpoint,
        unix_offset=lease.vehicle.unix_offset - get_uptime_offset(),
        boot_clocks=dict(spooled.boot_clocks),
        link=link.model_copy(update={"online": False}),
    )
    rows: dict[int, Row] = {serial: (model, data) for serial, model, data in lease.history.list_entries()}
    rows |= {serial: (type(item), item) for serial, item in lease.outbox.peek_entries()}
    if stop_status := _build_stop_status(lease, link, now):
        rows[lease.outbox.last_serial + 1] = (VehicleStatus, stop_status)
    return Snapshot(header, rows)


def _build_stop_status(lease: VehicleLease, link: LinkState, now: float) -> VehicleStatus | None:
    """Return the status that reports the bridge as stopped, or None if the vehicle is already offline."""
    status = lease.outbox.latest_status
    if status is None or not status.online:
        return None
    unix_offset = lease.vehicle.unix_offset
    fields = {
        "online": False,
        "stopped": True,
        "sync": "unknown",
        "steady": now,
        "timestamp": now + unix_offset,
        "heard_at": lease.vehicle.last_received_at + unix_offset,
        "position": link.position or status.position,
    }
    return status.model_copy(update=fields)
