"""Simulated ArduCopter and ArduPlane 4.7.

- ArduPilot sends no events. It streams only HEARTBEAT and TIMESYNC until more messages are requested.
- The pre-arm checks run once a second, and the pre-arm bit is their last result. The bit is set while armed.
- The mode and the throttle are checked only on an arming attempt. On Plane, the pre-arm bit includes the mode.
- Failing checks are reported on request, every 30 s, and when the result changes from pass to fail.
- A crash is detected only after the impact, and then the vehicle disarms.
- The mode is unchanged when a failsafe ends.
- Home is sent when it is set, and on request. A refused take-off, goto or disarm has no text.
"""

import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

from mavevents.events.component import build_command_ack
from mavevents.mavlink import messages
from mavevents.mavlink.messages import HEARTBEAT, TIMESYNC, Frame, Packet
from mavevents.models.status import ACTIVE, BOOT, CALIBRATING, CRITICAL, EMERGENCY, STANDBY
from mavevents.models.vehicle import BatteryState
from mavevents_workers.runtime.timing import compute_next_cycle
from mavevents_workers.simulator.base import FailsafeSpec, SimulatedVehicle
from mavevents_workers.simulator.endpoint import MessageBuilders
from mavevents_workers.simulator.mission import MissionNumbering
from mavevents_workers.simulator.readings import build_version_packet
from mavevents_workers.simulator.refusals import build_acknowledgement
from mavevents_workers.simulator.state import POSITION_FAULTS, PREARM_BIT, SENSOR_BITS, build_sensor_mask

_VERSION = (4, 7, 0)
_GIT_HASH = b"01234567"
# The mode that a refused command asks for, by the command's `detail`.
_MODE_BY_REFUSAL = {"mode": "guided", "land": "land", "return": "rtl", "mission_start": "auto"}
_BOOT_DURATION_S = 2.0
_CHECK_PERIOD_S = 1.0
_REPORT_REPEAT_PERIOD_S = 30.0
_MIN_REPORT_INTERVAL_S = 4.0
_GCS_SYSTEM = 255
_PARAM_TYPE_INT32 = 6


class _FaultEffect(NamedTuple):
    sensor: str  # a key of `SENSOR_BITS`, or empty
    text: str  # `{field}` is replaced by a measurement


_FAULT_EFFECTS = {
    "gps": _FaultEffect("gps", "GPS 1: Bad fix"),
    "position": _FaultEffect("local_position_estimate", "Need Position Estimate"),
    "battery": _FaultEffect("battery", "Battery 1 low voltage failsafe"),
    "compass": _FaultEffect("magnetometer", "Check mag field: {field}, max 875, min 185"),
    "rc": _FaultEffect("remote_control", "Radio failsafe on"),
    "gcs": _FaultEffect("", "GCS failsafe on"),
    "fence": _FaultEffect("geofence", "Vehicle breaching Max Alt fence"),
    "terrain": _FaultEffect("", "waiting for terrain data"),
}
_COPTER_FAILSAFE_NAMES = {"battery": "Battery", "rc_loss": "Radio", "gcs_loss": "GCS"}
_COPTER_ACTIONS = ("return", "land", "hold")
_COPTER_UNARMABLE_MODES = ("rtl", "land", "circle", "brake")


class ArduPilot(SimulatedVehicle):
    """ArduCopter. A new instance has finished its start-up, and `boot` runs the start-up again."""

    NAME = "ArduCopter"
    AUTOPILOT = messages.ARDUPILOT
    ARMING_REJECTED_RESULT = messages.FAILED
    FAULTS = tuple(_FAULT_EFFECTS)
    MISSION_NUMBERING = MissionNumbering(first_item=1, total_without_mission=0, reports_pause=False)
    BATTERY_STATE_BY_FAULT: ClassVar[Mapping[str, BatteryState]] = {"battery": "low"}
    MODE_NUMBERS: ClassVar[Mapping[str, int]] = {
        "stabilize": 0,
        "alt_hold": 2,
        "auto": 3,
        "guided": 4,
        "loiter": 5,
        "rtl": 6,
        "circle": 7,
        "land": 9,
        "poshold": 16,
        "brake": 17,
    }
    MODE_ALIASES: ClassVar[Mapping[str, str]] = {
        "manual": "stabilize",
        "altctl": "alt_hold",
        "posctl": "poshold",
        "mission": "auto",
        "takeoff": "guided",
        "offboard": "guided",
        "orbit": "circle",
    }
    FAILSAFES: ClassVar[Mapping[str, FailsafeSpec]] = {
        "battery": FailsafeSpec("battery", _COPTER_ACTIONS),
        "rc_loss": FailsafeSpec("rc", _COPTER_ACTIONS),
        "gcs_loss": FailsafeSpec("gcs", _COPTER_ACTIONS),
        "position_loss": FailsafeSpec("position", ("land", "manual")),
        "geofence": FailsafeSpec("fence", _COPTER_ACTIONS),
        "other": FailsafeSpec("terrain", ("return",)),
    }
    DEFAULT_STREAMS: ClassVar[Mapping[int, float]] = {HEARTBEAT: 1.0, TIMESYNC: 10.0}
    _MODE_BY_ACTION: ClassVar[Mapping[str, str]] = {
        "return": "rtl",
        "land": "land",
        "hold": "brake",
        "manual": "alt_hold",
    }
    _MODES_WITHOUT_POSITION: ClassVar[tuple[str, ...]] = ("stabilize", "alt_hold", "land")
    _ARMED_TEXT = "Arming motors"
    _DISARMED_TEXT = "Disarming motors"
    _MODE_REFUSED_TEXT = "Mode change to {mode} failed: {reason}"
    _BOOT_STATUS = BOOT

    auto_options = 0  # the parameter AUTO_OPTIONS; bit 0 allows arming in AUTO
    obeys_only_ground_station = False  # bit 0 of the parameter MAV_OPTIONS

    def __init__(self, system: int, now: float) -> None:
        super().__init__(system, now)
        self.booting = False

    def boot(self, now: float, uptime: float = 0.5) -> None:
        super().boot(now, uptime)
        self.booting = uptime < _BOOT_DURATION_S
        self.failures: dict[str, str] = {}  # the texts of failing checks by sensor, in addition to those of `faults`
        self._checks_passed = True
        self._next_check_at = now
        self._reported_failures: list[str] = []
        self._last_report_at = -math.inf
        self._report_count = 0
        self._next_send_times[TIMESYNC] = compute_next_cycle(self.booted_at, self.DEFAULT_STREAMS[TIMESYNC], now)

    def finish_boot(self) -> None:
        if self.booting:
            self.booting = False
            self.send_text("info", "ArduPilot Ready")

    def send_report(self, now: float, failures: dict[str, str] | None = None) -> None:
        """Send the failing checks and the streamed state immediately. `failures` replaces `self.failures`."""
        self.now = now
        if failures is not None:
            self.failures = failures
        self._checks_passed = not self._get_failing_checks()
        self._report_failing_checks()
        self._send_streamed_state()

    def recover(self, name: str) -> None:
        had_home = self.has_fix
        super().recover(name)
        if not had_home:
            self._send_messages(messages.HOME_POSITION)

    # Pre-arm checks

    def is_stale_reason(self, reason: str) -> bool:
        passing_texts = {effect.text for effect in _FAULT_EFFECTS.values()} - set(self._get_failing_checks())
        return any(reason.startswith(text.partition("{")[0]) for text in passing_texts)

    def _get_failing_checks(self) -> list[str]:
        if self.armed:
            return []
        ignored_faults = POSITION_FAULTS if self.mode in self._MODES_WITHOUT_POSITION else ()
        fault_texts = [_FAULT_EFFECTS[fault].text for fault in self.faults if fault not in ignored_faults]
        return [*self.failures.values(), *fault_texts]

    def _send_check_texts(self, prefix: str, texts: list[str]) -> None:
        self._report_count += 1
        measurement = 1000 + self._report_count * 37 % 200  # differs in each report, as on a real vehicle
        for text in texts:
            self.send_text("critical", f"{prefix}: {text.replace('{field}', str(measurement))}")

    def _report_failing_checks(self) -> None:
        self._reported_failures = [] if self.booting else self._get_failing_checks()
        if self._reported_failures:
            self._last_report_at = self.now
            self._send_check_texts("PreArm", self._reported_failures)

    def _report_changed_checks(self, *, include_initial: bool) -> None:
        failures = self._get_failing_checks()
        self._checks_passed = not failures
        if failures != self._reported_failures:
            self._report_failing_checks()

    def _run_prearm_checks(self) -> int:
        if self.armed:
            return messages.TEMPORARILY_REJECTED
        self._report_failing_checks()
        return messages.ACCEPTED

    def _on_tick(self) -> None:
        if self.crashed and self.armed and not self.motion.is_moving:
            self._on_crash_detected()
        if self.now >= self.booted_at + _BOOT_DURATION_S:
            self.finish_boot()
        if self.now < self._next_check_at:
            return
        self._next_check_at = compute_next_cycle(self._next_check_at, _CHECK_PERIOD_S, self.now)
        self._checks_passed = not self._get_failing_checks()
        report_interval = _REPORT_REPEAT_PERIOD_S if self._reported_failures else _MIN_REPORT_INTERVAL_S
        if self._checks_passed or self.now >= self._last_report_at + report_interval:
            self._report_failing_checks()

    # Arming and modes

    def _get_arming_blockers(self) -> list[str]:
        if self.booting:
            return ["System not initialised"]
        return self._get_failing_checks() or self._get_attempt_blockers()

    def _get_attempt_blockers(self) -> list[str]:
        """Return the failures of the checks that run only on an arming attempt."""
        is_auto_blocked = self.mode == "auto" and not self.auto_options & 1
        if self.mode in _COPTER_UNARMABLE_MODES or is_auto_blocked:
            return [f"{self.mode.upper()} mode not armable"]
        if self.throttle_high and self.mode not in ("guided", "auto"):
            return ["Throttle too high"]
        return []

    def _on_arming_refused(self, blockers: list[str]) -> None:
        self._send_check_texts("Arm", blockers)

    def _on_armed(self) -> None:
        self.send_text("info", self._ARMED_TEXT)
        self._send_messages(messages.HOME_POSITION)

    def _on_disarmed(self) -> None:
        self.send_text("info", self._DISARMED_TEXT)

    def _on_mode_refused(self, mode: str, reason: str) -> None:
        self.send_text("warning", self._MODE_REFUSED_TEXT.format(mode=mode.upper(), reason=reason))

    def _send_refusal(self, detail: str) -> None:
        self.outgoing.append(build_acknowledgement(detail, messages.FAILED))
        if detail in _MODE_BY_REFUSAL:
            self._on_mode_refused(_MODE_BY_REFUSAL[detail], "init failed")
        elif detail == "mission_upload":
            self.send_text("warning", "Only 650 items are supported")

    def _change_mode(self, mode: str) -> bool:
        if self.armed and self._lacks_position_for(mode):
            self._on_mode_refused(mode, "requires position")
            return False
        self.intended_mode = mode
        self._enter_mode(mode)
        return True

    def _lacks_position_for(self, mode: str) -> bool:
        return mode not in self._MODES_WITHOUT_POSITION and self._has_position_fault()

    def _enter_mode(self, mode: str) -> None:
        if mode != self.mode:
            self.mode = mode
            self.send_heartbeat()

    # Flight

    def _on_crash_detected(self) -> None:
        self.send_text("emergency", "Crash: Disarming: AngErr=94>30, Accel=0.2<3.0")
        self.disarm()

    def _on_item_reached(self) -> None:
        if self.mission.items_left:
            self.send_text("info", f"Mission: {self.mission.current_item} WP")

    # Failsafes

    def _on_failsafe(self, cause: str, action: str) -> None:
        previous_mode = self.mode
        if cause == "geofence":
            self.send_text("notice", "Max Alt fence breached")
        self._enter_mode(self._MODE_BY_ACTION[action])
        if cause == "battery":
            self.send_text("warning", "Battery 1 is low 10.37V used 3100 mAh")
        self._send_failsafe_texts(cause, action, previous_mode)

    def _send_failsafe_texts(self, cause: str, action: str, previous_mode: str) -> None:
        if cause == "position_loss":
            self.send_text("critical", "EKF variance")
            self.send_text("critical", f"EKF Failsafe: changed to {self.mode.upper()} Mode")
        elif cause == "other":
            self.send_text("critical", "Failsafe: Terrain data missing")
        elif cause in _COPTER_FAILSAFE_NAMES:
            suffix = " - Continuing Landing" if previous_mode == action == "land" else ""
            self.send_text("warning", f"{_COPTER_FAILSAFE_NAMES[cause]} Failsafe{suffix}")

    def _on_failsafe_cleared(self, cause: str, action: str) -> None:
        if cause == "geofence":
            self.send_text("notice", "Fence breach cleared")
        elif cause == "position_loss":
            self.send_text("critical", "EKF Failsafe Cleared")
        elif cause in ("rc_loss", "gcs_loss"):
            self.send_text("warning", self._get_link_regained_text(cause, action))

    def _get_link_regained_text(self, cause: str, action: str) -> str:
        return f"{_COPTER_FAILSAFE_NAMES[cause]} Failsafe Cleared"

    # MAVLink

    def on_frame(self, frame: Frame, now: float) -> None:
        if frame.system == _GCS_SYSTEM or not self.obeys_only_ground_station:
            super().on_frame(frame, now)

    def _get_firmware_builders(self) -> MessageBuilders:
        return {TIMESYNC: self._build_timesync}

    def _build_version(self) -> Packet:
        chip_id = b"SIM" + self.system.to_bytes(9)
        return build_version_packet(_VERSION, _GIT_HASH, uid=0, uid2=chip_id)

    def _build_timesync(self) -> Packet:
        return messages.encode_message("timesync", 0, int((self.now - self.booted_at) * 1e9))

    def _get_system_status(self) -> int:
        if self.booting:
            return self._BOOT_STATUS
        if self._failsafe_actions.keys() - {"geofence"}:  # also after a disarm, until the fault clears
            return CRITICAL
        return ACTIVE if self.in_air else STANDBY

    def _get_sensor_masks(self) -> tuple[int, int, int]:
        present = build_sensor_mask(SENSOR_BITS) | PREARM_BIT
        failing = build_sensor_mask([*self.failures, *(_FAULT_EFFECTS[fault].sensor for fault in self.faults)])
        if self.booting or not (self._checks_passed or self.armed):
            failing |= PREARM_BIT
        return present, present, present & ~failing

    def _get_parameters(self) -> dict[str, int]:
        return {"AUTO_OPTIONS": self.auto_options}

    def _on_unhandled_frame(self, frame: Frame) -> None:
        if frame.message_id == messages.COMMAND_LONG:
            command = messages.decode_frame(frame).command
            result = messages.FAILED if command == messages.REQUEST_MESSAGE else messages.UNSUPPORTED
            self.outgoing.append(build_command_ack(frame, command, result))
        elif frame.message_id == messages.PARAM_REQUEST_READ:
            self._on_parameter_request(frame)

    def _on_parameter_request(self, frame: Frame) -> None:
        request = messages.decode_frame(frame)
        parameters = self._get_parameters()
        name = request.param_id
        if self._is_target(request.target_system, request.target_component) and name in parameters:
            fields = (name.encode(), parameters[name], _PARAM_TYPE_INT32, len(parameters), 0xFFFF)
            self.outgoing.append(messages.encode_message("param_value", *fields))


class ArduPlane(ArduPilot):
    """ArduPlane. Its short radio failsafe circles, which is the action `hold`. Its long failsafe returns."""

    NAME = "ArduPlane"
    TYPE = 1  # MAV_TYPE_FIXED_WING
    MODE_NUMBERS: ClassVar[Mapping[str, int]] = {
        "manual": 0,
        "circle": 1,
        "fbwa": 5,
        "auto": 10,
        "rtl": 11,
        "loiter": 12,
        "takeoff": 13,
        "guided": 15,
    }
    MODE_ALIASES: ClassVar[Mapping[str, str]] = {"mission": "auto", "land": "auto", "offboard": "guided"}
    FAILSAFES: ClassVar[Mapping[str, FailsafeSpec]] = {
        "battery": FailsafeSpec("battery", ("return",)),
        "rc_loss": FailsafeSpec("rc", ("return", "hold")),
        "gcs_loss": FailsafeSpec("gcs", ("return",)),
        "geofence": FailsafeSpec("fence", ("return",)),
    }
    _MODE_BY_ACTION: ClassVar[Mapping[str, str]] = {"return": "rtl", "hold": "circle"}
    _MODES_WITHOUT_POSITION = ()
    _ARMED_TEXT = "Throttle armed"
    _DISARMED_TEXT = "Throttle disarmed"
    _MODE_REFUSED_TEXT = "Flight mode change failed"
    _BOOT_STATUS = CALIBRATING

    def _get_failing_checks(self) -> list[str]:
        failures = super()._get_failing_checks()
        if self.mode == "rtl" and not self.armed:
            failures.append("RTL mode not armable")
        return failures

    def _get_attempt_blockers(self) -> list[str]:
        return []

    def _lacks_position_for(self, mode: str) -> bool:
        return False

    def _on_crash_detected(self) -> None:
        self.disarm()
        self.send_text("emergency", "Crash detected")

    def _on_item_reached(self) -> None:
        super()._on_item_reached()
        if not self.mission.items_left:
            self.set_mode("rtl")
            self.send_text("info", "Mission complete, changing mode to RTL")

    def _get_system_status(self) -> int:
        return EMERGENCY if self.crashed and not self.armed else super()._get_system_status()

    def _send_failsafe_texts(self, cause: str, action: str, previous_mode: str) -> None:
        if action == "hold":
            self.send_text("warning", "RC Short Failsafe: switched to CIRCLE")
        elif cause == "rc_loss":
            self.send_text("warning", "RC Long Failsafe On: RTL")
        elif cause == "gcs_loss":
            self.send_text("warning", "GCS Failsafe On: RTL")

    def _get_link_regained_text(self, cause: str, action: str) -> str:
        if cause == "gcs_loss":
            return "GCS Failsafe Off"
        return "Short Failsafe Cleared" if action == "hold" else "RC Long Failsafe Cleared"

    def _get_parameters(self) -> dict[str, int]:
        return {}
