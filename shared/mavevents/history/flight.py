"""Builds one flight's record from its changes and positions.

- A flight time is in seconds since arming. A clock time is on the clock of `DroneHistory`.
- A change may be emitted late, such as after an outage. It is recorded at the time when it occurred.
- Every list has a limit, so that a flight of any length has a record of bounded size.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from mavevents.history import track
from mavevents.history.descriptions import describe_flight, describe_interruption
from mavevents.history.labels import capitalize_first, format_change, lowercase_first
from mavevents.history.lanes import LaneEntry, LaneName, evict_most_frequent
from mavevents.history.readings import FlightReadings
from mavevents.history.timing import get_flight_time
from mavevents.models.events import LossNotice
from mavevents.models.flight import Change, Position
from mavevents.models.health import Problem
from mavevents.models.history import Ending, FlightChange, FlightRecord, LostEvents, Span, TrackPoint
from mavevents.models.vehicle import Readings
from mavevents.state.descriptions import format_emergency, format_failsafe
from mavevents.state.durations import HEARTBEAT_DELAY_S, MAX_TEXT_DELAY_S

MAX_LANE_LENGTH = 100  # a flight keeps twice as many changes
_MAX_TEXT_LENGTH = 200
_PREFLIGHT_PROBLEM_WINDOW_S = 1.5  # a problem that clears this soon after arming is not part of the flight
_SIMULTANEITY_WINDOW_S = 0.5
_RESYNC_WINDOW_S = 5.0  # after an outage, the vehicle's state can take this long to become known
_MAX_FALL_DURATION_S = 120.0  # under a parachute
_HEIGHT_NOISE_M = 1.0
_POSITION_NOISE_M = 3.0
_OUTAGE_LABELS: dict[str | None, str] = {"bridge": "Our bridge was away"}  # by the `detail` of `offline`
_IN_AIR_ALARMS: dict[Ending, str] = {
    "disarmed": "Disarmed with no landing",
    "rebooted": "Rebooted in the air",
    "unknown": "The record ends in the air",
}


@dataclass(slots=True, kw_only=True)
class FlightBuilder:
    flight_id: str
    drone_id: str
    boot_id: str
    replay: bool
    armed_at: float
    start_known: bool
    order: int  # among the flights of all drones
    start_clock_time: float
    max_lane_length: int = MAX_LANE_LENGTH
    last_known_time: float = 0.0  # the latest flight time with any data
    ending: Ending | None = None
    outcome: str | None = None
    ended_offline: bool = False  # the disarming was detected only when the link came back
    stored_until: float | None = None  # `last_known_time` when the record was last stored
    mission_finished_at: float | None = None
    mission_outcome: Literal["finished", "interrupted"] | None = None  # of the last run that has ended
    is_mission_selected: bool = False  # the mission mode is active, and no run has ended since it was entered
    home: Position | None = None
    position: Position | None = None
    lanes: dict[LaneName, list[LaneEntry]] = field(default_factory=dict)
    changes: list[FlightChange] = field(default_factory=list)
    points: list[TrackPoint] = field(default_factory=list)
    readings: FlightReadings = field(default_factory=FlightReadings)
    evicted_count: int = 0
    first_entry_id: str | None = None
    last_entry_id: str | None = None

    @property
    def is_offline(self) -> bool:
        return self.ending is None and self._find_open_entry("outages") is not None

    @property
    def has_unstored_changes(self) -> bool:
        """Whether the stored record is missing or outdated. Learning that a lost flight has ended does not count."""
        if self.stored_until is None:
            return True
        if self.ended_offline:
            return self._get_lane("outages")[-1].span.start > self.stored_until
        return self.last_known_time > self.stored_until

    def accepts_late_emergency(self, clock_time: float) -> bool:
        """An emergency can be reported after the disarming or the reboot that it caused."""
        return self.ending in ("disarmed", "rebooted") and self._get_time_since_data(clock_time) <= MAX_TEXT_DELAY_S

    def set_initial_state(self, mode: str | None, mode_label: str | None, problems: Mapping[str, Problem]) -> None:
        """Open spans for the mode and the problems from before the first change."""
        if mode_label is not None:
            self._begin_span("modes", Span(start=0, end=0, label=mode_label, mode=mode))
        for key, problem in problems.items():
            self._begin_problem(key, problem, 0)

    def on_change(self, change: Change, clock_time: float, problem_key: str, entry_id: str | None) -> None:
        """`problem_key` identifies `change.problem` among the drone's active problems."""
        flight_time = self.last_known_time if self.ending else max(0.0, round(clock_time - self.start_clock_time, 3))
        self.last_known_time = max(self.last_known_time, flight_time)
        self.first_entry_id = self.first_entry_id or entry_id
        self.last_entry_id = entry_id
        self._append_change(change, flight_time)
        if change.position:
            self._update_position(change.position, change.timestamp - change.position.timestamp, flight_time)
        match change.kind:
            case "disarmed":
                self._on_disarmed(change, flight_time)
            case "mission_finished" | "mission_interrupted":
                self._on_mission_ended(change, flight_time)
            case "problem_raised" if change.problem:
                self._begin_problem(problem_key, change.problem, flight_time, change.detail)
            case "problem_cleared":
                self._end_span("problems", flight_time, problem_key)
            case _:
                self._update_lanes(change, flight_time)

    def on_position(self, clock_time: float, position: Position | None, height: float | None) -> bool:
        """Return whether the sample changed the flight."""
        flight_time = round(clock_time - self.start_clock_time, 1)
        if self.ending:
            return position is not None and self._follow_fall(flight_time, position)
        if not self._add_point(flight_time, position, height):
            return False
        self.last_known_time = max(self.last_known_time, flight_time)
        self.position = position or self.position
        return True

    def on_readings(self, clock_time: float, readings: Readings, min_cell_voltage: float | None) -> bool:
        """Return whether they changed the flight. The status of the disarming may follow its change."""
        is_final = self.stored_until is not None or self._get_time_since_data(clock_time) > HEARTBEAT_DELAY_S
        if self.ending and is_final:
            return False
        flight_time = max(0.0, round(clock_time - self.start_clock_time, 1))
        if self.ending:
            flight_time = min(flight_time, self.last_known_time)
        return self.readings.add_readings(flight_time, readings, min_cell_voltage)

    def on_log_end(self, timestamp: float) -> None:
        """Extend a flight that has not ended to `timestamp`, the time of its drone's last data in the log."""
        if self.ending is None:
            last_change = self.changes[-1]
            self.last_known_time = max(self.last_known_time, last_change.at + timestamp - last_change.timestamp)

    def on_reboot(self, clock_time: float) -> None:
        """`rebooted` is emitted directly after the `disarmed` that the reboot caused."""
        if self.ending == "disarmed" and self._get_time_since_data(clock_time) < _SIMULTANEITY_WINDOW_S:
            self.ending = "rebooted"

    def build_record(self, now: float | None, losses: Iterable[LossNotice]) -> FlightRecord:
        """`now` is the current clock time, or None if the drone is offline. `losses` may include other flights'."""
        ending = self._get_ending(is_drone_online=now is not None)
        duration_s = self.last_known_time
        if ending == "in_progress" and now is not None:
            duration_s = max(duration_s, now - self.start_clock_time)
        duration_s = round(duration_s, 3)

        def get_spans(lane_name: LaneName) -> tuple[Span, ...]:
            return tuple(entry.clip_span(duration_s) for entry in self._get_lane(lane_name))

        emergencies = get_spans("emergencies")
        modes = get_spans("modes")
        points = [point for point in self.points if point.at <= duration_s + _SIMULTANEITY_WINDOW_S]
        record = FlightRecord(
            flight_id=self.flight_id,
            drone_id=self.drone_id,
            boot_id=self.boot_id,
            replay=self.replay,
            armed_at=self.armed_at,
            start_known=self.start_known,
            duration=duration_s,
            ending=ending,
            alarm=self._describe_alarm(ending),
            emergency=emergencies[-1].detail if emergencies else None,
            outcome=self.outcome,
            ended_in_air=self._is_in_air,
            mission_state=self._get_mission_state(),
            mission_finished_at=self.mission_finished_at,
            home=self.home,
            position=self.position,
            firmware=self.readings.firmware,
            uid=self.readings.uid,
            battery_start_percent=self.readings.get_charge_percent(at_start=True),
            battery_end_percent=self.readings.get_charge_percent(at_start=False),
            min_cell_voltage=self.readings.min_cell_voltage,
            battery=self.readings.build_points(),
            emergencies=emergencies,
            modes=modes,
            in_air=_end_at_impact(get_spans("in_air"), emergencies, points),
            failsafes=get_spans("failsafes"),
            problems=tuple(self._select_problems(modes, duration_s)),
            outages=get_spans("outages"),
            waypoints=get_spans("waypoints"),
            interruptions=get_spans("interruptions"),
            refusals=get_spans("refusals"),
            losses=(),
            track=tuple(track.simplify_track(points)),
            changes=tuple(self.changes),
            left_out=self.evicted_count,
            first_entry=self.first_entry_id,
            last_entry=self.last_entry_id,
        )
        derived_fields = {"losses": tuple(_select_losses(record, losses)), "message": describe_flight(record)}
        return record.model_copy(update=derived_fields)

    @property
    def _is_in_air(self) -> bool:
        return self._find_open_entry("in_air") is not None and self.outcome != "landed"

    def _get_time_since_data(self, clock_time: float) -> float:
        return clock_time - self.start_clock_time - self.last_known_time

    def _get_ending(self, *, is_drone_online: bool) -> Ending:
        if self.ending:
            return self.ending
        if self.is_offline:
            return "link_lost"
        return "in_progress" if is_drone_online else "unknown"

    def _describe_alarm(self, ending: Ending) -> str | None:
        if emergencies := self._get_lane("emergencies"):
            return f"Emergency: {lowercase_first(emergencies[-1].span.label)}"
        outages = self._get_lane("outages")
        loss_label = "Unwatched" if outages and outages[-1].span.detail == "bridge" else "Lost"
        if ending == "link_lost":
            return f"{loss_label} in the air" if self._is_in_air else f"{loss_label} while armed"
        if not self._is_in_air or ending == "in_progress":
            return None
        if self.ended_offline:
            next_state = "after a reboot" if ending == "rebooted" else "disarmed"
            return f"{loss_label} in the air, and next heard {next_state}"
        return _IN_AIR_ALARMS[ending]

    def _get_mission_state(self) -> str | None:
        """Both firmwares can be in the mission mode on the ground, so a run also needs a takeoff or a waypoint."""
        is_under_way = self._is_in_air or bool(self._get_lane("waypoints"))
        if self.is_mission_selected and is_under_way and self.outcome is None:
            return "running"
        return self.mission_outcome

    def _detect_next_run(self, waypoint_time: float) -> None:
        """A further mission can start without a change of mode. The last item may be reported just after a finish."""
        if self.mission_outcome == "finished" and waypoint_time > (self.mission_finished_at or 0) + HEARTBEAT_DELAY_S:
            self.mission_outcome = None
            self.is_mission_selected = True

    def _on_mission_ended(self, change: Change, flight_time: float) -> None:
        self.is_mission_selected = False
        if change.kind == "mission_finished":
            self.mission_outcome = "finished"
            self.mission_finished_at = flight_time
            return
        self.mission_outcome = "interrupted"
        label = describe_interruption(change.detail, change.item)
        span = Span(start=flight_time, end=flight_time, label=label, detail=change.detail, item=change.item)
        self._add_entry("interruptions", LaneEntry(span, open_key=None))

    def _update_lanes(self, change: Change, flight_time: float) -> None:
        def create_span(label: str, **fields: Any) -> Span:
            return Span(
                start=flight_time,
                end=flight_time,
                label=label,
                detail=change.detail,
                position=change.position,
                **fields,
            )

        match change.kind:
            case "mode":
                label = change.mode_label or change.mode or ""
                self._begin_span("modes", Span(start=flight_time, end=flight_time, label=label, mode=change.mode))
                self.is_mission_selected = change.activity == "mission"
            case "takeoff":
                self._begin_span("in_air", Span(start=flight_time, end=flight_time, label="In the air"))
            case "landed":
                self._end_span("in_air", flight_time)
            case "failsafe":
                label = capitalize_first(format_failsafe(change.cause, change.action, change.detail))
                self._begin_span("failsafes", create_span(label, cause=change.cause, action=change.action))
            case "failsafe_ended":
                self._end_span("failsafes", flight_time, end_detail=change.detail)
            case "emergency":
                label = capitalize_first(format_emergency(change.detail or ""))
                self._add_entry("emergencies", LaneEntry(create_span(label), open_key=None))
                self.stored_until = None
            case "emergency_ended":
                self._end_emergency(flight_time)
            case "waypoint":
                span = create_span(f"Item {change.item}", item=change.item)
                self._add_entry("waypoints", LaneEntry(span, open_key=None))
                self._detect_next_run(flight_time)
            case "command_refused":
                self._add_entry("refusals", LaneEntry(create_span(change.message[:_MAX_TEXT_LENGTH]), open_key=None))
            case "offline":
                self._begin_span("outages", create_span(_OUTAGE_LABELS.get(change.detail, "Link down")))
            case "online":
                self._end_span("outages", flight_time)

    def _end_emergency(self, flight_time: float) -> None:
        """An emergency is recorded as an instant, and gets a duration only if it ends within the flight."""
        if emergencies := self._get_lane("emergencies"):
            emergencies[-1].end_span(flight_time)

    def _on_disarmed(self, change: Change, flight_time: float) -> None:
        outages = self._get_lane("outages")
        follows_outage = bool(outages) and flight_time - outages[-1].span.end <= _RESYNC_WINDOW_S
        self.ended_offline = follows_outage and not change.event_uid
        self.ending = "disarmed"
        self.outcome = change.detail or self._infer_outcome()
        self.last_known_time = flight_time

    def _infer_outcome(self) -> str:
        """For a `disarmed` change that an earlier release stored, which has no `detail`."""
        if self._find_open_entry("in_air"):
            return "other"
        return "landed" if self._get_lane("in_air") else "idle"

    def _append_change(self, change: Change, flight_time: float) -> None:
        flight_change = FlightChange(
            at=flight_time,
            timestamp=change.timestamp,
            kind=change.kind,
            level=change.level,
            message=format_change(change)[:_MAX_TEXT_LENGTH],
            event_uid=change.event_uid,
        )
        self.changes.append(flight_change)
        if len(self.changes) > 2 * self.max_lane_length:
            frequent_kind, _ = Counter(entry.kind for entry in self.changes).most_common(1)[0]
            if evict_most_frequent(self.changes, lambda entry: entry.message if entry.kind == frequent_kind else None):
                self.evicted_count += 1

    def _update_position(self, position: Position, age_s: float, flight_time: float) -> None:
        extends_track = False
        if abs(age_s) <= track.MAX_POSITION_AGE_S:
            # This fails for a change that is emitted late, and is older than the last track point.
            extends_track = self._add_point(round(max(0.0, flight_time - max(0.0, age_s)), 1), position, None)
        if extends_track or not self.position or position.timestamp >= self.position.timestamp:
            self.position = position

    def _follow_fall(self, flight_time: float, position: Position) -> bool:
        """After an emergency, keep updating `self.position` past the disarming. Return whether it was updated.

        Sensor noise is ignored, because the record is stored only after its position has stopped changing.
        """
        is_within_fall = self.stored_until is None and flight_time - self.last_known_time <= _MAX_FALL_DURATION_S
        if not self._get_lane("emergencies") or not is_within_fall:
            return False
        if self.position and not _exceeds_noise(self.position, position):
            return False
        self.position = position
        return True

    def _add_point(self, flight_time: float, position: Position | None, height: float | None) -> bool:
        """Return False for a sample that is empty, from before the arming, or not newer than the last point."""
        if position and height is None:
            height = position.height_m
        is_in_order = flight_time > self.points[-1].at if self.points else flight_time >= 0
        if not is_in_order or (position is None and height is None):
            return False
        if self.home is None and self.start_known and flight_time <= track.MAX_POSITION_AGE_S:
            self.home = position
        self.points.append(track.create_track_point(flight_time, position, height))
        if len(self.points) > track.MAX_POINT_COUNT * 3 // 2:
            self.points = track.simplify_track(self.points)
        return True

    def _select_problems(self, modes: tuple[Span, ...], duration_s: float) -> Iterator[Span]:
        """Omit problems from before the flight, and those that affect only modes that were not flown meanwhile."""
        for entry in self._get_lane("problems"):
            span = entry.clip_span(duration_s)
            is_preflight = span.start == 0 and entry.open_key is None and span.end < _PREFLIGHT_PROBLEM_WINDOW_S
            flown_modes = {mode.mode for mode in modes if mode.start <= span.end and span.start <= mode.end}
            affects_only_other_modes = entry.modes and flown_modes and flown_modes.isdisjoint(entry.modes)
            if not is_preflight and not affects_only_other_modes:
                yield span

    def _begin_problem(self, key: str, problem: Problem, flight_time: float, detail: str | None = None) -> None:
        if problem.level == "debug":  # a disabled check
            return
        label = problem.message[:_MAX_TEXT_LENGTH]
        span = Span(start=flight_time, end=flight_time, label=label, level=problem.level, detail=detail)
        self._begin_span("problems", span, key, problem.modes)

    def _begin_span(self, lane_name: LaneName, span: Span, key: str = "", modes: tuple[str, ...] = ()) -> None:
        """Open `span`, and end the open span with the same `key`. A span never starts before its predecessor."""
        if previous := self._find_open_entry(lane_name, key):
            if previous.span.start > span.start:
                span = span.model_copy(update={"start": previous.span.start, "end": previous.span.start})
            previous.end_span(span.start)
        self._add_entry(lane_name, LaneEntry(span, key, modes))

    def _end_span(self, lane_name: LaneName, flight_time: float, key: str = "", end_detail: str | None = None) -> None:
        if entry := self._find_open_entry(lane_name, key):
            entry.end_span(flight_time, end_detail)

    def _add_entry(self, lane_name: LaneName, new_entry: LaneEntry) -> None:
        lane = self.lanes.setdefault(lane_name, [])
        lane.append(new_entry)
        if len(lane) <= self.max_lane_length:
            return
        if evict_most_frequent(lane, lambda entry: entry.span.label if entry.open_key is None else None):
            self.evicted_count += 1

    def _find_open_entry(self, lane_name: LaneName, key: str = "") -> LaneEntry | None:
        return next((entry for entry in reversed(self._get_lane(lane_name)) if entry.open_key == key), None)

    def _get_lane(self, lane_name: LaneName) -> list[LaneEntry]:
        return self.lanes.get(lane_name, [])


def _end_at_impact(
    in_air: tuple[Span, ...], emergencies: tuple[Span, ...], points: list[TrackPoint]
) -> tuple[Span, ...]:
    """Shorten the last span if it includes a fall. With its motors stopped, an autopilot detects no landing."""
    if not in_air or not emergencies:
        return in_air
    span = in_air[-1]
    emergency = emergencies[-1]
    has_recovered_in_air = emergency.start < emergency.end < span.end
    if has_recovered_in_air or not span.start <= emergency.start < span.end:
        return in_air
    impact_time = track.find_impact_time(points, emergency.start, span.end)
    return (*in_air[:-1], span.model_copy(update={"end": impact_time}))


def _exceeds_noise(previous: Position, current: Position) -> bool:
    east_m, north_m = track.get_offset_m((previous.lat, previous.lon), current.lat, current.lon)
    descent_m = 0.0
    if previous.height_m is not None and current.height_m is not None:
        descent_m = previous.height_m - current.height_m
    return descent_m >= _HEIGHT_NOISE_M or math.hypot(east_m, north_m, descent_m) >= _POSITION_NOISE_M


def _select_losses(record: FlightRecord, notices: Iterable[LossNotice]) -> Iterator[LostEvents]:
    for notice in notices:
        flight_time = get_flight_time(record, notice.timestamp)
        if flight_time is not None:
            yield LostEvents(start=round(flight_time, 3), count=notice.count, reason=notice.reason)
