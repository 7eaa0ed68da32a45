"""Emits `command_refused`, once for each refusal, however many messages report it.

- An acknowledgement names the command, and an event or a text names the reason. A link can show either or both, in
  either order, so the change is pending until both can have arrived.
- A reason that arrives after the change was emitted, from a slow link or a re-request, is dropped.
- The firmware sends some of these messages without any command. Those need further evidence of one.
"""

import math
from dataclasses import dataclass, field

from mavevents.autopilots.commands import (
    COMMAND_LABELS,
    MODE_CHANGING_COMMANDS,
    describe_result,
    get_command_type,
)
from mavevents.autopilots.signals import CommandRefused
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import CommandType
from mavevents.models.status import RefusedCommand
from mavevents.state.changes import Context, EventTime
from mavevents.state.durations import (
    ATTEMPT_WINDOW_S,
    CORRELATION_WINDOW_S,
    HEARTBEAT_DELAY_S,
    TEXT_BURST_S,
    are_correlated,
)
from mavevents.state.flight.conditions import ConditionSet

_MAX_REASONS = 8
_MAX_UNEXPLAINED = 8


@dataclass(slots=True, kw_only=True)
class CommandRefusal:
    type: CommandType
    began_at: float
    command: int | None = None
    result: str | None = None  # the meaning of the acknowledgement; None until there is one
    reasons: list[str] = field(default_factory=list)
    explained_at: float | None = None  # when its first event or text was sent
    is_from_text: bool = False
    needs_upload: bool = False  # as in `CommandRefused`


@dataclass(slots=True, kw_only=True)
class CommandTracker:
    current: CommandRefusal | None = None  # of the pending change
    unexplained: list[CommandRefusal] = field(default_factory=list)  # the latest that were emitted without a reason
    mission_changed_at: float = -math.inf  # when the number of mission items last changed

    def on_acknowledgement(
        self, refused: RefusedCommand, conditions: ConditionSet, time: EventTime, context: Context
    ) -> None:
        refusal = self.current
        command_type = get_command_type(refused.command)
        if refusal is None or refusal.result or not _can_explain(refusal.type, command_type, refused.command):
            refusal = self._begin_refusal(command_type, conditions, time, context)
        refusal.type = command_type
        refusal.command = refused.command
        refusal.result = describe_result(refused)
        self._shorten_wait(refusal, time.monotonic, context)

    def on_reason(
        self, signal: CommandRefused, event: ParsedEvent, conditions: ConditionSet, time: EventTime, context: Context
    ) -> None:
        # PX4 appends the failing checks, which are the cause, as further lines.
        headline, *causes = event.message.splitlines() or [""]
        reasons = [*filter(None, causes), headline] if event.known else []
        is_text = event.text is not None
        refusal = self.current
        if refusal is None or not _can_include(refusal, signal, reasons, time.monotonic, is_text=is_text):
            if self._is_late_reason(signal, time.monotonic, is_text=is_text):
                return
            refusal = self._begin_refusal(signal.type, conditions, time, context)
            refusal.is_from_text = is_text
            refusal.needs_upload = signal.needs_upload
        refusal.reasons = list(dict.fromkeys(refusal.reasons + reasons))[:_MAX_REASONS]
        if refusal.explained_at is None:
            refusal.explained_at = time.monotonic
            context.pending.attribute_to_event("command_refused", event.uid)
        self._shorten_wait(refusal, time.monotonic, context)

    def flush_refusal(self, conditions: ConditionSet, context: Context) -> None:
        """Emit the pending change, with the reasons that are known now."""
        time = context.pending.remove("command_refused")
        refusal = self.current
        self.current = None
        if time is None or refusal is None or not self._is_commanded(refusal, conditions):
            return
        if refusal.explained_at is None:
            self.unexplained = [*self.unexplained, refusal][-_MAX_UNEXPLAINED:]
        reasons = tuple(refusal.reasons) or (refusal.result or "The vehicle reported no readable reason",)
        label = COMMAND_LABELS[refusal.type]
        if refusal.type == "other" and refusal.command is not None:
            label = f"{label} {refusal.command}"
        message = f"{label} refused: {reasons[0]}"
        context.emitter.emit(
            "command_refused", "warning", message, time, reasons=reasons, command=refusal.command, detail=refusal.type
        )

    def _begin_refusal(
        self, command_type: CommandType, conditions: ConditionSet, time: EventTime, context: Context
    ) -> CommandRefusal:
        self.flush_refusal(conditions, context)
        self.current = CommandRefusal(type=command_type, began_at=time.monotonic)
        context.pending.schedule("command_refused", time, time.monotonic + ATTEMPT_WINDOW_S)
        return self.current

    def _shorten_wait(self, refusal: CommandRefusal, now: float, context: Context) -> None:
        """With an acknowledgement and a reason, only further texts of the same burst can follow."""
        time = context.pending.get_time("command_refused")
        if time and refusal.result and refusal.explained_at is not None:
            context.pending.schedule("command_refused", time, max(now, refusal.explained_at + TEXT_BURST_S))

    def _is_late_reason(self, signal: CommandRefused, sent_at: float, *, is_text: bool) -> bool:
        """A text has no time of its own, so only its type can link it to an earlier acknowledgement."""
        for refusal in self.unexplained:
            delay_s = sent_at - refusal.began_at
            if is_text and signal.type == refusal.type and 0 <= delay_s <= CORRELATION_WINDOW_S:
                return True
            if abs(delay_s) <= TEXT_BURST_S and _can_explain(signal.type, refusal.type, refusal.command):
                return True
        return False

    def _is_commanded(self, refusal: CommandRefusal, conditions: ConditionSet) -> bool:
        if refusal.result:
            return True
        if refusal.needs_upload:
            return are_correlated(self.mission_changed_at, refusal.began_at)
        # A failsafe that cannot enter its preferred mode sends the same text as a refused mode change.
        has_failsafe = any(
            (condition.takeover or condition.signal.response != "none")
            and abs(condition.time.monotonic - refusal.began_at) <= HEARTBEAT_DELAY_S
            for condition in conditions
        )
        return not (has_failsafe and refusal.is_from_text and refusal.type == "mode")


def _can_explain(reason_type: CommandType, command_type: CommandType, command: int | None) -> bool:
    """Return whether an event or a text of `reason_type` can be the reason why `command` was refused."""
    return reason_type == command_type or (reason_type == "mode" and command in MODE_CHANGING_COMMANDS)


def _can_include(
    refusal: CommandRefusal, signal: CommandRefused, reasons: list[str], sent_at: float, *, is_text: bool
) -> bool:
    """Return whether an event or a text belongs to the pending `refusal`. A repeated one belongs to the next."""
    if not _can_explain(signal.type, refusal.type, refusal.command):
        return False
    if refusal.explained_at is None:
        return is_text or abs(sent_at - refusal.began_at) <= TEXT_BURST_S
    is_repeated = bool(reasons) and reasons[-1] in refusal.reasons
    return abs(sent_at - refusal.explained_at) <= TEXT_BURST_S and not is_repeated
