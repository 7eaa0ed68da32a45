"""The current mission item, and the `waypoint` changes.

- Other modes report their targets as reached too, so only reports from the mission mode count. A report can precede
  the heartbeat with that mode, and is pending until then.
- ArduPilot also reports DO_ items, and their number overwrites that of the waypoint before them. A DO_ item is never
  the current item. Its report is pending until a text names the waypoint. Without a text, the waypoint is the item that
  was current, unless the vehicle has jumped away from it.
"""

import math
from dataclasses import dataclass

from mavevents.models.status import VehicleStatus
from mavevents.state.changes import Context, EventTime
from mavevents.state.durations import CORRELATION_WINDOW_S, are_correlated
from mavevents.state.flight.modes import ModeEntry


@dataclass(slots=True, kw_only=True)
class WaypointTracker:
    item: int | None = None
    previous_item: int | None = None
    item_changed_at: float = -math.inf
    item_count: int | None = None
    reached_item: int | None = None  # as in the last status
    reached_count: int = 0  # as in the last status
    pending_item: int | None = None  # of the pending `waypoint`; None if only a text can name it
    is_pending_inferred: bool = False  # the report was for a DO_ item
    emitted_item: int | None = None  # of the last `waypoint` in this run
    emitted_at: float = -math.inf
    # Each is infinite while it applies.
    flown_until: float = -math.inf  # armed, and in the mission mode
    on_last_item_until: float = -math.inf

    @property
    def is_flown(self) -> bool:
        return self.flown_until == math.inf

    def is_on_last_item(self, context: Context) -> bool:
        return self.item_count is not None and self.item == context.autopilot.first_item + self.item_count - 1

    def has_jumped(self, context: Context) -> bool:
        """Return whether the current item replaced one that was not reached, other than by a reset of the mission."""
        if self.item is None or self.previous_item is None or self.emitted_item == self.previous_item:
            return False
        return self.item not in (context.autopilot.first_item, self.previous_item + 1)

    def on_status(
        self, status: VehicleStatus, entry: ModeEntry, time: EventTime, context: Context, *, is_armed: bool
    ) -> None:
        now = time.monotonic
        is_flown = is_armed and entry.activity == "mission"
        self.flown_until = math.inf if is_flown else min(self.flown_until, now)
        is_new_report = status.reached != self.reached_item or status.reached_count > self.reached_count
        self.reached_item = status.reached
        self.reached_count = status.reached_count
        if is_new_report and status.reached is not None and status.reached >= context.autopilot.first_item:
            self.flush_waypoint(entry, context)
            self._on_report(status.reached, status, time, context)
        if context.pending.is_due("waypoint", now) or (is_flown and not self.is_pending_inferred):
            self.flush_waypoint(entry, context)
        self._apply_current_item(status, now)
        is_on_last_item = is_flown and self.is_on_last_item(context)
        self.on_last_item_until = math.inf if is_on_last_item else min(self.on_last_item_until, now)

    def on_text(self, item: int, context: Context) -> None:
        """Handle a text that names the waypoint. Its report precedes it, so it matters only if that is pending."""
        time = context.pending.get_time("waypoint")
        if time and self.is_pending_inferred and not self._is_just_emitted(item, time):
            context.pending.remove("waypoint")
            self._emit_waypoint(item, time, context)

    def flush_waypoint(self, entry: ModeEntry, context: Context) -> None:
        """Emit the pending `waypoint` if the mode confirms it, and discard it otherwise."""
        time = context.pending.remove("waypoint")
        if time is None or self.pending_item is None or entry.activity != "mission":
            return
        # A jump to the landing sequence, and the start of a mission, report a DO_ item without a waypoint before it.
        follows_jump = self.is_pending_inferred and entry.entered_at >= time.monotonic - CORRELATION_WINDOW_S
        if context.emitter.flight_id and not follows_jump:
            self._emit_waypoint(self.pending_item, time, context)

    def emit_last_item(self, time: EventTime, context: Context) -> None:
        """The firmware can report the finish just before the last item."""
        if self.on_last_item_until == math.inf and self.item is not None and self.item != self.emitted_item:
            self._emit_waypoint(self.item, time, context)

    def _on_report(self, item: int, status: VehicleStatus, time: EventTime, context: Context) -> None:
        was_just_flown = time.monotonic <= self.flown_until + CORRELATION_WINDOW_S
        is_command_item = self._is_command_item(item, status, context)
        if was_just_flown and not is_command_item:
            is_last_item = time.monotonic <= self.on_last_item_until + CORRELATION_WINDOW_S and item == self.item
            if not (is_last_item and item == self.emitted_item):
                self._emit_waypoint(item, time, context)
        elif was_just_flown or not is_command_item:
            self.is_pending_inferred = is_command_item
            self.pending_item = self._infer_waypoint(item, time, context) if is_command_item else item
            context.pending.schedule("waypoint", time, time.monotonic + CORRELATION_WINDOW_S)

    def _is_command_item(self, item: int, status: VehicleStatus, context: Context) -> bool:
        """Return whether `item` has not been the current item, on a firmware that reports DO_ items as reached."""
        if status.onboard or not context.autopilot.reaches_command_items or self.item is None:
            return False
        may_be_previous_item = self.previous_item is None and item < self.item
        return item not in (status.item, self.item, self.previous_item) and not may_be_previous_item

    def _infer_waypoint(self, command_item: int, time: EventTime, context: Context) -> int | None:
        """Return the waypoint whose report `command_item` can have overwritten."""
        for item in (self.item, self.previous_item):
            if item is not None and context.autopilot.first_item <= item < command_item:
                is_current = item == self.item or are_correlated(self.item_changed_at, time.monotonic)
                return item if is_current and item != self.emitted_item else None
        return None

    def _apply_current_item(self, status: VehicleStatus, now: float) -> None:
        if status.item is None:
            return
        if status.item != self.item:
            self.previous_item = self.item
            self.item_changed_at = now
        self.item = status.item
        self.item_count = status.items

    def _is_just_emitted(self, item: int, time: EventTime) -> bool:
        return item == self.emitted_item and are_correlated(self.emitted_at, time.monotonic)

    def _emit_waypoint(self, item: int, time: EventTime, context: Context) -> None:
        self.emitted_item = item
        self.emitted_at = time.monotonic
        context.emitter.emit("waypoint", "info", f"Reached mission item {item}", time, item=item)
