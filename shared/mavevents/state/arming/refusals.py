"""A refused arming attempt.

- One attempt can cause an acknowledgement, an event and several texts. A repeated message belongs to the next attempt.
- It overrules the verdict until five seconds have passed, the mode changes, a new report arrives, or the vehicle arms.
"""

from dataclasses import dataclass, field

from mavevents.autopilots.signals import ArmingRefused
from mavevents.models.health import Problem
from mavevents.state.durations import ATTEMPT_WINDOW_S

_MAX_MESSAGES = 32


@dataclass(slots=True, kw_only=True)
class ArmingAttempt:
    began_at: float
    expires_at: float
    mode: str | None
    blocking_checks: list[str]  # the messages of the checks that failed when it was refused
    generic_message: str | None = None  # the vehicle's message, if it names no cause
    message_keys: list[str] = field(default_factory=list)  # one for each message that has been received
    reasons: list[str] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)

    def can_include(self, message_key: str, time: float) -> bool:
        is_new = message_key not in self.message_keys and len(self.message_keys) < _MAX_MESSAGES
        return is_new and abs(time - self.began_at) < ATTEMPT_WINDOW_S

    def add_message(self, message_key: str, signal: ArmingRefused) -> None:
        self.message_keys.append(message_key)
        if signal.reason and signal.reason not in self.reasons:
            self.reasons.append(signal.reason)
        if signal.problem:
            self.problems.append(signal.problem)

    def get_reasons(self, blocking_checks: list[str]) -> list[str]:
        """Return the attempt's own reasons, else `blocking_checks`, else a generic one. Never empty."""
        return self.reasons or blocking_checks or [self.generic_message or "The vehicle refused to arm"]
