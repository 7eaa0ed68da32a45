"""PX4's implementation of `Autopilot`.

Its heartbeat is CRITICAL during a failsafe, and an event announces each more severe action. That event names only
three causes: the radio control, the ground station and the battery. Any other cause is among the failing checks.
"""

from collections.abc import Iterable, Sequence
from copy import replace

from mavevents.autopilots.generic import Autopilot
from mavevents.autopilots.px4 import faults, modes
from mavevents.autopilots.px4.events import INFEASIBLE_MISSION, parse_event
from mavevents.autopilots.px4.modes import MODE_ROWS, PX4_MODES
from mavevents.autopilots.px4.texts import parse_text
from mavevents.autopilots.sensors import PREARM_BIT
from mavevents.autopilots.signals import Armed, EmergencySignal, FaultSignal, InAir, MissionRejected, Notice, Signal
from mavevents.models.base import PX4
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Action, Activity, Fault
from mavevents.models.health import Problem
from mavevents.models.link import SensorBits
from mavevents.models.status import STANDBY, VehicleStatus


class Px4(Autopilot):
    kind = PX4
    namespace = "px4"
    sends_events = True
    first_sequence = 65526
    prearm_bit_delay_s = 0.2
    reaches_land_item = True
    repeats_reached_item = True
    flags_unusable_mission = True
    splits_custom_mode = True
    reports_altitude_without_home = True
    reports_unused_battery_ports = True
    has_px4_battery_faults = True
    has_binary_git_hash = True
    completes_other_modes = True
    failsafe_stops_mission = True
    external_mode_slots = tuple(number for name, number in PX4_MODES.items() if name.startswith("external"))
    mavlink1_hint = "Set MAV_PROTO_VER to 2."

    def get_mode_name(self, vehicle_type: int, custom_mode: int) -> str:
        row = MODE_ROWS.get(custom_mode)
        return row.name if row else super().get_mode_name(vehicle_type, custom_mode)

    def get_mode_label(self, name: str) -> str:
        return modes.MODE_LABELS.get(name) or super().get_mode_label(name.replace("external", "external_"))

    def expand_high_latency_mode(self, short_mode: int) -> int:
        return short_mode << 16

    def get_activity(self, vehicle_type: int, custom_mode: int) -> Activity:
        row = MODE_ROWS.get(custom_mode)
        return row.activity if row else "other"

    def get_mode_action(self, vehicle_type: int, custom_mode: int) -> Action:
        if custom_mode == PX4_MODES["termination"]:
            return "terminate"
        return super().get_mode_action(vehicle_type, custom_mode)

    def get_report_bit(self, custom_mode: int) -> int | None:
        row = MODE_ROWS.get(custom_mode)
        return row.nav_state if row and row.name in modes.UNGROUPED_MODES else None

    def is_blocking_check(self, problem: Problem, mode: str) -> bool | None:
        is_builtin_mode = mode in PX4_MODES and "external" not in mode
        if problem.name == "check_modes_manual_control" and is_builtin_mode:
            return mode in modes.STICK_MODES
        return None

    def get_unarmable_modes(self, vehicle_type: int) -> tuple[str, ...]:
        return modes.UNARMABLE_MODES

    def is_heartbeat_not_ready(self, status: VehicleStatus) -> bool:
        return status.system_status not in (None, STANDBY)

    def read_prearm_bit(self, sensors: SensorBits, armed: bool) -> bool | str:
        return bool(sensors.health & PREARM_BIT)  # PX4 sets only the health bit

    def is_critical(self, status: VehicleStatus) -> bool | None:
        is_terminated_by_failsafe = status.custom_mode == PX4_MODES["termination"] and self.is_mode_imposed(status)
        return is_terminated_by_failsafe or super().is_critical(status)

    def get_problem_fault(self, problem: Problem) -> Fault | None:
        return faults.find_check_fault(problem.name) or super().get_problem_fault(problem)

    def get_report_signals(self, problems: Iterable[Problem]) -> list[FaultSignal]:
        signals = []
        for problem in problems:
            if fault := faults.find_failsafe_fault(problem.name):
                signals.append(FaultSignal(f"{problem.name} {problem.level}", fault, modes=problem.modes))
        return signals

    def can_select_mode(self, status: VehicleStatus, signal: FaultSignal) -> bool:
        action = self._get_current_action(status)
        return action != "other" and not (action == "manual" and signal.is_fault)

    def is_next_step(self, status: VehicleStatus, previous_mode: str | None) -> bool:
        return bool(self.is_critical(status)) and self.is_critical_a_failsafe(status)

    def is_critical_a_failsafe(self, status: VehicleStatus) -> bool:
        # Up to v1.14 a warning also makes the heartbeat CRITICAL. No failsafe continues a mission or manual flight.
        return self.is_mode_imposed(status) or self._get_current_action(status) not in ("manual", "other")

    def get_candidate_causes(
        self, action: Action, interrupted_modes: set[str], *, is_announced: bool
    ) -> Sequence[Fault]:
        needs_position = not interrupted_modes or not interrupted_modes <= modes.MODES_WITHOUT_POSITION
        causes = [fault for fault in faults.UNNAMED_CAUSES if needs_position or fault != "position_loss"]
        if action in ("terminate", "disarm"):
            causes.insert(0, "attitude")  # PX4 only warns of it, unless it is set to end the flight
        if action in ("descend", "manual") and needs_position:
            causes.insert(0, "position_loss")
        # An event omits even a cause that it can name if the configured action is impossible and another is taken.
        if is_announced and action in ("hold", "return"):
            return causes
        return [*causes, *faults.NAMED_CAUSES]

    def parse_signals(self, event: ParsedEvent, vehicle_type: int = 0) -> list[Signal]:
        signal = parse_event(event) if event.text is None else parse_text(event, event.text)
        if signal is None:
            return []
        if isinstance(signal, FaultSignal):
            return _expand_fault(signal, event)
        if signal is INFEASIBLE_MISSION:
            return [signal, MissionRejected()]
        signals: list[Signal] = _expand_disarm(event) if signal == Armed(False) else [signal]
        if self.can_fly(vehicle_type):
            return signals
        # A rover reports a take-off when it begins to drive.
        return [signal for signal in signals if not isinstance(signal, InAir)]


def _expand_fault(signal: FaultSignal, event: ParsedEvent) -> list[Signal]:
    """Add the interrupted mode, which is the first argument of a failsafe event, and the emergency of a termination."""
    signals: list[Signal] = [signal]
    interrupted = MODE_ROWS.get(int(event.arguments[0].value or 0)) if event.arguments else None
    if interrupted and not signal.is_fault:
        is_requested_termination = interrupted.name == "termination"  # announced like a failsafe
        signals = [Notice() if is_requested_termination else replace(signal, modes=(interrupted.name,))]
    if signal.action == "terminate":
        signals.append(EmergencySignal("termination"))
    return signals


def _expand_disarm(event: ParsedEvent) -> list[Signal]:
    """Add the landing or the kill switch that a disarm event gives as its reason."""
    reasons = {argument.entry for argument in event.arguments}
    if reasons & {"landing", "auto_disarm_land"} or "landing" in (event.text or ""):
        return [InAir(False), Armed(False)]
    if "kill_switch" in reasons:
        return [EmergencySignal("kill"), Armed(False)]
    return [Armed(False)]
