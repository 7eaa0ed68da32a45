"""Derives from DataFlash records the status that an ArduPilot would have streamed, and what only its log contains.

- Only Copter logs every failsafe as an ERR. For the other vehicles, what the log does not record stays unknown.
- An ERR means that a fault is active, even if its configured action is none. The reason of a MODE record means that
  the autopilot has acted.
- Copter's pre-arm bit is also set while the motors run, and for a short time after a change that may clear it.
- After a disarm, the logger may stop sampling that bit and continue to log texts. So a set bit expires, and a
  "PreArm:" text clears it until the next sample.
"""

import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from mavevents.autopilots import get_autopilot
from mavevents.autopilots.ardupilot.faults import FAULTS, FaultRow
from mavevents.autopilots.ardupilot.modes import get_vehicle_class
from mavevents.autopilots.sensors import PREARM_BIT
from mavevents.logs.dataflash.coded_events import CRASH_CHECK_SUBSYSTEM
from mavevents.logs.dataflash.mission import MissionProgress
from mavevents.logs.onboard import CORRELATION_WINDOW_US, StatusFields
from mavevents.models import status
from mavevents.models.base import ARDUPILOT
from mavevents.models.flight import Emergency, Fault
from mavevents.models.link import SensorBits
from mavevents.models.status import OnboardRecord

# MAV_TYPE values.
PLANE = 1
COPTER = 2
TRACKER = 5
BLIMP = 7
ROVER = 10
SUB = 12

type Version = tuple[int, int]  # major and minor
type _ModeReason = Fault | Literal["pilot", "next_step"]
type _DisarmReason = Emergency | Literal["landed"]


class Record(NamedTuple):
    """A log record, or one of two synthetic ones.

    FIX has `has_fix`, whether any GPS receiver has a fix. PARM has all parameters that the state machine uses.
    """

    time_us: int
    name: str
    fields: dict[str, Any]


_NO_FIX_SUBSYSTEM = -1  # for the synthetic FIX record
_COMPASS_SUBSYSTEM = 3
_THRUST_LOSS_SUBSYSTEM = 25
_DEAD_RECKONING_SUBSYSTEM = 31
_FAULT_BY_SUBSYSTEM = {subsystem: row for row in FAULTS.values() for subsystem in row.log_subsystems}  # by ERR.Subsys
_FAULT_BY_SUBSYSTEM[_NO_FIX_SUBSYSTEM] = FAULTS["position_loss"]

_ROVER_HOLD_MODE = 4
_MISSION_END_REASON_CODE = 8
# MODE.Rsn. The other codes do not identify who acted: 25 is any failsafe, and 44 is QRTL in place of a requested RTL.
_MODE_REASONS: dict[int, _ModeReason] = {
    **dict.fromkeys((1, 2, 9, 18, 32, 42, 52, 53), "pilot"),
    **dict.fromkeys((_MISSION_END_REASON_CODE, 12, 13, 16, 17, 19, 27, 39, 40, 41, 45, 46, 54), "next_step"),
    **{code: row.fault for row in FAULTS.values() for code in row.log_mode_reasons},
    51: "other",  # a Plane's failsafe during its take-off, for either link
}
_LAST_COMMON_REASON_CODES = {PLANE: 8, ROVER: 2, SUB: 11}  # before 4.0, each vehicle had its own higher codes
_DISARM_REASONS: dict[int, _DisarmReason] = {  # by ARM.Method
    **dict.fromkeys((5, 9, 10, 20), "termination"),
    11: "parachute",
    12: "crash",
    **dict.fromkeys((8, 13, 14, 28, 30, 32), "landed"),
}

_ARMED_BY_TEXT = {"Arming motors": True, "Throttle armed": True, "Disarming motors": False, "Throttle disarmed": False}
_ARMED_BY_EV_ID = {10: True, 11: False}
_FLYING_BY_EV_ID = {16: True, 28: True, 18: False}
_MAX_RECORDS_PER_LOOP = 8  # of the types that are retained
_EV_PARACHUTE_RELEASED = 51
_EV_EMERGENCY_STOP = 54
_EV_EMERGENCY_STOP_CLEARED = 55
_EV_MOTOR_INTERLOCK_DISABLED = 56  # after a disarm, and after a motor test
STATUS_EV_IDS = frozenset(
    {
        *_ARMED_BY_EV_ID,
        *_FLYING_BY_EV_ID,
        _EV_PARACHUTE_RELEASED,
        _EV_EMERGENCY_STOP,
        _EV_EMERGENCY_STOP_CLEARED,
        _EV_MOTOR_INTERLOCK_DISABLED,
    }
)

COPTER_STATE_ID = 7  # the DU32 record with the following bits
_CHECKS_PASS_BIT = 1 << 4
_LANDED_BIT = 1 << 7
_LANDED_BIT_IN_3_1 = 1 << 9
_MOTOR_TEST_BITS = 0b11 << 11
_CHECK_PERIOD_US = 1_200_000  # the pre-arm checks run once a second
_PREARM_BIT_LIFETIME_US = 3_500_000  # it is sampled once a second
_MOTOR_TEST_HOLDOFF_US = 5_000_000  # after a motor test, the pre-arm bit stays set for a few samples
_FORCED_LANDING_US = 1000  # a disarm at any height logs a landing at most this long before itself


def get_armed_state(record: Record) -> bool | None:
    """Return the arming state that `record` reports, if any. The ARM record is missing if arming starts the logger."""
    match record:
        case (_, "ARM", {"ArmState": armed}) | (_, "STAT", {"Armed": armed}):
            return bool(armed)
        case (_, "EV", {"Id": ev_id}):
            return _ARMED_BY_EV_ID.get(ev_id)
        case (_, "MSG", {"Message": text}):
            return _ARMED_BY_TEXT.get(text)
    return None


def implies_prior_arming(records: Sequence[Record], index: int, vehicle_type: int) -> bool:
    """Return whether only an armed vehicle writes `records[index]`.

    EV 15, "auto armed", also occurs while disarmed in Auto. A disarmed Copter logs "not landed" when it changes its
    mode at a high throttle input, but then logs "landed" in the next loop.
    """
    record = records[index]
    if vehicle_type != COPTER or not _get_flying_state(record):
        return record.name != "STAT" and get_armed_state(record) is False
    return not any(
        _get_flying_state(later) is False and later.time_us - record.time_us <= CORRELATION_WINDOW_US
        for later in records[index + 1 : index + 1 + _MAX_RECORDS_PER_LOOP]
    )


def _get_flying_state(record: Record) -> bool | None:
    return _FLYING_BY_EV_ID.get(record.fields["Id"]) if record.name == "EV" else None


class _PrearmBit:
    """Copter's pre-arm bit. `value` is None while it is unknown."""

    def __init__(self) -> None:
        self.is_logged = False
        self.value: bool | None = None
        self._trusted_from_us = 0
        self._sampled_us = 0

    def on_sample(self, time_us: int, is_set: bool) -> None:
        self._sampled_us = time_us
        if not is_set or time_us >= self._trusted_from_us:
            self.value = is_set

    def on_failed_check(self) -> None:
        if self.is_logged:
            self.value = False

    def expire_if_stale(self, time_us: int) -> None:
        if self.value and time_us - self._sampled_us > _PREARM_BIT_LIFETIME_US:
            self.value = None

    def invalidate_until(self, time_us: int) -> None:
        """Treat a set bit as unknown until a sample at or after `time_us`. A cleared bit is always valid."""
        self._trusted_from_us = max(time_us, self._trusted_from_us)
        if self.value:
            self.value = None


class StatusBuilder:
    """Folds records into the fields of a `VehicleStatus`. `is_armed` is the state at the start of the log."""

    def __init__(self, vehicle_type: int, version: Version, *, is_armed: bool) -> None:
        self._vehicle_type = vehicle_type
        self._version = version
        self._is_armed = is_armed
        self._is_flying: bool | None = None
        self._landed_us = 0
        self._disarmed_us = -_CHECK_PERIOD_US
        self._disarm_reason: _DisarmReason | None = None
        self._mode: int | None = None
        self._mode_reason: _ModeReason | None = None
        self._mode_reason_code: int | None = None
        self._fault_start_us: dict[int, int] = {}  # by failing subsystem, oldest first
        self._emergency: Emergency | None = None
        self._is_emergency_stopped = False
        self._is_crashed = False
        self._battery_percent: int | None = None
        self._parameters: dict[str, float] = {}
        self._mission = MissionProgress()
        self._prearm_bit = _PrearmBit()
        # A periodic record may lag behind the record of a change. So it counts only when its own value changes.
        self._periodic_armed: bool | None = None
        self._periodic_flying: bool | None = None
        vehicle_class = get_vehicle_class(vehicle_type)
        self._present_sensor_bits = sum(row.sensor_bit for row in FAULTS.values() if vehicle_class in row.logged_by)

    def get_status_fields(self) -> StatusFields:
        failing = [_FAULT_BY_SUBSYSTEM[subsystem_id] for subsystem_id in self._fault_start_us]
        onboard = OnboardRecord(
            faults=tuple(dict.fromkeys(row.fault for row in failing)),
            mode_reason=self._mode_reason,
            emergency=self._emergency or ("kill" if self._is_emergency_stopped else None),
            disarm_reason=self._disarm_reason,
        )
        return self._mission.get_status_fields() | {
            "autopilot": ARDUPILOT,
            "vehicle_type": self._vehicle_type,
            "armed": self._is_armed,
            "system_status": self._get_system_status(failing),
            "custom_mode": self._mode,
            "intended_mode": self._mode,
            "landed_state": self._get_landed_state(),
            "sensors": self._build_sensor_bits(failing),
            "sensors_settled": self._prearm_bit.value is not None or not self._prearm_bit.is_logged,
            "battery_percent": self._battery_percent,
            "parameters": self._parameters,
            "onboard": onboard,
        }

    def on_record(self, record: Record) -> None:
        """A record whose columns are missing or of the wrong type raises `KeyError`, `TypeError` or `ValueError`."""
        time_us, name, fields = record
        self._prearm_bit.expire_if_stale(time_us)
        self._update_armed_state(record)
        match name:
            case "ARM" if not fields.get("ArmState"):
                self._disarm_reason = _DISARM_REASONS.get(fields.get("Method", -1), self._disarm_reason)
            case "MSG":
                self._on_text(time_us, fields["Message"])
            case "MODE":
                self._on_mode(time_us, self._parse_mode(fields.get("ModeNum", fields["Mode"])), fields.get("Rsn"))
            case "EV":
                self._on_ev(time_us, fields["Id"])
            case "ERR":
                self._on_error(time_us, fields["Subsys"], is_failing=fields["ECode"] != 0)
            case "FIX":
                self._on_error(time_us, _NO_FIX_SUBSYSTEM, is_failing=not fields["has_fix"])
            case "STAT":
                self._is_crashed = bool(fields.get("Crash"))
                self._on_periodic_flying(time_us, bool(fields["isFlying"]))
            case "DU32":
                self._on_copter_state(time_us, int(fields["Value"]))
            case "CMD" | "MISE":
                self._mission.on_command(time_us, name, fields)
            case "BAT":
                self._battery_percent = int(fields["RemPct"]) if 0 <= fields["RemPct"] <= 100 else None
            case "PARM":
                self._parameters = fields

    def _get_system_status(self, failing: list[FaultRow]) -> int | None:
        if self._vehicle_type != COPTER:
            return status.EMERGENCY if self._is_crashed else None
        if any(row.signal.sets_critical for row in failing):
            return status.CRITICAL
        return status.ACTIVE if self._is_armed and self._is_flying else status.STANDBY

    def _get_landed_state(self) -> int | None:
        if self._is_flying is None:
            return None
        return status.IN_AIR if self._is_flying else status.ON_GROUND

    def _build_sensor_bits(self, failing: list[FaultRow]) -> SensorBits:
        present = self._present_sensor_bits
        failed = sum(row.sensor_bit for row in failing)
        if self._prearm_bit.is_logged:
            present |= PREARM_BIT
        if self._prearm_bit.value is False:
            failed |= PREARM_BIT
        return SensorBits(present=present, enabled=present, health=present & ~failed)

    def _update_armed_state(self, record: Record) -> None:
        is_armed = get_armed_state(record)
        if is_armed is None:
            return
        if record.name == "STAT":
            if is_armed == self._periodic_armed:
                return
            self._periodic_armed = is_armed
        if is_armed and not self._is_armed:
            self._on_arming()
        elif not is_armed and self._is_armed:
            self._on_disarming(record.time_us)

    def _on_arming(self) -> None:
        self._is_armed = True
        self._emergency = None
        self._disarm_reason = None
        self._mode_reason = None
        self._landed_us = 0
        self._mission.on_arming()

    def _on_disarming(self, time_us: int) -> None:
        self._is_armed = False
        self._disarmed_us = time_us
        if self._is_flying is False and 0 < self._landed_us < time_us - _FORCED_LANDING_US:
            self._disarm_reason = "landed"
        if self._vehicle_type == COPTER and self._is_flying:
            self._is_flying = False
        self._fault_start_us.pop(_THRUST_LOSS_SUBSYSTEM, None)  # no ERR record clears it
        self._mission.on_interruption(time_us)
        self._prearm_bit.invalidate_until(time_us + _CHECK_PERIOD_US)

    def _on_periodic_flying(self, time_us: int, is_flying: bool) -> None:
        if is_flying != self._periodic_flying:
            self._periodic_flying = is_flying
            self._set_flying(time_us, is_flying)

    def _set_flying(self, time_us: int, is_flying: bool) -> None:
        if self._is_flying and not is_flying:
            self._landed_us = time_us
        self._is_flying = is_flying

    def _on_text(self, time_us: int, text: str) -> None:
        self._mission.on_text(text)
        if text.startswith("Dead Reckoning stopped"):  # no ERR record clears it
            self._fault_start_us.pop(_DEAD_RECKONING_SUBSYSTEM, None)
        elif text.startswith("PreArm:") and not self._is_armed:
            self._prearm_bit.on_failed_check()
        elif text.lower().endswith("motor test"):
            self._prearm_bit.invalidate_until(time_us + _MOTOR_TEST_HOLDOFF_US)

    def _on_mode(self, time_us: int, mode: int | None, reason_code: int | None) -> None:
        """The unchanged mode and reason are also logged when the log starts and at each arming."""
        is_first_mode = self._mode is None
        has_changed = mode != self._mode
        if has_changed:
            self._mission.on_interruption(time_us)
            self._prearm_bit.invalidate_until(time_us if is_first_mode else time_us + _CHECK_PERIOD_US)
        if not is_first_mode and (has_changed or reason_code != self._mode_reason_code):
            self._mode_reason = self._get_mode_reason(time_us, reason_code)
            if reason_code == _MISSION_END_REASON_CODE and self._mode_reason:
                self._mission.on_mission_end()
        self._mode = mode
        self._mode_reason_code = reason_code
        # A Rover's crash check only selects HOLD. It drives on in any other mode, without a new arming.
        if self._vehicle_type == ROVER and self._emergency == "crash" and mode != _ROVER_HOLD_MODE:
            self._emergency = None
        if not self._is_flying and self._is_in_auto_mode():
            self._mission.on_auto_mode_before_takeoff(time_us)

    def _is_in_auto_mode(self) -> bool:
        if self._mode is None:
            return False
        return get_autopilot(ARDUPILOT).get_activity(self._vehicle_type, self._mode) == "mission"

    def _get_mode_reason(self, time_us: int, reason_code: int | None) -> _ModeReason | None:
        if reason_code is None:
            return self._find_triggering_fault(time_us)
        if self._version < (4, 0) and reason_code > _LAST_COMMON_REASON_CODES.get(self._vehicle_type, 255):
            return None
        return _MODE_REASONS.get(reason_code)

    def _find_triggering_fault(self, time_us: int) -> Fault | None:
        """Before 2016 a MODE record had no reason, but the ERR that causes it is logged immediately before it."""
        for subsystem_id, start_us in reversed(self._fault_start_us.items()):
            can_change_mode = subsystem_id not in (_NO_FIX_SUBSYSTEM, _COMPASS_SUBSYSTEM)
            if can_change_mode and time_us - start_us <= CORRELATION_WINDOW_US:
                return _FAULT_BY_SUBSYSTEM[subsystem_id].fault
        return None

    def _parse_mode(self, mode: int | str) -> int | None:
        """A text log may have the name of the mode, in a ground station's spelling: AltHold for ALT_HOLD."""
        if not isinstance(mode, str):
            return int(mode) & 0xFF
        autopilot = get_autopilot(ARDUPILOT)
        numbers = {autopilot.get_mode_name(self._vehicle_type, number).replace("_", ""): number for number in range(32)}
        return numbers.get(re.sub("[ _]", "", mode.upper()))

    def _on_ev(self, time_us: int, ev_id: int) -> None:
        if ev_id in _FLYING_BY_EV_ID:
            is_disarmed_copter = self._vehicle_type == COPTER and not self._is_armed
            self._set_flying(time_us, _FLYING_BY_EV_ID[ev_id] and not is_disarmed_copter)
        elif ev_id == _EV_PARACHUTE_RELEASED:
            self._emergency = "parachute"
        elif ev_id in (_EV_EMERGENCY_STOP, _EV_EMERGENCY_STOP_CLEARED):
            self._is_emergency_stopped = ev_id == _EV_EMERGENCY_STOP
        elif ev_id == _EV_MOTOR_INTERLOCK_DISABLED:
            # The text of a motor test is missing if the logger was not running.
            is_motor_test = not self._is_armed and time_us - self._disarmed_us >= _CHECK_PERIOD_US
            if is_motor_test:
                self._prearm_bit.invalidate_until(time_us + _MOTOR_TEST_HOLDOFF_US)

    def _on_error(self, time_us: int, subsystem_id: int, *, is_failing: bool) -> None:
        if subsystem_id == CRASH_CHECK_SUBSYSTEM and is_failing:
            self._emergency = self._emergency or "crash"
        elif subsystem_id in _FAULT_BY_SUBSYSTEM:
            self._fault_start_us.pop(subsystem_id, None)
            if is_failing:
                self._fault_start_us[subsystem_id] = time_us

    def _on_copter_state(self, time_us: int, bits: int) -> None:
        if self._vehicle_type != COPTER or self._version < (3, 1):
            return  # the bits have other meanings
        is_version_3_1 = self._version < (3, 2)
        self._prearm_bit.is_logged = True
        if bits & _MOTOR_TEST_BITS and not is_version_3_1:
            self._prearm_bit.invalidate_until(time_us + _MOTOR_TEST_HOLDOFF_US)
            return
        self._prearm_bit.on_sample(time_us, bool(bits & _CHECKS_PASS_BIT))
        landed_bit = _LANDED_BIT_IN_3_1 if is_version_3_1 else _LANDED_BIT
        self._on_periodic_flying(time_us, not bits & landed_bit)
