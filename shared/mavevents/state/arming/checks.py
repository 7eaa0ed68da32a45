"""The failing checks of one boot: its latest report, or the texts of a firmware that sends no reports.

- A report is current until the next one begins, an event is lost, or the link has been down.
- A problem that was present while a mode could arm is not the cause when that mode later cannot.
- No text clears a problem. Each burst of texts is the complete list, and replaces the previous one. The list also ends
  when the pre-arm bit turns healthy, or when it is not repeated in time.
"""

import math
import re
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from mavevents.autopilots.generic import Autopilot
from mavevents.models.health import Problem
from mavevents.models.status import VehicleStatus
from mavevents.state.arming.reasons import affects_armable_mode, get_sorted_messages
from mavevents.state.durations import CHECK_TEXT_LIFETIME_S, MAX_CHECK_LIST_GAP_S
from mavevents.state.parsing.reports import Report, ReportUpdate

MAX_CHECK_TEXTS = 32  # bounds the state under a flood of distinct texts


@lru_cache(maxsize=256)
def mask_numbers(message: str) -> str:
    """Return the part of a problem's message that is constant while its measurement changes."""
    return re.sub(r"\s*[-+]?[0-9][0-9.]*", "#", message)


class ModeReasons(NamedTuple):
    blocking: tuple[str, ...] = ()
    nonblocking: tuple[str, ...] = ()  # these may not block


@dataclass(slots=True, kw_only=True)
class CheckText:
    problem: Problem
    received_at: float
    expires_at: float


@dataclass(slots=True, kw_only=True)
class Checks:
    report: Report | None = None
    is_current: bool = False
    report_deadline: float = -math.inf  # by then a report that has begun is complete
    # By a problem's name and level: the modes that could arm while it was present.
    unblocked_modes: dict[str, set[str]] = field(default_factory=dict)
    texts: list[CheckText] = field(default_factory=list)
    burst_began_at: float = -math.inf
    # The results of `get_mode_reasons` for `report`. Not stored.
    _reasons_by_mode: dict[str, ModeReasons] = field(default_factory=dict, init=False, compare=False, repr=False)

    def on_report_update(self, update: ReportUpdate, now: float) -> None:
        report = update.report
        self.is_current = report is not None
        if report is None:
            self.report_deadline = now + MAX_CHECK_LIST_GAP_S
            return
        self.report_deadline = -math.inf
        self._set_report(report)
        armable_modes = {mode for mode, verdict in report.modes.items() if verdict.can_arm}
        for problem in report.problems:
            self.unblocked_modes.setdefault(_get_key(problem), set()).update(armable_modes.intersection(problem.modes))

    def add_intended_mode(self, status: VehicleStatus, autopilot: Autopilot) -> None:
        """Add the intended mode to the report, if the metadata has no group for it."""
        report = self.report
        custom_mode = status.intended_mode
        if report is None or not report.masks or custom_mode is None or custom_mode in report.mode_names:
            return
        name = autopilot.get_mode_name(status.vehicle_type, custom_mode)
        bit = autopilot.get_report_bit(custom_mode)
        if bit is not None and name not in report.modes:
            self._set_report(report.copy_with_mode(custom_mode, name, bit))

    def get_blocking_messages(self, mode: str | None, autopilot: Autopilot) -> list[str]:
        """Return the messages of the checks that prevent arming in `mode`."""
        if self.report and mode in self.report.modes:
            return [] if self.report.modes[mode].can_arm else list(self.get_mode_reasons(mode, autopilot).blocking)
        return [text.problem.message for text in self.texts]

    def get_mode_reasons(self, mode: str, autopilot: Autopilot) -> ModeReasons:
        """Return the messages of the report's problems that affect `mode`."""
        if self.report is None:
            return ModeReasons()
        if mode not in self._reasons_by_mode:
            self._reasons_by_mode[mode] = self._classify_problems(self.report, mode, autopilot)
        return self._reasons_by_mode[mode]

    def on_text(self, problem: Problem, now: float) -> None:
        last_received_at = max((text.received_at for text in self.texts), default=-math.inf)
        if now - last_received_at > MAX_CHECK_LIST_GAP_S:
            self.burst_began_at = now
        for text in self.texts:
            if text.received_at < self.burst_began_at:
                text.expires_at = min(now + MAX_CHECK_LIST_GAP_S, text.received_at + CHECK_TEXT_LIFETIME_S)
        new_text = CheckText(problem=problem, received_at=now, expires_at=now + CHECK_TEXT_LIFETIME_S)
        index = self._find_text_index(problem.message)
        if index is None:
            self.texts.append(new_text)
            del self.texts[:-MAX_CHECK_TEXTS]
        else:
            self.texts[index] = new_text

    def update_message(self, problem: Problem) -> None:
        """Take the newer measurement from an arming attempt that names a known problem."""
        masked_message = mask_numbers(problem.message)
        matches = [text for text in self.texts if mask_numbers(text.problem.message) == masked_message]
        if len(matches) == 1:
            matches[0].problem = matches[0].problem.model_copy(update={"message": problem.message})

    def expire_texts(self, now: float) -> None:
        if self.texts:
            self.texts = [text for text in self.texts if now < text.expires_at]

    def _set_report(self, report: Report) -> None:
        self.report = report
        self._reasons_by_mode.clear()

    def _find_text_index(self, message: str) -> int | None:
        """Within one burst, two texts that differ in a number are two problems, such as GPS 1 and GPS 2."""
        for index, text in enumerate(self.texts):
            if text.problem.message == message:
                return index
        masked_message = mask_numbers(message)
        for index, text in enumerate(self.texts):
            if text.received_at < self.burst_began_at and mask_numbers(text.problem.message) == masked_message:
                return index
        return None

    def _classify_problems(self, report: Report, mode: str, autopilot: Autopilot) -> ModeReasons:
        blocking: list[Problem] = []
        uncertain: list[Problem] = []
        harmless: list[Problem] = []
        for problem in report.get_mode_problems(mode):
            is_blocking = autopilot.is_blocking_check(problem, mode)
            if is_blocking is False or mode in self.unblocked_modes.get(_get_key(problem), ()):
                harmless.append(problem)
            elif (is_blocking and not report.modes[mode].can_arm) or not affects_armable_mode(problem, report.modes):
                blocking.append(problem)
            else:
                uncertain.append(problem)
        nonblocking = get_sorted_messages(uncertain) + get_sorted_messages(harmless)
        return ModeReasons(tuple(get_sorted_messages(blocking)), tuple(nonblocking))


def _get_key(problem: Problem) -> str:
    return f"{problem.name} {problem.level}"
