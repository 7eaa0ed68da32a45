"""ArduPilot's implementation of `Autopilot`.

Its heartbeat is CRITICAL while certain faults are active, whether or not it acts on them. A failsafe is therefore a
fault that explains the current mode, and it ends when that fault clears.
"""

from collections.abc import Sequence
from copy import replace

from mavevents.autopilots.ardupilot import modes
from mavevents.autopilots.ardupilot.faults import FAULTS
from mavevents.autopilots.ardupilot.modes import get_vehicle_class
from mavevents.autopilots.ardupilot.remedies import find_remedy
from mavevents.autopilots.ardupilot.texts import get_text_table, parse_waypoint_text
from mavevents.autopilots.generic import ArmingOption, Autopilot
from mavevents.autopilots.sensors import BATTERY_BIT, MOTOR_OUTPUTS_BIT, POSITION_CONTROL_BIT, RC_RECEIVER_BIT
from mavevents.autopilots.signals import FaultSignal, Signal
from mavevents.models.base import ARDUPILOT
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Action, Activity, Emergency, Fault
from mavevents.models.health import Problem
from mavevents.models.link import SensorBits
from mavevents.models.status import ACTIVE, BOOT, CALIBRATING, CRITICAL, EMERGENCY, STANDBY, VehicleStatus

_IN_AIR_BY_SYSTEM_STATUS: dict[int | None, bool] = {STANDBY: False, ACTIVE: True}
_TRAFFIC_AVOIDANCE = replace(FAULTS["traffic"].signal, response="acts")


class ArduPilot(Autopilot):
    kind = ARDUPILOT
    timesync_is_uptime = True
    streams_by_default = False
    lists_checks = True
    flags_absent_sensors = True
    disarms_on_touchdown = True
    disarms_before_text = True
    termination_can_land = True
    first_item = 1
    reaches_command_items = True
    failsafe_outlasts_fault = False
    tolerates_invalid_sequence = True
    high_latency_has_base_mode = True
    ignored_sensor_bits = POSITION_CONTROL_BIT | MOTOR_OUTPUTS_BIT  # they show only what is switched on
    parameters = ("AUTO_OPTIONS",)
    no_answer_hint = "With bit 0 of MAV_OPTIONS, or SYSID_ENFORCE, it obeys only its ground station's system id."

    def get_mode_name(self, vehicle_type: int, custom_mode: int) -> str:
        name = modes.MODE_NAMES[get_vehicle_class(vehicle_type)].get(custom_mode)
        return name or super().get_mode_name(vehicle_type, custom_mode)

    def get_activity(self, vehicle_type: int, custom_mode: int) -> Activity:
        return modes.ACTIVITY_BY_MODE.get(self.get_mode_name(vehicle_type, custom_mode), "other")

    def get_mode_action(self, vehicle_type: int, custom_mode: int) -> Action:
        if get_vehicle_class(vehicle_type) == "sub" and self.get_mode_name(vehicle_type, custom_mode) == "ALT_HOLD":
            return "hold"  # it holds the depth
        return super().get_mode_action(vehicle_type, custom_mode)

    def add_remedy(self, problem: Problem) -> Problem:
        remedy = find_remedy(problem.message)
        if remedy is None:
            return problem
        return problem.model_copy(update={"description": remedy.description, "parameters": remedy.parameters})

    def get_unarmable_modes(self, vehicle_type: int) -> tuple[str, ...]:
        return modes.UNARMABLE_COPTER_MODES if get_vehicle_class(vehicle_type) == "copter" else ()

    def get_arming_option(self, status: VehicleStatus) -> ArmingOption | None:
        if get_vehicle_class(status.vehicle_type) == "copter" and self._get_current_mode(status) == "AUTO":
            return ArmingOption("AUTO_OPTIONS", 0)
        return None

    def is_booting(self, vehicle_type: int, armed: bool, system_status: int) -> bool:
        if get_vehicle_class(vehicle_type) == "copter":
            return system_status == BOOT or (system_status == ACTIVE and not armed)  # the latter before 4.6
        return system_status in (BOOT, CALIBRATING)

    def get_blocking_state(self, status: VehicleStatus) -> str | None:
        if reason := super().get_blocking_state(status):
            return reason
        # Copter refuses to arm with the safety switch engaged, unless all checks are disabled. The pre-arm bit shows
        # that only if the switch check is enabled, and a failing bit has a text of its own.
        sensors = status.sensors
        if sensors is None or get_vehicle_class(status.vehicle_type) != "copter":
            return None
        are_outputs_blocked = sensors.present & ~sensors.enabled & MOTOR_OUTPUTS_BIT
        if are_outputs_blocked and self.read_prearm_bit(sensors, False) is True:
            return "The safety switch blocks the motor outputs"
        return None

    def is_in_air(self, status: VehicleStatus) -> bool | None:
        return _IN_AIR_BY_SYSTEM_STATUS.get(status.system_status)

    def is_critical(self, status: VehicleStatus) -> bool | None:
        return None if status.system_status is None else status.system_status == CRITICAL

    def get_heartbeat_emergency(self, status: VehicleStatus) -> Emergency | None:
        return "crash" if status.system_status == EMERGENCY else None

    def reports_cause_after_disarm(self, vehicle_type: int) -> bool:
        return get_vehicle_class(vehicle_type) in ("plane", "rover")

    def has_unreliable_air_state(self, vehicle_type: int) -> bool:
        return get_vehicle_class(vehicle_type) == "plane"

    def changes_mode_for_return_item(self, vehicle_type: int) -> bool:
        return get_vehicle_class(vehicle_type) == "plane"

    def get_failing_bits(self, sensors: SensorBits) -> int:
        # Copter 3.5 enables the battery bit if a failsafe threshold is set, even without a battery monitor.
        absent_battery = BATTERY_BIT & ~sensors.present
        return super().get_failing_bits(sensors) & ~absent_battery

    def get_fault_signal(self, fault: Fault) -> FaultSignal:
        return FAULTS[fault].signal if fault in FAULTS else super().get_fault_signal(fault)

    def get_mode_signals(self, status: VehicleStatus) -> list[FaultSignal]:
        if self._get_current_mode(status) == "AVOID_ADSB":
            return [_TRAFFIC_AVOIDANCE]
        reason = status.onboard.mode_reason if status.onboard else None
        if reason is None or reason == "pilot" or reason == "next_step":
            return []
        return [FaultSignal(f"mode for {reason}", reason, "acts", is_fault=False)]

    def can_select_mode(self, status: VehicleStatus, signal: FaultSignal) -> bool:
        # A failsafe that names no fault can be that of any row.
        rows = [row for name, row in FAULTS.items() if name == signal.name or not signal.is_fault]
        mode = self._get_current_mode(status)
        vehicle_class = get_vehicle_class(status.vehicle_type)
        return any(mode in row.failsafe_modes.get(vehicle_class, ()) for row in rows)

    def is_next_step(self, status: VehicleStatus, previous_mode: str | None) -> bool:
        return self._get_current_mode(status) in modes.NEXT_STEP_MODES.get(previous_mode or "", ())

    def is_critical_a_failsafe(self, status: VehicleStatus) -> bool:
        return status.onboard is None  # a log records every mode change with its reason

    def get_candidate_causes(
        self, action: Action, interrupted_modes: set[str], *, is_announced: bool
    ) -> Sequence[Fault]:
        return ("rc_loss", "battery") if action == "return" else ("rc_loss", "battery", "position_loss")

    def parse_signals(self, event: ParsedEvent, vehicle_type: int = 0) -> list[Signal]:
        if event.text is None:
            return []
        row = get_text_table(get_vehicle_class(vehicle_type)).find_row(event.text.strip())
        signal = row.signal if row else parse_waypoint_text(event.text)
        return [signal] if signal else super().parse_signals(event, vehicle_type)

    def correct_signal(self, signal: FaultSignal, status: VehicleStatus) -> FaultSignal:
        # A Rover names whichever link it was checking when its timeout expired. The RC bit fails before that.
        sensors = status.sensors
        if signal.name != "rc_loss" or sensors is None or get_vehicle_class(status.vehicle_type) != "rover":
            return signal
        has_current_bits = isinstance(self.read_prearm_bit(sensors, False), bool)
        if has_current_bits and not self.get_failing_bits(sensors) & RC_RECEIVER_BIT:
            return FAULTS["gcs_loss"].signal
        return signal

    def _get_current_mode(self, status: VehicleStatus) -> str:
        return self.get_mode_name(status.vehicle_type, status.custom_mode or 0)
