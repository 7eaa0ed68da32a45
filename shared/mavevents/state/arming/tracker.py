"""The inputs of one boot's verdict, and the changes `arming_refused`, `ready` and `not_ready`.

- `arming_refused` is pending until the attempt's texts have arrived, or a delayed report if only that can explain it.
- `not_ready` is pending until its cause is known. A verdict of unknown causes no change.
"""

import math
from dataclasses import dataclass, field

from mavevents.autopilots.generic import Autopilot
from mavevents.autopilots.signals import ArmingRefused
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Refusal
from mavevents.models.status import VehicleStatus
from mavevents.state.arming.calibration import CalibrationTracker
from mavevents.state.arming.checks import Checks
from mavevents.state.arming.components import get_optional_flags
from mavevents.state.arming.refusals import ArmingAttempt
from mavevents.state.arming.verdict import Verdict
from mavevents.state.changes import Context, EventTime
from mavevents.state.durations import (
    CHECK_REQUEST_TIMEOUT_S,
    MAX_TEXT_LEAD_S,
    REASON_TIMEOUT_S,
    REFUSAL_LIFETIME_S,
    TEXT_BURST_S,
)
from mavevents.state.parsing.reports import ReportUpdate


@dataclass(slots=True, kw_only=True)
class ArmingTracker:
    checks: Checks = field(default_factory=Checks)
    calibration: CalibrationTracker = field(default_factory=CalibrationTracker)
    attempt: ArmingAttempt | None = None
    last_refusal: Refusal | None = None  # until the vehicle arms
    failing_since: float = math.inf  # when the verdict of the disarmed vehicle turned false
    emitted_ready: bool | None = None  # by the last `ready` or `not_ready` change
    absent_sensor_flags: int | None = None  # the HIGH_LATENCY2 flags that have been set since the first message

    @property
    def deadlines(self) -> list[float]:
        """The times at which an input of the verdict expires."""
        deadlines = [
            self.checks.report_deadline,
            self.calibration.blocks_arming_until,
            self.failing_since + CHECK_REQUEST_TIMEOUT_S,
        ]
        for text in self.checks.texts:
            deadlines += text.expires_at, text.received_at + MAX_TEXT_LEAD_S
        if self.attempt:
            deadlines.append(self.attempt.expires_at)
        return deadlines

    def on_failure_flags(self, status: VehicleStatus, failure_flags: int, autopilot: Autopilot) -> None:
        """A flag that is set from the first message on can be an absent sensor. A later one is a fault."""
        if not autopilot.flags_absent_sensors:
            return
        if self.absent_sensor_flags is None:
            self.absent_sensor_flags = get_optional_flags(status)
        self.absent_sensor_flags &= failure_flags

    def on_report_update(self, update: ReportUpdate, now: float, context: Context) -> None:
        self.checks.on_report_update(update, now)
        if update.report and self.attempt:
            self.attempt.expires_at = min(self.attempt.expires_at, now)
            if time := context.pending.get_time("arming_refused"):
                context.pending.schedule("arming_refused", time, max(now, self.attempt.began_at + TEXT_BURST_S))

    def on_refusal(
        self,
        signal: ArmingRefused,
        event: ParsedEvent | None,
        mode: str | None,
        time: EventTime,
        now: float,
        context: Context,
    ) -> None:
        """`event` is None for a negative acknowledgement of the arming command."""
        message_key = "command" if event is None else event.text or "event"
        if self.attempt is None or not self.attempt.can_include(message_key, time.monotonic):
            self.flush_refusal(context)
            self.attempt = ArmingAttempt(
                began_at=time.monotonic,
                expires_at=time.monotonic + REFUSAL_LIFETIME_S,
                mode=mode,
                blocking_checks=self.checks.get_blocking_messages(mode, context.autopilot),
            )
            context.pending.schedule("arming_refused", time, now + TEXT_BURST_S)
        self.attempt.add_message(message_key, signal)
        if event and event.known and not signal.reason and event.text != "Arm:":
            self.attempt.generic_message = event.message
        if event:
            context.pending.attribute_to_event("arming_refused", event.uid)
        if signal.problem:
            self.checks.update_message(signal.problem)

    def end_attempt(self, now: float, context: Context) -> None:
        if self.attempt:
            self.flush_refusal(context)
            self.attempt.expires_at = min(self.attempt.expires_at, now)

    def emit_due_refusal(self, now: float, context: Context) -> None:
        attempt = self.attempt
        time = context.pending.get_time("arming_refused")
        if attempt is None or time is None or not context.pending.is_due("arming_refused", now):
            return
        report = self.checks.report
        has_reasons = attempt.reasons or self._get_blocking_checks(attempt, context)
        report_deadline = attempt.began_at + REASON_TIMEOUT_S
        can_await_report = report is not None and attempt.mode in report.modes
        if can_await_report and not has_reasons and now < min(report_deadline, attempt.expires_at):
            context.pending.schedule("arming_refused", time, report_deadline)
        else:
            self.flush_refusal(context)

    def flush_refusal(self, context: Context) -> None:
        """Emit the pending `arming_refused` change, with the reasons that are known now."""
        time = context.pending.remove("arming_refused")
        if time is None or self.attempt is None:
            return
        reasons = tuple(self.attempt.get_reasons(self._get_blocking_checks(self.attempt, context)))
        self.last_refusal = Refusal(reasons=reasons, timestamp=time.timestamp)
        context.emitter.emit("arming_refused", "error", f"Arming refused: {reasons[0]}", time, reasons=reasons)

    def on_verdict(self, verdict: Verdict, now: float, *, is_armed: bool) -> None:
        is_failing = verdict.can_arm is False and not is_armed
        self.failing_since = min(self.failing_since, now) if is_failing else math.inf

    def emit_readiness(self, verdict: Verdict, time: EventTime, context: Context) -> None:
        """Emit `ready` or `not_ready` if the verdict of the disarmed vehicle has changed."""
        if verdict.can_arm is None or verdict.can_arm == self.emitted_ready:
            return
        if verdict.can_arm:
            context.emitter.emit("ready", "info", "Ready to arm", time)
            self.emitted_ready = True
            return
        deadline = self.failing_since + REASON_TIMEOUT_S
        awaits_cause = not verdict.causes and verdict.notes and time.monotonic < deadline
        if awaits_cause or "arming_refused" in context.pending:
            context.pending.schedule("not_ready", time, deadline)
            return
        reasons = verdict.reasons
        context.emitter.emit("not_ready", "notice", f"Not ready to arm: {reasons[0]}", time, reasons=reasons)
        self.emitted_ready = False

    def _get_blocking_checks(self, attempt: ArmingAttempt, context: Context) -> list[str]:
        """Fall back on the checks from the time of the attempt, since its cause can have cleared since."""
        return self.checks.get_blocking_messages(attempt.mode, context.autopilot) or attempt.blocking_checks
