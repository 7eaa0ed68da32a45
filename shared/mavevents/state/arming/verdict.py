"""Computes whether an arming command would succeed now. An unknown verdict is preferred to a wrong one.

The verdict rests on one source:
- the latest report, if it is complete and current, and no event of the autopilot is missing; or
- the pre-arm bit, if no report is available, once it is newer than the last mode change, disarm and reboot.

These can overrule it with false, and never with true: the heartbeat's state, the pre-arm bit, the mode, a refused
attempt, a calibration, and a failing check that the bit does not show yet. Contradictory messages and an emergency
turn true into unknown.
"""

from dataclasses import dataclass, field
from typing import Literal

from mavevents.autopilots.generic import Autopilot
from mavevents.autopilots.sensors import are_sensor_bits_meaningless
from mavevents.models.health import ComponentHealth, Health, ModeVerdict, Problem
from mavevents.models.levels import LEVEL_RANKS
from mavevents.models.link import MetadataState
from mavevents.models.status import VehicleStatus
from mavevents.state.arming import components
from mavevents.state.arming.checks import Checks, mask_numbers
from mavevents.state.arming.reasons import NO_CAUSE_REASON, format_unarmable_mode, get_sorted_messages
from mavevents.state.arming.refusals import ArmingAttempt
from mavevents.state.durations import CHECK_REQUEST_TIMEOUT_S, MAX_TEXT_LEAD_S
from mavevents.state.mode_labels import build_mode_labels

LINK_DOWN_REASON = "The link to the vehicle is down"
NO_BRIDGE_REASON = "No bridge reports on this vehicle"
_CALIBRATING_REASON = "The vehicle is calibrating"
# Shared instances, by `can_run`.
_CANNOT_ARM = {can_run: ModeVerdict(can_arm=False, can_run=can_run) for can_run in (True, False, None)}
_MAY_ARM = {can_run: ModeVerdict(can_arm=None, can_run=can_run) for can_run in (True, False, None)}
_UNKNOWN = _MAY_ARM[None]

type VerdictSource = Literal["report", "sys_status"]


@dataclass(slots=True)
class VerdictInputs:
    status: VehicleStatus | None
    autopilot: Autopilot
    metadata: MetadataState | None
    checks: Checks
    attempt: ArmingAttempt | None  # while it overrules the verdict
    is_calibrating: bool
    failing_since: float  # when the verdict turned false
    failure_flags: int  # of HIGH_LATENCY2, without the sensors that are not installed
    launch_hazard: str | None  # why the vehicle must not launch although its firmware would arm
    has_bridge: bool
    now: float


@dataclass(slots=True)
class Verdict:
    source: VerdictSource | None = None
    mode: str | None = None
    can_arm: bool | None = None
    can_run: bool | None = None
    stale: bool = False
    # The reasons, in the order in which they are listed.
    causes: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # these name no cause
    nonblocking: list[str] = field(default_factory=list)  # problems that may not block
    modes: dict[str, ModeVerdict] = field(default_factory=dict)
    problems: list[Problem] = field(default_factory=list)
    is_contradicted: bool = False  # the report passes, and the heartbeat or the pre-arm bit does not

    @property
    def reasons(self) -> tuple[str, ...]:
        if self.can_arm:
            return ()
        return tuple(dict.fromkeys([*self.causes, *self.notes, *self.nonblocking])) or (NO_CAUSE_REASON,)


def compute_verdict(inputs: VerdictInputs) -> Verdict:
    status = inputs.status
    verdict = Verdict(_select_source(inputs), _get_intended_mode(inputs))
    _collect_problems(verdict, inputs)
    link_reason = _find_link_reason(status, has_bridge=inputs.has_bridge)
    if status is None or link_reason:
        verdict.stale = True
        verdict.notes = [link_reason or NO_BRIDGE_REASON]
        if status and status.online:
            verdict.nonblocking = get_sorted_messages(components.build_flag_problems(inputs.failure_flags))
        return verdict
    if verdict.source == "sys_status":
        _apply_prearm_bit(verdict, inputs, status)
    else:
        _apply_report(verdict, inputs, status)
    _apply_overrides(verdict, inputs, status)
    if status.disputed:
        _withhold_ready_modes(verdict)
        if verdict.can_arm:
            verdict.can_arm = None
            verdict.notes = ["The vehicle's latest messages contradict each other"]
    if inputs.launch_hazard:
        _apply_launch_hazard(verdict, inputs.launch_hazard)
    return verdict


def build_health(drone_id: str, verdict: Verdict, inputs: VerdictInputs, in_flight_problems: list[Problem]) -> Health:
    """Return the payload with `updated_at` zero. `in_flight_problems` are those that no check shows."""
    status = inputs.status
    report = inputs.checks.report if verdict.source == "report" else None
    is_armed_known = status is not None and status.online and not status.shared_id
    return Health(
        drone_id=drone_id,
        can_arm=verdict.can_arm,
        can_run=verdict.can_run,
        stale=verdict.stale,
        armed=status.armed if status and is_armed_known else None,
        mode=verdict.mode,
        modes=verdict.modes,
        components=report.components if report else _build_components(inputs),
        problems=(*verdict.problems, *in_flight_problems),
        reasons=verdict.reasons,
        source=None if verdict.source == "report" and report is None else verdict.source,
        never_arms=inputs.autopilot.get_unarmable_modes(status.vehicle_type) if status else (),
        mode_labels=build_mode_labels(status, inputs.autopilot, inputs.checks.report) if status else {},
        component_labels=report.component_labels if report else {},
        updated_at=0,
    )


def mark_health_stale(health: Health, reason: str) -> Health:
    """Return `health` with every verdict unknown, for a state machine that may have missed inputs."""
    unknown = {"can_arm": None, "can_run": None, "armed": None, "modes": dict.fromkeys(health.modes, _UNKNOWN)}
    return health.model_copy(update=unknown | {"stale": True, "reasons": (reason,)})


def expects_report(inputs: VerdictInputs) -> bool:
    """Return whether the vehicle's problems come from reports. An onboard log can have metadata and no events."""
    status = inputs.status
    metadata = inputs.metadata
    if inputs.checks.report or status is None:
        return True
    if status.onboard or status.mavlink1 or not inputs.autopilot.sends_events:
        return False
    return metadata is None or metadata.state == "fetching" or metadata.health_reports


def _build_components(inputs: VerdictInputs) -> dict[str, ComponentHealth]:
    status = inputs.status
    if status and status.failure_flags is not None:
        return components.build_flag_components(inputs.failure_flags)
    if status and status.sensors:
        return components.build_sensor_components(status.sensors, inputs.autopilot)
    return {}


def _select_source(inputs: VerdictInputs) -> VerdictSource | None:
    status = inputs.status
    if status is None or inputs.checks.is_current:
        return "report"
    if status.failure_flags is not None:
        return None
    return "report" if not status.mavlink1 and _can_get_report(inputs, status) else "sys_status"


def _can_get_report(inputs: VerdictInputs, status: VehicleStatus) -> bool:
    metadata = inputs.metadata
    if inputs.checks.report or (metadata and metadata.health_reports):
        # Without a request, the next report can be hours away.
        is_arriving = inputs.now < inputs.checks.report_deadline
        return is_arriving or not status.listen_only or status.sensors is None
    awaits_metadata = metadata is None or metadata.state == "fetching"
    return awaits_metadata and (inputs.autopilot.sends_events or status.autopilot is None)


def _get_intended_mode(inputs: VerdictInputs) -> str | None:
    status = inputs.status
    if status is None or status.intended_mode is None:
        return None
    report = inputs.checks.report
    reported_name = report.mode_names.get(status.intended_mode) if report else None
    return reported_name or inputs.autopilot.get_mode_name(status.vehicle_type, status.intended_mode)


def _collect_problems(verdict: Verdict, inputs: VerdictInputs) -> None:
    report = inputs.checks.report
    if verdict.source == "report" and report:
        verdict.problems = list(report.problems)
        verdict.modes = dict.fromkeys(report.modes, _UNKNOWN)
    elif inputs.status:
        verdict.problems = _get_text_problems(inputs, inputs.status)
        if inputs.failure_flags:
            verdict.problems += components.build_flag_problems(inputs.failure_flags)


def _get_text_problems(inputs: VerdictInputs, status: VehicleStatus) -> list[Problem]:
    texts = inputs.checks.texts
    if status.sensors and inputs.autopilot.read_prearm_bit(status.sensors, False) is True:
        can_precede_bit = inputs.autopilot.lists_checks and not status.armed
        texts = [text for text in texts if can_precede_bit and inputs.now < text.received_at + MAX_TEXT_LEAD_S]
    problems = [text.problem for text in texts]
    if inputs.attempt:
        known_messages = {mask_numbers(problem.message) for problem in problems}
        problems += [
            problem for problem in inputs.attempt.problems if mask_numbers(problem.message) not in known_messages
        ]
    return problems


def _find_link_reason(status: VehicleStatus | None, *, has_bridge: bool) -> str | None:
    """Return why the link supports no verdict at all, if it does not."""
    if status is None or not has_bridge:
        return NO_BRIDGE_REASON
    if not status.online:
        return LINK_DOWN_REASON
    if status.shared_id:
        return f"Two vehicles use the system id {status.system_id}. Give each its own."
    if status.failure_flags is not None:
        return "A high-latency link does not tell whether the vehicle can arm"
    return "Waiting for the vehicle's heartbeat" if status.armed is None else None


def _add_no_answer_hint(reason: str, inputs: VerdictInputs, status: VehicleStatus) -> str:
    if status.answering is False:
        return f"{reason}, but it does not answer us. {inputs.autopilot.no_answer_hint}"
    return reason


def _apply_report(verdict: Verdict, inputs: VerdictInputs, status: VehicleStatus) -> None:
    checks = inputs.checks
    if checks.report is None or not checks.is_current or status.lost_after:
        has_metadata = inputs.metadata is not None and inputs.metadata.state == "ready"
        reason = "Waiting for a health report" if has_metadata else "Waiting for the vehicle's metadata"
        verdict.stale = True
        verdict.notes = [_add_no_answer_hint(reason, inputs, status)]
        return
    if status.sync != "in_sync":
        verdict.stale = True
        verdict.notes = ["Checking for missed events"]
        return
    verdict.modes = dict(checks.report.modes)
    if verdict.mode not in verdict.modes:
        verdict.notes = [f"The vehicle's report does not cover the mode {verdict.mode}"]
        return
    verdict.can_arm = verdict.modes[verdict.mode].can_arm
    verdict.can_run = verdict.modes[verdict.mode].can_run
    _set_report_reasons(verdict, inputs)
    if not verdict.can_arm and not verdict.causes and verdict.nonblocking:
        verdict.notes = [NO_CAUSE_REASON]


def _set_report_reasons(verdict: Verdict, inputs: VerdictInputs) -> None:
    reasons = inputs.checks.get_mode_reasons(verdict.mode or "", inputs.autopilot)
    verdict.causes = list(reasons.blocking)
    verdict.nonblocking = list(reasons.nonblocking)


def _apply_prearm_bit(verdict: Verdict, inputs: VerdictInputs, status: VehicleStatus) -> None:
    # ArduPilot sends the failures of disabled checks at the level debug.
    enabled = (problem for problem in verdict.problems if LEVEL_RANKS[problem.level] < LEVEL_RANKS["debug"])
    verdict.causes = get_sorted_messages(enabled)
    if status.sensors is None:
        verdict.stale = True
        verdict.notes = [_add_no_answer_hint("Waiting for the vehicle's SYS_STATUS", inputs, status)]
        verdict.nonblocking = _get_metadata_reasons(inputs, status)
        return
    prearm_result = inputs.autopilot.read_prearm_bit(status.sensors, bool(status.armed))
    if isinstance(prearm_result, str):
        verdict.notes = [prearm_result]
    elif not status.sensors_settled:
        verdict.notes = ["Waiting for the vehicle to run its checks again"]
    elif prearm_result:
        verdict.can_arm = not (verdict.causes and inputs.autopilot.lists_checks)
    else:
        verdict.can_arm = False
        if not verdict.causes:
            verdict.notes = _get_metadata_reasons(inputs, status) or [_explain_missing_cause(inputs, status)]


def _get_metadata_reasons(inputs: VerdictInputs, status: VehicleStatus) -> list[str]:
    metadata = inputs.metadata
    if metadata and metadata.state == "failed" and not status.mavlink1:
        return [f"The vehicle's events cannot be read without its metadata: {metadata.error}"]
    return []


def _explain_missing_cause(inputs: VerdictInputs, status: VehicleStatus) -> str:
    if status.listen_only:
        return "The vehicle cannot arm, and has not said why yet"
    awaits_answer = inputs.autopilot.lists_checks and inputs.now < inputs.failing_since + CHECK_REQUEST_TIMEOUT_S
    if status.answering is False or awaits_answer:
        return _add_no_answer_hint("The vehicle cannot arm. We are asking it why", inputs, status)
    return NO_CAUSE_REASON


def _apply_overrides(verdict: Verdict, inputs: VerdictInputs, status: VehicleStatus) -> None:
    """Turn the verdict false for whatever contradicts its source."""
    source_result = verdict.can_arm
    unarmable_modes = inputs.autopilot.get_unarmable_modes(status.vehicle_type)
    blocking_state = _find_blocking_state(inputs, status)
    causes = [blocking_state] if blocking_state else []
    if verdict.mode in unarmable_modes:
        causes.append(format_unarmable_mode(verdict.mode))
    causes += _apply_arming_option(verdict, inputs, status)
    if inputs.attempt:
        causes += inputs.attempt.get_reasons([] if source_result else verdict.causes)
    contradiction = _find_contradiction(verdict, inputs.autopilot, status)
    if causes or contradiction:
        _set_overruled(verdict, inputs, source_result, causes, contradiction)
    # A report that is wrong for one mode is outdated for all.
    if source_result and verdict.can_arm is False and verdict.mode not in unarmable_modes:
        _withhold_ready_modes(verdict)
    if not verdict.stale:
        _block_modes(verdict, tuple(verdict.modes) if blocking_state else unarmable_modes)


def _find_blocking_state(inputs: VerdictInputs, status: VehicleStatus) -> str | None:
    if status.armed:
        return None
    return inputs.autopilot.get_blocking_state(status) or (_CALIBRATING_REASON if inputs.is_calibrating else None)


def _apply_arming_option(verdict: Verdict, inputs: VerdictInputs, status: VehicleStatus) -> list[str]:
    """Return the cause if a parameter forbids arming in this mode. Withhold a true verdict while it is unread."""
    option = inputs.autopilot.get_arming_option(status)
    if option is None:
        return []
    value = status.parameters.get(option.parameter)
    if value is not None:
        is_allowed = int(value) >> option.bit & 1
        return (
            []
            if is_allowed
            else [f"The vehicle arms in {verdict.mode} only with bit {option.bit} of {option.parameter}"]
        )
    if verdict.can_arm:
        reason = f"Whether it arms in {verdict.mode} depends on {option.parameter}, which we have not read"
        verdict.can_arm = None
        verdict.notes = [_add_no_answer_hint(reason, inputs, status)]
    return []


def _find_contradiction(verdict: Verdict, autopilot: Autopilot, status: VehicleStatus) -> str | None:
    """Return the reason for a message that shows failing checks without naming one."""
    if not status.armed and autopilot.is_heartbeat_not_ready(status):
        return "The vehicle's heartbeat says that it is not ready to arm"
    sensors = status.sensors
    if verdict.source != "report" or sensors is None or are_sensor_bits_meaningless(sensors):
        return None
    return "The vehicle's pre-arm checks fail" if autopilot.read_prearm_bit(sensors, False) is False else None


def _set_overruled(
    verdict: Verdict, inputs: VerdictInputs, source_result: bool | None, causes: list[str], contradiction: str | None
) -> None:
    if source_result:
        verdict.nonblocking = verdict.causes + verdict.nonblocking
        verdict.causes = []
    elif verdict.stale and inputs.now < inputs.checks.report_deadline:
        _set_report_reasons(verdict, inputs)  # those of the previous report, until the next is complete
    verdict.causes = causes + verdict.causes
    if verdict.causes:
        verdict.notes = []
    elif source_result is not False and contradiction:
        verdict.notes.insert(0, contradiction)
    verdict.can_arm = False
    verdict.stale = False
    verdict.is_contradicted = bool(source_result) and not causes


def _block_modes(verdict: Verdict, blocked_modes: tuple[str, ...]) -> None:
    """Mark `blocked_modes` as unable to arm, and the intended mode too if the verdict is false."""
    if verdict.can_arm is False and verdict.mode:
        blocked_modes += (verdict.mode,)
    for name in blocked_modes:
        if name in verdict.modes:
            verdict.modes[name] = _CANNOT_ARM[verdict.modes[name].can_run]


def _withhold_ready_modes(verdict: Verdict) -> None:
    verdict.modes = {name: _MAY_ARM[mode.can_run] if mode.can_arm else mode for name, mode in verdict.modes.items()}


def _apply_launch_hazard(verdict: Verdict, reason: str) -> None:
    _withhold_ready_modes(verdict)
    if verdict.can_arm is False:
        verdict.nonblocking.append(reason)
    else:
        verdict.can_arm = None
        verdict.causes.insert(0, reason)
