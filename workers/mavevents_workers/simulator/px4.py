"""A simulated PX4 v1.16.

- The heartbeat's status and the pre-arm bit are current whenever they are sent.
- A health report is sent when it changes, at most once every 2 s. A request or a failsafe forces one.
- A changed measurement in a check's text does not change the report.
- A failsafe keeps the intended mode, which only CURRENT_MODE shows.
- PX4 has no crash event. Its failure detector reacts to the attitude and terminates the flight, without disarming.
- MISSION_ITEM_REACHED is repeated. No position is sent before the first fix, and a request for home is denied.
"""

import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from mavevents.events.component import EventComponent
from mavevents.mavlink import messages
from mavevents.mavlink.messages import Event, Frame, Packet
from mavevents.models.levels import LEVEL_RANKS, Level
from mavevents.models.status import ACTIVE, CALIBRATING, CRITICAL, STANDBY, TERMINATION, UNINIT
from mavevents.models.vehicle import BatteryState
from mavevents_workers.simulator.base import FailsafeSpec, SimulatedVehicle, SimulationError
from mavevents_workers.simulator.endpoint import MessageBuilders
from mavevents_workers.simulator.mission import MissionNumbering
from mavevents_workers.simulator.motion import TAKEOFF_HEIGHT_M
from mavevents_workers.simulator.px4_checks import (
    ATTITUDE_FAILURE,
    CHECK_BY_FAULT,
    MANUAL_MODES,
    TERMINATED,
    UNARMABLE_MODES,
    UNSUITABLE_MODE,
    Check,
)
from mavevents_workers.simulator.px4_enums import COMPONENTS, MODE_NUMBERS, MODES
from mavevents_workers.simulator.px4_events import load_firmware_metadata
from mavevents_workers.simulator.readings import build_version_packet
from mavevents_workers.simulator.refusals import build_acknowledgement
from mavevents_workers.simulator.state import PREARM_BIT, build_sensor_mask

_VERSION = (1, 16, 0)
_GIT_HASH = "0123456789"
_UID_BASE = 0x53494D << 40  # "SIM", followed by the system id
# The mode that a refused command asks for, by the command's `detail`.
_MODE_BY_REFUSAL = {"mode": "offboard", "takeoff": "takeoff", "land": "land", "return": "rtl", "goto": "loiter"}
_MIN_REPORT_INTERVAL_S = 2.0
_CALIBRATION_STEP_S = 0.5
_CALIBRATION_SENSORS = ("gyro", "accel", "mag")
_CALIBRATION_SIDES = ("back", "front", "left", "right", "up", "down")
_REACHED_REPEAT_DELAYS_S = (1.0, 2.0, 3.0)
_ALL_MODES_MASK = 0xFFFFFFFF
_PRESENT_COMPONENTS = [name for name in COMPONENTS if name not in ("none", "mission")]


class _FailsafeAction(NamedTuple):
    enum_entry: str  # in `failsafe_action_t`
    mode: str  # in the heartbeat


_ACTIONS = {
    "hold": _FailsafeAction("hold", "loiter"),
    "return": _FailsafeAction("rtl", "rtl"),
    "land": _FailsafeAction("land", "land"),
    "descend": _FailsafeAction("descend", "land"),
    "manual": _FailsafeAction("fallback_altctrl", "altctl"),
    "disarm": _FailsafeAction("disarm", "loiter"),
    "terminate": _FailsafeAction("terminate", "termination"),
}
# The entries of `failsafe_cause_t`. Any other cause appears only in the report that precedes the failsafe event.
_ENUM_ENTRY_BY_CAUSE = {
    "battery": "critical_battery_level",
    "rc_loss": "manual_control_loss",
    "gcs_loss": "gcs_connection_loss",
}
_LINK_LOSS_ACTIONS = ("return", "hold", "land", "disarm", "terminate")


class Px4(SimulatedVehicle):
    """PX4. Remove CURRENT_MODE from `streams` to simulate a link that sends that message only on request."""

    NAME = "PX4"
    AUTOPILOT = messages.PX4
    ARMING_REJECTED_RESULT = messages.TEMPORARILY_REJECTED
    MODE_NUMBERS = MODE_NUMBERS
    FAULTS = tuple(CHECK_BY_FAULT)
    MISSION_NUMBERING = MissionNumbering(first_item=0, total_without_mission=0xFFFF, reports_pause=True)
    BATTERY_STATE_BY_FAULT: ClassVar[Mapping[str, BatteryState]] = {"battery": "critical", "battery_low": "low"}
    FAILSAFES: ClassVar[Mapping[str, FailsafeSpec]] = {
        "battery": FailsafeSpec("battery", ("return", "land")),
        "rc_loss": FailsafeSpec("rc", _LINK_LOSS_ACTIONS),
        "gcs_loss": FailsafeSpec("gcs", _LINK_LOSS_ACTIONS),
        "position_loss": FailsafeSpec("position", ("descend", "manual", "land", "terminate")),
        "geofence": FailsafeSpec("fence", ("hold", "return", "land", "terminate")),
        "offboard_loss": FailsafeSpec("offboard", (*_LINK_LOSS_ACTIONS, "manual")),
        "other": FailsafeSpec("wind", ("return", "land")),
    }
    DEFAULT_STREAMS: ClassVar[Mapping[int, float]] = {
        messages.HEARTBEAT: 1.0,
        messages.SYS_STATUS: 1.0,
        messages.EXTENDED_SYS_STATE: 1.0,
        messages.CURRENT_MODE: 2.0,
        messages.ATTITUDE: 0.25,
        messages.GLOBAL_POSITION_INT: 0.5,
        messages.MISSION_CURRENT: 1.0,
        messages.BATTERY_STATUS: 2.0,
        messages.GPS_RAW_INT: 1.0,
        messages.HOME_POSITION: 2.0,
    }

    failsafe_delay = 0.0  # the parameter COM_FAIL_ACT_T: seconds to hold before returning or landing
    has_ground_station = True  # PX4 sends no texts on a link without one

    def boot(self, now: float, uptime: float = 0.5) -> None:
        super().boot(now, uptime)
        self.definitions, metadata_files = load_firmware_metadata()
        self.component = EventComponent(self.system, 1, metadata_files, self.booted_at)
        self.component.sender.deadline = now
        self.checks: list[Check] = []  # the failing checks, in addition to those of `faults`
        self.calibrating_sensor: str | None = None
        self._pending_calibration_texts: list[str] = []
        self._next_calibration_step_at = math.inf
        self._failsafe_hold_until = math.inf
        self._reached_repeat_times: list[float] = []
        self._mode_after_disarm = self.mode
        self._rc_lost_at = now
        self._reported_checks = self._get_report_fingerprint()
        self._last_report_at = -math.inf

    @property
    def is_flying(self) -> bool:
        return super().is_flying and self.mode != "termination"

    def send_event(self, name: str, level: Level, now: float, *values: object) -> Event:
        """Send the event `name` with the arguments `values`, and return it."""
        definition = self.definitions.get(name)
        if definition is None:
            raise SimulationError(f"the simulated PX4 has no event {name!r}")
        argument_names = [argument.name for argument in definition.arguments]
        data = definition.encode(dict(zip(argument_names, values, strict=True)))
        log_levels = LEVEL_RANKS[level] << 4 | LEVEL_RANKS[level]
        event = self.component.sender.create_event(definition.id, log_levels, data, now)
        self.outgoing.append(messages.pack_message(event))
        return event

    def send_report(self, now: float, checks: list[Check] | None = None) -> None:
        """Send a health report and the streamed state immediately. `checks` replaces `self.checks`."""
        self.now = now
        if checks is not None:
            self.checks = checks
        self._send_report_events()
        self._send_streamed_state()

    def send_text(self, level: Level, text: str) -> None:
        if self.has_ground_station:
            super().send_text(level, text)

    def fail(self, name: str) -> None:
        is_new = name not in self.faults
        super().fail(name)
        if is_new and name == "rc":
            self._rc_lost_at = self.now
        if not is_new or not self.armed:
            return
        if name == "rc":
            self._emit_event("commander_rc_lost", "info")
        elif name == "gcs":
            self._emit_event("commander_gcs_lost", "warning")
        elif name == "battery_low":
            self._send_report_events()
            self._emit_event("commander_failsafe_enter_low_bat", "warning")

    def recover(self, name: str) -> None:
        if self.armed and name in self.faults:
            if name == "rc":
                self._emit_event("commander_rc_regained", "info", self.now - self._rc_lost_at)
            elif name == "gcs":
                self._emit_event("commander_dl_regained", "info")
        super().recover(name)

    def _emit_event(self, name: str, level: Level, *values: object) -> None:
        self.send_event(name, level, self.now, *values)

    # Calibration

    def start_calibration(self, sensor: str) -> None:
        """Start a calibration, which runs until it succeeds or is cancelled."""
        self._require_choice("calibration", sensor, _CALIBRATION_SENSORS)
        if self.armed or self.calibrating_sensor:
            raise SimulationError("the simulated PX4 cannot start a calibration while it is armed or calibrating")
        self.calibrating_sensor = sensor
        self._pending_calibration_texts = _build_calibration_texts(sensor)
        self._advance_calibration()

    def cancel_calibration(self) -> None:
        if self.calibrating_sensor:
            self.send_text("critical", "[cal] calibration cancelled")
            self.send_text("critical", f"[cal] calibration failed: {self.calibrating_sensor}")
            self.calibrating_sensor = None

    def _advance_calibration(self) -> None:
        self.send_text("info", self._pending_calibration_texts.pop(0))
        self._next_calibration_step_at = self.now + _CALIBRATION_STEP_S
        if not self._pending_calibration_texts:
            self.calibrating_sensor = None

    # Checks and reports

    def _get_failing_checks(self) -> list[Check]:
        checks = [*self.checks, *(CHECK_BY_FAULT[fault] for fault in self.faults)]
        if self.mode == "termination":
            checks.append(TERMINATED)
        elif self.mode in UNARMABLE_MODES and not self.armed:
            checks.append(UNSUITABLE_MODE)
        return list(dict.fromkeys(checks))

    def _can_arm_in(self, mode: str) -> bool:
        return mode in MODES and not any(mode in check.blocked_modes for check in self._get_failing_checks())

    def _can_run_in(self, mode: str) -> bool:
        return not any(mode in check.blocked_modes for check in self._get_failing_checks() if not check.only_arming)

    def _get_report_fingerprint(self) -> set[Check]:
        return {check._replace(values=()) for check in self._get_failing_checks()}

    def _send_report_events(self) -> None:
        self._reported_checks = self._get_report_fingerprint()
        self._last_report_at = self.now
        checks = self._get_failing_checks()
        errors = [check.component for check in checks if LEVEL_RANKS[check.level] <= LEVEL_RANKS["error"]]
        warnings = [check.component for check in checks if check.level == "warning"]
        can_arm = [mode for mode in MODES if self._can_arm_in(mode)]
        can_run = [mode for mode in MODES if self._can_run_in(mode)]
        self._emit_event("commander_arming_check_summary", "protocol", 0, errors, warnings, can_arm, can_run)
        for check in checks:
            modes = _ALL_MODES_MASK if check.reports_all_modes else check.blocked_modes
            self._emit_event(check.event, check.level, modes, COMPONENTS[check.component].number, *check.values)
        self._emit_event("commander_health_summary", "protocol", 0, _PRESENT_COMPONENTS, [], [])

    def _report_changed_checks(self, *, include_initial: bool) -> None:
        needs_initial_report = include_initial and self._last_report_at == -math.inf
        if needs_initial_report or self._get_report_fingerprint() != self._reported_checks:
            self._send_report_events()

    def _run_prearm_checks(self) -> int:
        self._send_report_events()
        return messages.ACCEPTED

    # Arming and modes

    def _get_arming_blockers(self) -> list[str]:
        """Each blocker is the suffix of a `commander_arm_denied_` event."""
        if self.calibrating_sensor:
            return ["calibrating"]
        if self.throttle_high and self.mode in MANUAL_MODES and "rc" not in self.faults:
            return ["throttle_high" if self.mode == "manual" else "throttle_center"]
        return [] if self._can_arm_in(self.mode) else ["resolve_failures"]

    def _on_arming_refused(self, blockers: list[str]) -> None:
        self._emit_event(f"commander_arm_denied_{blockers[0]}", "critical")

    def _on_disarming_refused(self) -> None:
        self._emit_event("commander_disarm_denied_not_landed", "critical")

    def _on_mode_refused(self, mode: str) -> None:
        self._emit_event("commander_modeswitch_not_avail", "critical", MODE_NUMBERS[mode], MODES[mode].enum_entry)

    def _send_refusal(self, detail: str) -> None:
        if detail == "mode":  # this command is also acknowledged on receipt
            self.outgoing.append(build_acknowledgement(detail, messages.ACCEPTED))
        result = messages.DENIED if detail == "mission_start" else messages.TEMPORARILY_REJECTED
        self.outgoing.append(build_acknowledgement(detail, result))
        if detail in _MODE_BY_REFUSAL:
            self._on_mode_refused(_MODE_BY_REFUSAL[detail])
        elif detail == "disarm":
            self._on_disarming_refused()
        elif detail == "mission_start":
            self._emit_event("commander_mission_start_denied_no_mission", "critical")

    def _on_armed(self) -> None:
        self._emit_event("commander_armed_by", "info", "command_external")

    def _on_disarmed(self) -> None:
        reason = "failsafe" if "disarm" in self._failsafe_actions.values() else "command_external"
        self._emit_event("commander_disarmed_by", "info", reason)
        self._failsafe_actions.clear()
        if self.mode != "termination":
            self.mode = self.intended_mode = self._mode_after_disarm

    def _change_mode(self, mode: str) -> bool:
        if "termination" in (mode, self.mode):  # only a failsafe enters this mode, and only a reboot leaves it
            return False
        if self.armed and not self._can_run_in(mode):
            self._on_mode_refused(mode)
            return False
        self._failsafe_actions.clear()  # the pilot has taken over
        self.mode = self.intended_mode = mode
        if mode not in (*UNARMABLE_MODES, "takeoff"):
            self._mode_after_disarm = mode
        return True

    # Flight

    def _on_takeoff(self) -> None:
        if self.mode == "takeoff":
            self._emit_event("navigator_takeoff_default_alt", "info", TAKEOFF_HEIGHT_M)
        self._emit_event("commander_takeoff_detected", "info")

    def _on_landed(self) -> None:
        self._emit_event("commander_landing_detected", "info")

    def _on_control_lost(self) -> None:
        self.checks.append(ATTITUDE_FAILURE)
        self._send_report_events()
        self._execute_failsafe_action("other", "terminate")

    def _on_item_reached(self) -> None:
        self._reached_repeat_times = [self.now + delay for delay in _REACHED_REPEAT_DELAYS_S]
        if not self.mission.items_left:
            self._emit_event("mission_finished_loiter", "info")

    # Failsafes

    def _on_failsafe(self, cause: str, action: str) -> None:
        if self.mode == "termination":
            return
        if cause == "offboard_loss":  # no other mode needs the offboard signal
            self.intended_mode = "offboard"
        self._send_report_events()
        if self.failsafe_delay and action in ("return", "land") and cause != "position_loss":
            self.mode = "loiter"
            self._failsafe_hold_until = self.now + self.failsafe_delay
            self._emit_failsafe_event(cause, "_hold", _ACTIONS[action].enum_entry, round(self.failsafe_delay))
        else:
            self._execute_failsafe_action(cause, action)

    def _execute_failsafe_action(self, cause: str, action: str) -> None:
        enum_entry, self.mode = _ACTIONS[action]
        self._failsafe_hold_until = math.inf
        if action in ("descend", "manual"):
            name = "commander_failsafe_enter_autopilot_disengaged"
            self._emit_event(name, "critical", self._intended_mode_number, enum_entry)
        else:
            self._emit_failsafe_event(cause, "", enum_entry)
        if action == "disarm":
            self.disarm()
        elif action == "terminate":
            self.intended_mode = self.mode
            self.motion.start_fall()

    def _emit_failsafe_event(self, cause: str, name_suffix: str, *values: object) -> None:
        mode = self._intended_mode_number
        if cause_entry := _ENUM_ENTRY_BY_CAUSE.get(cause):
            self._emit_event(f"commander_failsafe_enter{name_suffix}", "critical", mode, *values, cause_entry)
        else:
            self._emit_event(f"commander_failsafe_enter_generic{name_suffix}", "critical", mode, *values)

    def _on_failsafe_cleared(self, cause: str, action: str) -> None:
        self._failsafe_hold_until = math.inf
        if self.active_failsafe is None:
            self.mode = self.intended_mode
            return
        remaining_cause, remaining_action = self.active_failsafe
        if self.mode not in ("termination", _ACTIONS[remaining_action].mode):
            self._send_report_events()
            self._execute_failsafe_action(remaining_cause, remaining_action)

    # MAVLink

    @property
    def _intended_mode_number(self) -> int:
        return MODE_NUMBERS[self.intended_mode]

    def _get_firmware_builders(self) -> MessageBuilders:
        return {messages.CURRENT_MODE: self._build_current_mode}

    def _on_command(self, command: int, param1: float, param2: float) -> int | None:
        if command == messages.REQUEST_MESSAGE and param1 == messages.HOME_POSITION and not self.has_fix:
            return messages.DENIED
        return super()._on_command(command, param1, param2)

    def _build_version(self) -> Packet:
        custom_version = bytes(3) + bytes.fromhex(_GIT_HASH)[::-1]
        return build_version_packet(_VERSION, custom_version, uid=_UID_BASE + self.system, uid2=b"")

    def _build_position(self) -> Packet | None:
        return super()._build_position() if self.has_fix else None

    def _build_current_mode(self) -> Packet:
        return messages.encode_message("current_mode", 0, MODE_NUMBERS[self.mode], self._intended_mode_number)

    def _get_system_status(self) -> int:
        if self.mode == "termination":
            return TERMINATION
        if self.armed:
            return CRITICAL if self.active_failsafe else ACTIVE
        if self.calibrating_sensor:
            return CALIBRATING
        return STANDBY if self._can_arm_in(self.mode) else UNINIT

    def _get_sensor_masks(self) -> tuple[int, int, int]:
        present = build_sensor_mask(_PRESENT_COMPONENTS)
        failing = build_sensor_mask(
            check.component
            for check in self._get_failing_checks()
            if LEVEL_RANKS[check.level] <= LEVEL_RANKS["warning"]
        )
        health = present & ~failing
        if self._can_arm_in(self.mode):
            health |= PREARM_BIT
        return present, present, health

    def _on_tick(self) -> None:
        if self.now >= self._last_report_at + _MIN_REPORT_INTERVAL_S:
            self._report_changed_checks(include_initial=False)
        if self.now >= self._failsafe_hold_until and self.active_failsafe:
            self._execute_failsafe_action(*self.active_failsafe)
        if self.calibrating_sensor and self.now >= self._next_calibration_step_at:
            self._advance_calibration()
        if self._reached_repeat_times and self.now >= self._reached_repeat_times[0] and self.mission.reached_count:
            del self._reached_repeat_times[0]
            self.outgoing.append(self.mission.build_reached_packet())
        self.outgoing += self.component.on_timer(self.now)

    def _on_unhandled_frame(self, frame: Frame) -> None:
        self.outgoing += self.component.on_frame(frame, self.now)


def _build_calibration_texts(sensor: str) -> list[str]:
    """Return the texts of a successful calibration. Ground stations parse them, so their wording is PX4's."""
    texts = [f"calibration started: 2 {sensor}"]
    if sensor == "gyro":  # the only sensor that is calibrated without rotating the vehicle
        texts += [f"progress <{percent}>" for percent in (25, 50, 75, 100)]
    else:
        for index, side in enumerate(_CALIBRATION_SIDES):
            texts += [
                f"pending: {' '.join(_CALIBRATION_SIDES[index:])}",
                f"{side} orientation detected",
                f"progress <{round(100 * (index + 1) / len(_CALIBRATION_SIDES))}>",
                f"{side} side done, rotate to a different side",
            ]
    texts.append(f"calibration done: {sensor}")
    return [f"[cal] {text}" for text in texts]
