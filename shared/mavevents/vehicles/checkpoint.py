"""The state from which another process resumes a component's event stream."""

from typing import NamedTuple

from mavevents.vehicles.clock import BootClock
from mavevents.vehicles.reboots import is_clock_regression

_MIN_DOWNTIME_S = 2.0


class Checkpoint(NamedTuple):
    """A snapshot of a `BootTracker`. Its times are the writer's local times plus a shift."""

    boot_id: str
    started_at: float  # when the boot was first detected
    synced_at: float | None  # when the sender last confirmed its newest sequence number
    first_sequence: int | None  # the sequence number of a boot's first event, if the firmware is known
    rebooted: bool
    position: int | None  # `Receiver.position`
    pending_count: int  # `Receiver.pending_count`
    next_index: int
    lost_after: int
    last_sequence: int | None
    newest: tuple[int, int, int] | None  # the sequence number, id and boot time of the highest event
    announced: tuple[int, int] | None  # a sequence number without a gap before it, and a boot time before the next
    clock: tuple[int, float] | None  # the newest reading, and when it was received
    has_telemetry: bool


def estimate_shift(
    checkpoint: Checkpoint, clock: BootClock | None, has_telemetry: bool, first_received_at: float
) -> float:
    """Estimate the checkpoint's times minus local times, when the writer shared no clock with this process.

    The component's boot `clock` is the reference. The estimate implies a reboot only if that clock has gone back.
    """
    if checkpoint.clock is None:
        return (checkpoint.synced_at or checkpoint.started_at) - (first_received_at - _MIN_DOWNTIME_S)
    stored_boot_ms, stored_at = checkpoint.clock
    if clock and not is_clock_regression(clock.boot_ms, stored_boot_ms):
        return stored_at - min(clock.to_local_time(stored_boot_ms), clock.received_at)
    if clock and has_telemetry:
        return stored_at - (clock.to_local_time(0) - _MIN_DOWNTIME_S)
    return stored_at - (first_received_at - _MIN_DOWNTIME_S)
