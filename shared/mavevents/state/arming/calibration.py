"""Tracks a sensor calibration from the events of the `calibration` group, from texts, or from the heartbeat alone."""

import math
from dataclasses import asdict, dataclass

from mavevents.autopilots.signals import CalibrationStep
from mavevents.definitions import builtin
from mavevents.models.events import ParsedEvent
from mavevents.models.health import Calibration
from mavevents.models.status import STATUS_LIFETIME_S
from mavevents.state.durations import CALIBRATION_END_WINDOW_S

_UNKNOWN_RESULT = "ended"  # the heartbeat does not show the outcome


@dataclass(slots=True, kw_only=True)
class CalibrationTracker:
    current: Calibration | None = None
    last_step_at: float = -math.inf
    is_in_heartbeat: bool = False

    @property
    def is_running(self) -> bool:
        return self.current is not None and self.current.result is None

    @property
    def blocks_arming_until(self) -> float:
        """A text precedes the heartbeat by up to a second. After that, the heartbeat blocks arming."""
        return self.last_step_at + STATUS_LIFETIME_S if self.is_running else -math.inf

    def on_step(self, step: CalibrationStep, drone_id: str, timestamp: float, now: float) -> Calibration | None:
        """Return the updated calibration, or None if `step` only repeats its end."""
        calibration = self.current
        is_repeated_end = step.result is not None and now - self.last_step_at < CALIBRATION_END_WINDOW_S
        if calibration and calibration.result and is_repeated_end:
            if calibration.result != _UNKNOWN_RESULT:  # PX4 sends "failed" after "cancelled"
                return None
        elif calibration is None or calibration.result or step.is_start:
            calibration = Calibration(drone_id=drone_id, updated_at=0)
        self.current = calibration.model_copy(update=_build_update(step, calibration) | {"updated_at": timestamp})
        self.last_step_at = now
        return self.current

    def on_heartbeat(self, is_calibrating: bool, now: float) -> CalibrationStep | None:
        """Return the step that the heartbeat adds to what events and texts have reported."""
        was_calibrating = self.is_in_heartbeat
        self.is_in_heartbeat = is_calibrating
        if is_calibrating == was_calibrating:
            return None
        if self.is_running:
            return None if is_calibrating else CalibrationStep(result=_UNKNOWN_RESULT)
        has_just_ended = now - self.last_step_at < CALIBRATION_END_WINDOW_S
        return CalibrationStep(is_start=True) if is_calibrating and not has_just_ended else None


def parse_calibration_event(event: ParsedEvent) -> CalibrationStep | None:
    if event.group != "calibration":
        return None
    # By position: the protocol fixes the order of the arguments, but a vehicle's metadata can name them differently.
    values = [int(argument.value or 0) for argument in event.arguments] + [0] * 4
    if event.id == builtin.CALIBRATION_PROGRESS_ID:
        sensor_types = _get_bit_names(builtin.CALIBRATION_TYPES, values[2])
        sides_left = _get_bit_names(builtin.CALIBRATION_SIDES, values[3])
        return CalibrationStep(type=sensor_types, progress=values[1], sides_left=sides_left)
    if event.id in (builtin.ORIENTATION_DETECTED_ID, builtin.ORIENTATION_DONE_ID):
        side = next(iter(_get_bit_names(builtin.CALIBRATION_SIDES, values[0])), None)
        side_done = side if event.id == builtin.ORIENTATION_DONE_ID else None
        next_action = _get_entry_name(builtin.CALIBRATION_ACTIONS, values[1])
        return CalibrationStep(orientation=side, side_done=side_done, next_action=next_action)
    if event.id == builtin.CALIBRATION_DONE_ID:
        return CalibrationStep(result=_get_entry_name(builtin.CALIBRATION_RESULTS, values[0]))
    return None


def _build_update(step: CalibrationStep, calibration: Calibration) -> dict[str, object]:
    update = {
        name: value for name, value in asdict(step).items() if name in Calibration.model_fields and value is not None
    }
    if step.progress is not None:
        update["progress"] = min(max(step.progress, 0), 100)
    if step.side_done:
        update["sides_left"] = tuple(side for side in calibration.sides_left if side != step.side_done)
    if step.result:
        update["next_action"] = None
    if step.result == "success":
        update |= {"progress": 100, "sides_left": ()}
    return update


def _get_bit_names(entries: dict[int, tuple[str, str]], mask: int) -> tuple[str, ...]:
    return tuple(name for bit, (name, _) in entries.items() if mask & bit)


def _get_entry_name(entries: dict[int, tuple[str, str]], value: int) -> str:
    return entries[value][0] if value in entries else f"unknown_{value}"
