"""One drone in the host process: executes a test's call, and waits until Redis matches the vehicle.

- After each call the keys must match the vehicle's state, and `events:changes` must match the keys.
- A call whose effect is not a state, such as a refusal or a text, also waits for its stream entry.
"""

import math
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from mavevents.autopilots import get_autopilot
from mavevents.bus.storage import live_keys, routes, streams
from mavevents.bus.storage.routes import Route
from mavevents.bus.storage.session import Session, parse_payload
from mavevents.mavlink import messages
from mavevents.models.events import ParsedEvent
from mavevents.models.flight import Change, ChangeKind, Flight, Position
from mavevents.models.health import Health
from mavevents.models.levels import DISPLAYED_LEVELS, LEVELS, Level
from mavevents.models.vehicle import GpsFix, Home
from mavevents.state.durations import READING_RECOVERY_S
from mavevents_workers.simulator.motion import Location
from mavevents_workers.simulator.radio import Radio
from mavevents_workers.testing.clock import SkippingClock
from mavevents_workers.testing.process import FleetError

type MismatchFinder = Callable[[], Awaitable[list[str]]]  # describes each difference from the expected state

_INITIAL_UPTIME_S = 60.0
_OFFLINE_DELAY_S = 4.0
_TIMER_MARGIN_S = 1.5
_RTK_FIXES = {"rtk_float", "rtk_fixed"}
# A test's calls follow each other faster than anything in a real flight. Without these delays the workers would merge
# two refusals, fixes, boots or missions, and would take an earlier fault as the cause of a failsafe or an interruption.
_ACTION_DELAYS_S = {
    **dict.fromkeys(("try_arm", "take_off", "set_gps"), 1.1),
    **dict.fromkeys(("failsafe", "refuse_command", "start_mission", "interrupt_mission", "finish_mission"), 2.6),
    "reboot": 3.0,
}
# As if a ground station had requested them. Otherwise ArduPilot's verdict is unknown until the workers request them.
_STREAM_INTERVALS_S = {
    messages.SYS_STATUS: 0.25,
    messages.EXTENDED_SYS_STATE: 1.0,
    messages.GLOBAL_POSITION_INT: 0.5,
    messages.MISSION_CURRENT: 1.0,
    messages.BATTERY_STATUS: 1.0,
    messages.GPS_RAW_INT: 1.0,
}
# Skipping time costs CPU, so a longer climb or descent is accelerated to fit.
_MAX_CLIMB_S = 0.5
_MAX_DESCENT_S = 5.0
_COORDINATE_RANGES = ((-90, 90), (-180, 180), (0, 100_000))  # latitude, longitude, height in metres
_POSITION_TOLERANCE_DEG = 2e-7
_HEIGHT_TOLERANCE_M = 0.1


def _is_near(point: Position | Home | None, location: Location) -> bool:
    """Return whether `point` has the latitude and longitude of `location`."""
    if point is None:
        return False
    return math.dist((point.lat, point.lon), (location.lat, location.lon)) <= _POSITION_TOLERANCE_DEG


def _is_at_location(position: Position | None, location: Location) -> bool:
    if position is None or position.height_m is None:
        return False
    return _is_near(position, location) and abs(position.height_m - location.height) <= _HEIGHT_TOLERANCE_M


class ScriptedDrone:
    """Each action of `fleet.Drone` is the method `_run_<action>`."""

    def __init__(
        self,
        name: str,
        radio: Radio,
        session: Session,
        clock: SkippingClock,
        wait_for_effect: Callable[[str, MismatchFinder], Awaitable[None]],
        is_health_running: Callable[[], bool],
    ) -> None:
        self.name = name
        self.vehicle = radio.vehicle
        self._radio = radio
        self._session = session
        self._clock = clock
        self._wait_for_effect = wait_for_effect
        self._is_health_running = is_health_running
        self._changes: list[Change] = []
        self._cursors: dict[Route, str] = {}
        self._call_description = f"add({name!r})"

    async def power_on(self) -> None:
        self.vehicle.streams |= _STREAM_INTERVALS_S
        self._radio.boot(_INITIAL_UPTIME_S)
        await self._sync_state()

    async def wait_for_health_worker(self) -> None:
        """Wait until a restarted health worker has processed this drone's backlog."""
        self._call_description = "unblind()"
        if self._radio.loss:
            await self._run_lose_link()
        else:
            await self._sync_state()

    async def run_action(self, action: str, *arguments: Any) -> object:
        argument_list = ", ".join(repr(argument) for argument in arguments if argument is not None)
        self._call_description = f"{self.name}.{action}({argument_list})"
        await self._clock.skip_time(_ACTION_DELAYS_S.get(action, 0))
        self.vehicle.on_timer(time.monotonic())
        await self._read_changes()
        return await getattr(self, f"_run_{action}")(*arguments)

    async def _run_fail(self, fault: str) -> None:
        self.vehicle.fail(fault)
        await self._sync_state()

    async def _run_recover(self, fault: str) -> None:
        self.vehicle.recover(fault)
        await self._sync_state()

    async def _run_set_battery(self, percent: int) -> None:
        self.vehicle.set_battery(percent)
        await self._sync_state()

    async def _run_set_gps(self, fix: GpsFix, satellites: int) -> None:
        fixes = {self.vehicle.gps.fix, fix}
        self.vehicle.set_gps(fix, satellites)
        await self._sync_state()
        if self.vehicle.armed and fixes & _RTK_FIXES:  # the problem `rtk` is raised and cleared with a delay
            await self._clock.skip_time(READING_RECOVERY_S + _TIMER_MARGIN_S)
            await self._sync_state()

    async def _run_load_mission(self, item_count: int) -> None:
        self.vehicle.load_mission(item_count)
        await self._sync_state()

    async def _run_refuse_command(self, detail: str) -> None:
        self.vehicle.refuse_command(detail)
        await self._sync_state("command_refused")

    async def _run_set_mode(self, mode: str) -> bool:
        is_accepted = self.vehicle.set_mode(mode)
        await self._sync_state()
        return is_accepted

    async def _run_try_arm(self) -> bool:
        is_armed = self.vehicle.try_arm()
        await self._sync_state(None if is_armed else "arming_refused")
        return is_armed

    async def _run_take_off(self) -> None:
        if not await self._run_try_arm():
            message = f"{self.name} refused to arm"
            refusal = self._find_last_change("arming_refused")
            if refusal and self._is_observable:
                message += f": {'; '.join(refusal.reasons)}"
            raise FleetError(message)
        self.vehicle.take_off()
        await self._finish_motion(_MAX_CLIMB_S)
        await self._sync_state()

    async def _run_move_to(self, *coordinates: float) -> None:
        for value, (minimum, maximum) in zip(coordinates, _COORDINATE_RANGES, strict=True):
            if type(value) not in (int, float) or not minimum <= value <= maximum:
                raise FleetError(
                    f"{self._call_description} needs a latitude and a longitude in degrees, and metres above home: "
                    f"{value!r} is not a number from {minimum} to {maximum}"
                )
        target = Location(*coordinates)
        if target.height > 0 and not self.vehicle.in_air:
            await self._clock.skip_time(_ACTION_DELAYS_S["take_off"])
            await self._run_take_off()
        if self.vehicle.in_air:
            self.vehicle.require_flying("move")
        self.vehicle.motion.jump_to(target)
        await self._sync_state()

    async def _run_start_mission(self) -> None:
        vehicle = self.vehicle
        if not vehicle.in_air:
            await self._run_take_off()
        vehicle.require_flying("start a mission")
        vehicle.start_mission()
        await self._sync_state(items=vehicle.mission.items, mission_state="running")

    async def _run_interrupt_mission(self) -> None:
        self.vehicle.interrupt_mission()
        await self._sync_state(mission_state="interrupted")

    async def _run_finish_mission(self) -> None:
        vehicle = self.vehicle
        vehicle.require_flying("finish a mission")
        await self._run_start_mission()
        while vehicle.is_on_mission:
            vehicle.reach_item()
            await self._sync_state("waypoint" if vehicle.mission.items_left else "mission_finished")

    async def _run_crash(self) -> None:
        self.vehicle.crash()
        await self._finish_motion()
        await self._sync_state("emergency")

    async def _run_land(self) -> None:
        was_flying = self.vehicle.is_flying
        self.vehicle.descend()
        await self._finish_motion()
        self.vehicle.land()
        await self._sync_state("landed" if was_flying else None)

    async def _run_disarm(self) -> None:
        self.vehicle.disarm()
        await self._finish_motion()
        await self._sync_state()

    async def _run_failsafe(self, cause: str, action: str | None) -> None:
        vehicle = self.vehicle
        previous_faults = list(vehicle.faults)
        is_first_failsafe = vehicle.active_failsafe is None
        vehicle.trigger_failsafe(cause, action)
        await self._finish_motion()  # the vehicle falls if the action is to disarm or to terminate
        failsafe = vehicle.active_failsafe
        if not failsafe:  # the action was to disarm
            await self._sync_state()
        elif is_first_failsafe and vehicle.faults != previous_faults:
            await self._sync_state(cause=failsafe[0], action=failsafe[1])
        else:  # PX4 reveals some causes only through a check that has just started to fail
            await self._sync_state(failsafe=True)

    async def _run_end_failsafe(self) -> None:
        self.vehicle.end_failsafe()
        if self.vehicle.mode == "termination":
            await self._sync_state()
        else:
            await self._sync_state(failsafe=False)

    async def _run_text(self, text: str, level: Level) -> None:
        if level not in DISPLAYED_LEVELS or not text:
            choices = ", ".join(name for name in LEVELS if name in DISPLAYED_LEVELS)
            raise FleetError(f"{self._call_description} needs a text, and one of the levels {choices}")

        async def find_mismatches() -> list[str]:
            events = await self._read_new_entries(routes.PARSED_STREAM, ParsedEvent)
            return [] if any(event.text for event in events) else ["events:parsed has no such text"]

        await self._read_new_entries(routes.PARSED_STREAM, ParsedEvent)
        self.vehicle.send_text(level, text)
        self._radio.flush()
        if not self._radio.loss:
            await self._wait_for_effect(self._call_description, find_mismatches)

    async def _run_lose_link(self) -> None:
        async def find_mismatches() -> list[str]:
            await self._read_changes()
            change = self._find_last_change("online", "offline")
            return [] if change and change.kind == "offline" else ["events:changes has no offline"]

        self._radio.loss = 1.0
        if self._is_health_running():
            await self._wait_for_effect(self._call_description, find_mismatches)
        else:
            await self._clock.skip_time(_OFFLINE_DELAY_S)

    async def _run_regain_link(self) -> None:
        self._radio.loss = 0.0
        await self._sync_state()

    async def _run_reboot(self) -> None:
        self._radio.boot()
        await self._sync_state("rebooted")

    @property
    def _is_observable(self) -> bool:
        """Whether the vehicle's state can reach the keys and `events:changes`."""
        return not self._radio.loss and self._is_health_running()

    def _send_state(self) -> None:
        self.vehicle.send_state()
        self._radio.flush()

    async def _finish_motion(self, max_duration_s: float = _MAX_DESCENT_S) -> None:
        vehicle = self.vehicle

        async def find_mismatches() -> list[str]:
            return ["the vehicle is still moving"] if vehicle.motion.is_moving else []

        vehicle.time_scale = max(1.0, vehicle.motion.remaining_time_s / max_duration_s)
        self._send_state()
        await self._wait_for_effect(self._call_description, find_mismatches)
        vehicle.time_scale = 1.0

    async def _sync_state(self, new_kind: ChangeKind | None = None, **flight_fields: object) -> None:
        """Send the vehicle's state, and wait until Redis matches it.

        Also wait for a new change of `new_kind`, and until `flight:` has the values in `flight_fields`.
        """
        first_new_index = len(self._changes)

        async def find_mismatches() -> list[str]:
            reading_mismatches = await self._compare_readings()
            if reading_mismatches or not self._is_health_running():  # the bridge writes `vehicle:`
                return reading_mismatches
            await self._read_changes()
            (health,) = await live_keys.get_health_reports(self._session, [self.name])
            (flight,) = await live_keys.get_flights(self._session, [self.name])
            if health is None or flight is None or flight.stale:
                return [f"flight:{self.name} is missing or stale"]
            mismatches = [
                *self._compare_flight(flight, flight_fields),
                *self._compare_health(health, flight),
                *self._compare_changes(health, flight),
            ]
            if new_kind and all(change.kind != new_kind for change in self._changes[first_new_index:]):
                mismatches.append(f"events:changes has no new {new_kind}")
            return mismatches

        self._send_state()
        if self._radio.loss:
            await self._clock.wait_until_idle()
        else:
            await self._wait_for_effect(self._call_description, find_mismatches)

    async def _compare_readings(self) -> list[str]:
        vehicle = self.vehicle
        (readings,) = await live_keys.get_vehicles(self._session, [self.name])
        if readings is None or readings.stale or readings.firmware is None:
            return [f"vehicle:{self.name} is missing, stale or without a firmware version"]
        mismatches = []
        batteries = [(battery.percent, battery.state) for battery in readings.batteries]
        for field, value, expected in (
            ("batteries", batteries, [(vehicle.battery.percent, vehicle.battery_state)]),
            ("gps", [(receiver.fix, receiver.satellites) for receiver in readings.gps], [vehicle.gps]),
            ("mission_item_count", readings.mission_item_count, vehicle.mission.items),
        ):
            if value != expected:
                mismatches.append(f"vehicle:{self.name} has {field} {value!r}, expected {expected!r}")
        if vehicle.has_fix and not _is_near(readings.home, vehicle.motion.home):
            mismatches.append(f"vehicle:{self.name} has home {readings.home!r}, expected {vehicle.motion.home}")
        return mismatches

    def _compare_flight(self, flight: Flight, extra_fields: dict[str, object]) -> Iterator[str]:
        vehicle = self.vehicle
        mode = get_autopilot(vehicle.AUTOPILOT).get_mode_name(vehicle.TYPE, vehicle.MODE_NUMBERS[vehicle.mode])
        expected = {"armed": vehicle.armed, "mode": mode, "battery_percent": vehicle.battery.percent} | extra_fields
        if vehicle.armed and not flight.emergency:
            expected["in_air"] = vehicle.in_air
        for field, value in expected.items():
            if getattr(flight, field) != value:
                yield f"flight:{self.name} has {field} {getattr(flight, field)!r}, expected {value!r}"
        is_running = flight.mission_state == "running"
        has_left_mission = not vehicle.armed or vehicle.crashed or not vehicle.is_on_mission
        if is_running and has_left_mission and vehicle.mission.items:
            yield f"flight:{self.name} still has a running mission"
        if vehicle.has_fix and not _is_at_location(flight.position, vehicle.motion.location):
            yield f"flight:{self.name} has the position {flight.position!r}, expected {vehicle.motion.location}"

    def _compare_health(self, health: Health, flight: Flight) -> Iterator[str]:
        vehicle = self.vehicle
        would_arm = vehicle.would_arm()
        # After an emergency the verdict is unknown even though the firmware would arm.
        is_withheld = would_arm and flight.emergency is not None and health.can_arm is None
        is_verdict_correct = vehicle.armed or health.can_arm == would_arm or is_withheld
        if vehicle.booting or health.stale or not is_verdict_correct:
            yield f"health:{self.name} has can_arm {health.can_arm} with the reasons {list(health.reasons)}"
        for reason in filter(vehicle.is_stale_reason, health.reasons):
            yield f"health:{self.name} still has the reason {reason!r}"

    def _compare_changes(self, health: Health, flight: Flight) -> Iterator[str]:
        if not flight.armed and health.can_arm is not None:
            expected_kind = "ready" if health.can_arm else "not_ready"
            verdict_change = self._find_last_change("ready", "not_ready")
            if verdict_change is None or verdict_change.kind != expected_kind:
                yield f"events:changes has no {expected_kind}"
        change = self._find_last_change("failsafe", "failsafe_ended")
        emitted_failsafe = (change.cause, change.action) if change and change.kind == "failsafe" else (None, None)
        if emitted_failsafe != (flight.cause, flight.action):
            yield f"events:changes does not match the failsafe in flight:{self.name}"

    def _find_last_change(self, *kinds: ChangeKind) -> Change | None:
        return next((change for change in reversed(self._changes) if change.kind in kinds), None)

    async def _read_changes(self) -> None:
        self._changes += await self._read_new_entries(routes.CHANGES_STREAM, Change)

    async def _read_new_entries[T: (Change, ParsedEvent)](self, stream: Route, model: type[T]) -> list[T]:
        """Return this drone's entries of `stream` since the previous call."""
        key = self._session.build_key(stream)
        payloads: list[T | None] = []
        while True:
            cursor = self._cursors.get(stream, "0-0")
            entries = await streams.read_entries(self._session.connection, key, cursor, block=False)
            if not entries:
                return [payload for payload in payloads if payload and payload.drone_id == self.name]
            self._cursors[stream] = entries[-1].id
            payloads += [parse_payload(model, entry.data, f"entry {entry.id}") for entry in entries]
