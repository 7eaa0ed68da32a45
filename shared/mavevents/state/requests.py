"""Decides what to request from a vehicle, and when. Requests are rare, since every client receives the answers.

- A stream is requested only after a timeout, because the request replaces the rate that another client has set.
- A report fills half of PX4's event buffer, so it is not requested while missed events are being fetched.
- While a request goes unanswered, the retry delay doubles.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from mavevents.autopilots.generic import Autopilot
from mavevents.models.internal import VehicleRequest
from mavevents.models.status import VehicleStatus
from mavevents.state.arming.verdict import Verdict, VerdictInputs
from mavevents.state.durations import (
    INITIAL_RETRY_DELAY_S,
    MAX_RETRY_DELAY_S,
    REFRESH_INTERVAL_S,
    REPORT_TIMEOUT_S,
    STREAM_TIMEOUT_S,
    SYS_STATUS_TIMEOUT_S,
)
from mavevents.state.mode_labels import get_used_external_modes

_MAX_NAME_REQUESTS = 3  # each is answered with a message for every mode, and a slot may have no name


class _Need(NamedTuple):
    delay_s: float = 0  # how long it must have been needed before the first request
    is_refresh: bool = False  # there is an answer, which only needs to be kept current


type _Needs = dict[VehicleRequest, _Need]


@dataclass
class _Backoff:
    needed_since: float | None = None
    requested_at: float = -math.inf
    retry_delay_s: float = INITIAL_RETRY_DELAY_S
    is_unanswered: bool = False

    def reset_delay(self) -> None:
        self.retry_delay_s = INITIAL_RETRY_DELAY_S
        self.is_unanswered = False

    def update_need(self, need: _Need | None, now: float) -> None:
        if need is None:
            self.needed_since = None
        elif self.needed_since is None:
            self.needed_since = now
        if need is None or need.is_refresh:
            self.reset_delay()

    def is_due(self, need: _Need, now: float) -> bool:
        interval_s = REFRESH_INTERVAL_S if need.is_refresh else self.retry_delay_s
        if self.needed_since is None:
            return False
        return now >= max(self.needed_since + need.delay_s, self.requested_at + interval_s)

    def record_request(self, need: _Need, now: float) -> None:
        if self.is_unanswered:
            self.retry_delay_s = min(2 * self.retry_delay_s, MAX_RETRY_DELAY_S)
        self.requested_at = now
        self.is_unanswered = not need.is_refresh


class RequestScheduler:
    def __init__(self) -> None:
        self._backoffs: dict[VehicleRequest, _Backoff] = {}
        self._name_request_counts = Counter[int]()  # by `custom_mode`

    def take_due_requests(self, verdict: Verdict, inputs: VerdictInputs) -> list[VehicleRequest]:
        """Return the requests to send now, and record them as sent."""
        status = inputs.status
        needs: _Needs = {}
        unnamed_modes = []
        if status and _accepts_requests(status):
            needs = _find_needs(verdict, inputs, status)
            unnamed_modes = self._find_unnamed_modes(inputs, status)
        if unnamed_modes:
            needs["modes"] = _Need()
        due_requests = []
        for kind in dict.fromkeys([*self._backoffs, *needs]):
            backoff = self._backoffs.setdefault(kind, _Backoff())
            need = needs.get(kind)
            backoff.update_need(need, inputs.now)
            if need is not None and backoff.is_due(need, inputs.now):
                backoff.record_request(need, inputs.now)
                due_requests.append(kind)
        if "modes" in due_requests:
            self._name_request_counts.update(unnamed_modes)
        return due_requests

    def _find_unnamed_modes(self, inputs: VerdictInputs, status: VehicleStatus) -> list[int]:
        unnamed_modes = (
            get_used_external_modes(status, inputs.autopilot, inputs.checks.report) - status.own_modes.keys()
        )
        return [mode for mode in unnamed_modes if self._name_request_counts[mode] < _MAX_NAME_REQUESTS]


def _accepts_requests(status: VehicleStatus) -> bool:
    has_heartbeat = status.armed is not None and status.failure_flags is None
    return status.online and has_heartbeat and not status.listen_only and not status.shared_id


def _find_needs(verdict: Verdict, inputs: VerdictInputs, status: VehicleStatus) -> _Needs:
    if verdict.source == "sys_status":
        needs = _find_prearm_needs(inputs, status)
    else:
        needs = _find_report_needs(verdict, inputs, status)
    if not inputs.autopilot.streams_by_default:
        needs |= _find_stream_needs(inputs.autopilot, status)
    option = inputs.autopilot.get_arming_option(status)
    if option and not status.armed:
        needs["parameters"] = _Need(is_refresh=option.parameter in status.parameters)
    return needs


def _find_prearm_needs(inputs: VerdictInputs, status: VehicleStatus) -> _Needs:
    autopilot = inputs.autopilot
    if status.sensors is None:
        return {"status": _Need(SYS_STATUS_TIMEOUT_S)}
    is_failing = autopilot.read_prearm_bit(status.sensors, bool(status.armed)) is False
    if not is_failing or not autopilot.lists_checks or autopilot.get_blocking_state(status):
        return {}
    return {"report": _Need(REFRESH_INTERVAL_S, is_refresh=True) if inputs.checks.texts else _Need()}


def _find_report_needs(verdict: Verdict, inputs: VerdictInputs, status: VehicleStatus) -> _Needs:
    checks = inputs.checks
    if inputs.metadata is None or inputs.metadata.state != "ready" or status.sync == "catching_up":
        return {}
    if verdict.is_contradicted:
        return {"report": _Need(REPORT_TIMEOUT_S)}
    if checks.is_current and not status.lost_after:
        return {}
    is_arriving = inputs.now < checks.report_deadline
    return {"report": _Need(math.inf if is_arriving else 0)}


def _find_stream_needs(autopilot: Autopilot, status: VehicleStatus) -> _Needs:
    needs: _Needs = {}
    if status.landed_state is None and autopilot.can_fly(status.vehicle_type):
        needs["landed_state"] = _Need(STREAM_TIMEOUT_S)
    if status.height is None:
        needs["position"] = _Need(STREAM_TIMEOUT_S)
    if status.item is None and autopilot.get_activity(status.vehicle_type, status.custom_mode or 0) == "mission":
        needs["mission"] = _Need(STREAM_TIMEOUT_S)
    return needs
