"""The interface of an autopilot. Its default methods use only what MAVLink specifies, for an unknown firmware."""

from collections.abc import Iterable, Sequence
from copy import replace
from functools import lru_cache
from typing import ClassVar, NamedTuple

from mavevents.autopilots.sensors import FAILURE_FLAGS, PREARM_BIT, SENSOR_FAULTS, are_sensor_bits_meaningless
from mavevents.autopilots.signals import ArmingRefused, CheckFailed, FaultSignal, Signal
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Action, Activity, Emergency, Fault
from mavevents.models.health import Problem
from mavevents.models.levels import LEVEL_RANKS
from mavevents.models.link import SensorBits
from mavevents.models.status import BOOT, CALIBRATING, CRITICAL, EMERGENCY, POWEROFF, TERMINATION, VehicleStatus

# Failsafe actions that end the flight. A pilot has no reason to select one after the autopilot has taken over.
RECOVERY_ACTIONS: tuple[Action, ...] = ("return", "land", "descend", "terminate")
_ACTION_BY_ACTIVITY: dict[Activity, Action] = {"manual": "manual", "hold": "hold", "return": "return", "land": "land"}
_ACRONYMS = ("RTL", "QRTL", "FBWA", "FBWB", "ADSB")
_NON_FLYING_TYPES = (5, 10, 11, 12)  # MAV_TYPE: antenna tracker, rover, boat, submarine
_BLOCKING_STATE_REASONS = {
    BOOT: "The vehicle is booting",
    CALIBRATING: "The vehicle is calibrating",
    POWEROFF: "The vehicle is powering off",
    TERMINATION: "The vehicle is terminated, locked down, or its kill switch is on",
}
_FAULT_BY_PROBLEM_NAME = {flag.problem_name: flag.fault for flag in FAILURE_FLAGS}


class ArmingOption(NamedTuple):
    """The bit of a parameter that must be set for the current mode to arm."""

    parameter: str
    bit: int


class Autopilot:
    kind: ClassVar[int | None] = None  # MAV_AUTOPILOT
    namespace: ClassVar[str | None] = None  # of its events
    sends_events: ClassVar[bool] = False  # if True, its metadata is fetched before the first event
    first_sequence: ClassVar[int | None] = None  # of the events of a boot
    timesync_is_uptime: ClassVar[bool] = False
    streams_by_default: ClassVar[bool] = True  # the landed state, position and mission item need no request
    prearm_bit_delay_s: ClassVar[float] = 1.2  # from a mode change until the pre-arm bit applies to the new mode
    lists_checks: ClassVar[bool] = False  # on request it sends one text for each blocking check
    flags_absent_sensors: ClassVar[bool] = False  # HIGH_LATENCY2 flags a sensor that is not installed as failed
    disarms_on_touchdown: ClassVar[bool] = False  # before its landed state can report the landing
    disarms_before_text: ClassVar[bool] = False  # a failsafe on the ground disarms first and sends its text after
    termination_can_land: ClassVar[bool] = False  # a "termination" can be configured to be a normal landing
    first_item: ClassVar[int] = 0  # the number of a mission's first item
    reaches_land_item: ClassVar[bool] = False  # it reports a final Land item as reached
    reaches_command_items: ClassVar[bool] = False  # it reports DO_ items as reached, in place of the waypoint before
    completes_other_modes: ClassVar[bool] = False  # MISSION_CURRENT is also "complete" after a take-off or a landing
    failsafe_stops_mission: ClassVar[bool] = False  # no failsafe lets the mission continue
    failsafe_outlasts_fault: ClassVar[bool] = True  # a failsafe can continue after its fault has cleared
    repeats_reached_item: ClassVar[bool] = False  # it sends MISSION_ITEM_REACHED several times
    flags_unusable_mission: ClassVar[bool] = False  # MISSION_CURRENT has the state "none" for an infeasible mission
    tolerates_invalid_sequence: ClassVar[bool] = False  # an upload continues after MISSION_ACK with INVALID_SEQUENCE
    splits_custom_mode: ClassVar[bool] = False  # DO_SET_MODE has the main mode and the sub mode as two parameters
    reports_altitude_without_home: ClassVar[bool] = False  # as the height in GLOBAL_POSITION_INT
    high_latency_has_base_mode: ClassVar[bool] = False  # in `custom0` of HIGH_LATENCY2
    reports_unused_battery_ports: ClassVar[bool] = False  # as batteries without a voltage
    has_px4_battery_faults: ClassVar[bool] = False  # the fault bits above 7 differ from the standard
    has_binary_git_hash: ClassVar[bool] = False  # in AUTOPILOT_VERSION; otherwise it is text
    ignored_sensor_bits: ClassVar[int] = 0  # bits of `SENSOR_FAULTS` that indicate no fault on this firmware
    parameters: ClassVar[tuple[str, ...]] = ()  # all that `get_arming_option` can return
    # The `custom_mode` of each slot for an external mode. AVAILABLE_MODES has their names.
    external_mode_slots: ClassVar[tuple[int, ...]] = ()
    no_answer_hint: ClassVar[str] = "The link may be one-way, or a router may drop our requests."
    mavlink1_hint: ClassVar[str] = ""

    # Modes

    def get_mode_name(self, vehicle_type: int, custom_mode: int) -> str:
        return f"mode_{custom_mode}"

    def get_mode_label(self, name: str) -> str:
        """Return the display name of a mode, for a vehicle that provides none."""
        return " ".join(part if part in _ACRONYMS else part.capitalize() for part in name.split("_"))

    def expand_high_latency_mode(self, short_mode: int) -> int:
        """Return the `custom_mode` for the 16-bit mode of HIGH_LATENCY2."""
        return short_mode

    def get_activity(self, vehicle_type: int, custom_mode: int) -> Activity:
        return "other"

    def get_mode_action(self, vehicle_type: int, custom_mode: int) -> Action:
        """Return the failsafe action that this mode performs."""
        return _ACTION_BY_ACTIVITY.get(self.get_activity(vehicle_type, custom_mode), "other")

    # Arming

    def get_report_bit(self, custom_mode: int) -> int | None:
        """Return the mode's bit in a report's masks, for a mode that the metadata omits."""
        return None

    def is_blocking_check(self, problem: Problem, mode: str) -> bool | None:
        """Return whether a check that the report lists for all modes blocks `mode`, or None if that is unknown."""
        return None

    def add_remedy(self, problem: Problem) -> Problem:
        """Return the failing check of a `PreArm:` or `Arm:` text with its `description` and `parameters`, if known."""
        return problem

    def get_unarmable_modes(self, vehicle_type: int) -> tuple[str, ...]:
        return ()

    def get_arming_option(self, status: VehicleStatus) -> ArmingOption | None:
        return None

    def is_booting(self, vehicle_type: int, armed: bool, system_status: int) -> bool:
        return system_status == BOOT

    def get_blocking_state(self, status: VehicleStatus) -> str | None:
        """Return the reason why the status of a disarmed vehicle prevents arming in every mode, if it does."""
        if status.system_status is None:
            return None
        if self.is_booting(status.vehicle_type, False, status.system_status):
            return _BLOCKING_STATE_REASONS[BOOT]
        return _BLOCKING_STATE_REASONS.get(status.system_status)

    def is_heartbeat_not_ready(self, status: VehicleStatus) -> bool:
        """Return whether the heartbeat of a disarmed vehicle shows that the current mode's checks fail."""
        return False

    def read_prearm_bit(self, sensors: SensorBits, armed: bool) -> bool | str:
        """Return whether the pre-arm checks pass, or the reason why `sensors` does not show that."""
        if are_sensor_bits_meaningless(sensors) or not sensors.enabled & PREARM_BIT:
            return "The vehicle's arming checks are switched off or not reported"
        if armed:
            return "The vehicle is armed, and does not report its pre-arm checks meanwhile"
        return bool(sensors.health & PREARM_BIT)

    # Flight

    def can_fly(self, vehicle_type: int) -> bool:
        return vehicle_type not in _NON_FLYING_TYPES

    def is_in_air(self, status: VehicleStatus) -> bool | None:
        """Return whether the heartbeat of an armed vehicle shows it in the air, or None if it does not show that."""
        return None

    def is_critical(self, status: VehicleStatus) -> bool | None:
        """Return whether the heartbeat shows a failsafe or a fault that can cause one, or None if unknown."""
        if status.system_status in (None, TERMINATION):
            return None
        return status.system_status in (CRITICAL, EMERGENCY)

    def get_heartbeat_emergency(self, status: VehicleStatus) -> Emergency | None:
        """Return the emergency that the heartbeat shows. A kill switch also shows as `termination`."""
        return "termination" if status.system_status == TERMINATION else None

    def reports_cause_after_disarm(self, vehicle_type: int) -> bool:
        """Return whether a crash or a failsafe can be reported after the landing and the disarm that it caused."""
        return False

    def has_unreliable_air_state(self, vehicle_type: int) -> bool:
        """Return whether the vehicle can report being in the air again while it is stationary after a landing."""
        return False

    def changes_mode_for_return_item(self, vehicle_type: int) -> bool:
        """Return whether a mission's Return item selects the return mode, without a report of the finish."""
        return False

    # Faults

    def get_failing_bits(self, sensors: SensorBits) -> int:
        return 0 if are_sensor_bits_meaningless(sensors) else sensors.enabled & ~sensors.health

    def get_problem_fault(self, problem: Problem) -> Fault | None:
        """Return the `detail` of a failing check."""
        return _FAULT_BY_PROBLEM_NAME.get(problem.name)

    def get_fault_signal(self, fault: Fault) -> FaultSignal:
        """Return the condition for a fault that a sensor bit or an onboard log shows."""
        return FaultSignal(fault, fault, level="critical" if fault == "motor" else "warning")

    def get_sensor_signals(self, sensors: SensorBits) -> Sequence[FaultSignal]:
        return _build_sensor_signals(self, self.get_failing_bits(sensors) & ~self.ignored_sensor_bits)

    def get_mode_signals(self, status: VehicleStatus) -> list[FaultSignal]:
        """Return the conditions that the current mode implies, such as a mode that exists for one fault only."""
        return []

    def get_report_signals(self, problems: Iterable[Problem]) -> list[FaultSignal]:
        """Return the conditions for the failing checks that can cause a failsafe."""
        return []

    # Failsafes

    def can_select_mode(self, status: VehicleStatus, signal: FaultSignal) -> bool:
        """Return whether a failsafe for `signal` can select the current mode."""
        return not signal.is_fault and self._get_current_action(status) != "other"

    def is_next_step(self, status: VehicleStatus, previous_mode: str | None) -> bool:
        """Return whether an active failsafe can change from `previous_mode` to the current mode by itself."""
        return self._get_current_action(status) in RECOVERY_ACTIONS

    def is_critical_a_failsafe(self, status: VehicleStatus) -> bool:
        """Return whether an unexplained CRITICAL heartbeat is a failsafe even without a mode change."""
        return True

    def is_mode_imposed(self, status: VehicleStatus) -> bool:
        """Return whether the vehicle reports that its current mode differs from the requested one."""
        return status.intended_mode not in (None, status.custom_mode)

    def get_candidate_causes(
        self, action: Action, interrupted_modes: set[str], *, is_announced: bool
    ) -> Sequence[Fault]:
        """Return the faults that can cause a failsafe that names no cause, most likely first."""
        return "geofence", "position_loss", "motor", "battery", "rc_loss"

    # Events and texts

    def parse_signals(self, event: ParsedEvent, vehicle_type: int = 0) -> list[Signal]:
        """Return the meaning of an event or a text of the autopilot; empty if no table lists it."""
        text = event.text or ""
        if text.startswith("PreArm:"):
            problem = self._parse_check(event, "prearm")
            return [CheckFailed(problem)] if problem else []
        if text.startswith("Arm:") and event.level != "debug":  # a disabled check fails at the level debug
            problem = self._parse_check(event, "arm")
            return [ArmingRefused(problem.message if problem else None, problem)]
        return []

    def correct_signal(self, signal: FaultSignal, status: VehicleStatus) -> FaultSignal:
        """Return `signal`, or its replacement if the firmware's text is known to name the wrong fault."""
        return signal

    def is_warning(self, event: ParsedEvent) -> bool:
        """Return whether the firmware sent `event` to the operator at the level warning or above."""
        is_from_firmware = event.text is not None or event.namespace == self.namespace
        return is_from_firmware and event.display and LEVEL_RANKS[event.level] <= LEVEL_RANKS["warning"]

    def _parse_check(self, event: ParsedEvent, name: str) -> Problem | None:
        problem = parse_problem(event, name)
        return self.add_remedy(problem) if problem else None

    def _get_current_action(self, status: VehicleStatus) -> Action:
        return self.get_mode_action(status.vehicle_type, status.custom_mode or 0)


def parse_problem(event: ParsedEvent, name: str) -> Problem | None:
    """Return the problem after the colon of a text such as `PreArm: ...`, or None if that part is empty."""
    message = event.message.partition(":")[2].strip()
    return Problem(name=name, message=message, level=event.level) if message else None


@lru_cache(maxsize=256)
def _build_sensor_signals(autopilot: Autopilot, failing_bits: int) -> tuple[FaultSignal, ...]:
    rows = (row for bit, row in SENSOR_FAULTS.items() if failing_bits & bit)
    return tuple(replace(autopilot.get_fault_signal(row.fault), message=row.message) for row in rows)
