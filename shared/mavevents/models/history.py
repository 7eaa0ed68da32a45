"""Flight records and arming-blocker statistics, which are derived from the changes."""

from typing import Literal

from pydantic import Field

from mavevents.models.base import Payload
from mavevents.models.flight import Action, Cause, Position
from mavevents.models.levels import Level
from mavevents.models.vehicle import Firmware

# The user docs promise that `Ending` gains no values.
Ending = Literal["disarmed", "rebooted", "in_progress", "link_lost", "unknown"]


class Span(Payload):
    """An interval of a flight, in seconds since arming. For an instant, `end` equals `start`."""

    start: float
    end: float
    label: str = Field(description="Display text.")
    level: Level | None = Field(None, description="The level of a problem.")
    mode: str | None = None
    cause: Cause | None = None
    action: Action | None = None
    detail: str | None = Field(None, description="The `detail` of the change that began it.")
    ended: str | None = Field(
        None, description="The `detail` of a failsafe's `failsafe_ended`. Null if another followed, or no end was seen."
    )
    item: int | None = Field(None, description="The mission item of a waypoint or an interruption.")
    position: Position | None = Field(None, description="The position of a failsafe, an emergency or a waypoint.")


class LostEvents(Payload):
    start: float
    count: int
    reason: str = Field(description="As in the loss notice.")


class TrackPoint(Payload):
    at: float = Field(description="Seconds since arming.")
    lat: float | None = Field(None, description="Degrees. Null where only the height is known.")
    lon: float | None = None
    height_m: float | None = Field(None, description="Metres above home.")


class BatteryPoint(Payload):
    at: float = Field(description="Seconds since arming.")
    id: int = Field(description="The battery's id.")
    percent: int | None = None
    voltage: float | None = Field(None, description="Volts, of the whole pack.")


class FlightChange(Payload):
    """The main fields of a change, with its time in the flight."""

    at: float = Field(description="Seconds since arming.")
    timestamp: float
    kind: str
    level: Level
    message: str
    event_uid: str | None = None


class FlightSummary(Payload):
    """One flight, from arming to disarming, and how it ended."""

    flight_id: str
    drone_id: str
    boot_id: str
    replay: bool = Field(description="True for a replayed log, false for a live vehicle.")
    armed_at: float
    start_known: bool = Field(description="False if the arming was not received, so the flight began earlier.")
    duration: float = Field(description="Seconds.")
    ending: Ending = Field(description="What closed the record. It does not indicate whether the flight was normal.")
    alarm: str | None = Field(
        None, description="Display text for an emergency, a lost link or an end in the air. Otherwise null."
    )
    emergency: str | None = Field(None, description="The `detail` of its last `emergency` change.")
    outcome: str | None = Field(None, description="The `detail` of its `disarmed` change. Null without one.")
    ended_in_air: bool = Field(False, description="It was in the air at its last data, or when it disarmed.")
    message: str = Field("", description="One sentence: the alarm or the ending, the failsafes and the mission.")
    failsafes: tuple[Span, ...] = ()
    mission_state: str | None = Field(
        None, description="Of its last mission run: `running`, `finished` or `interrupted`. Null without one."
    )
    mission_finished_at: float | None = Field(None, description="Seconds since arming.")
    home: Position | None = Field(None, description="The position at arming.")
    position: Position | None = Field(None, description="The last known position.")
    firmware: Firmware | None = None
    uid: str | None = Field(None, description="The hardware id, in hex.")
    battery_start_percent: int | None = Field(None, description="The first known charge, of the lowest battery.")
    battery_end_percent: int | None = Field(None, description="The last known charge, of the lowest battery.")
    min_cell_voltage: float | None = Field(None, description="Volts. Null without cell readings.")


class FlightRecord(FlightSummary):
    """A flight's summary, with its spans, track and changes."""

    emergencies: tuple[Span, ...] = ()
    modes: tuple[Span, ...]
    in_air: tuple[Span, ...]
    problems: tuple[Span, ...] = Field(description="The problems that affected a flown mode.")
    outages: tuple[Span, ...]
    waypoints: tuple[Span, ...] = ()
    interruptions: tuple[Span, ...] = Field((), description="One instant for each `mission_interrupted` change.")
    refusals: tuple[Span, ...] = Field((), description="One instant for each `command_refused` change.")
    losses: tuple[LostEvents, ...]
    track: tuple[TrackPoint, ...] = Field((), description="Simplified. Interpolate linearly between the points.")
    battery: tuple[BatteryPoint, ...] = Field((), description="A thinned curve for each battery, in order of `id`.")
    changes: tuple[FlightChange, ...] = ()
    left_out: int = Field(0, description="The number of spans and changes evicted, the most frequent first.")
    first_entry: str | None = Field(None, description="The id of its first change in `events:changes`.")
    last_entry: str | None = Field(None, description="The id of its last change there.")


class ReviewedFlight(FlightSummary):
    """A flight's summary from one or more logs."""

    files: tuple[str, ...] = Field(description="Every log that contains it. The other fields are from the first.")
    concerns: tuple[str, ...] = Field(description="What a pilot must look at. Empty for a normal flight.")


class Blocker(Payload):
    """One reason for which drones could not arm."""

    reason: str
    seconds: float
    refusals: int
    drones: dict[str, float] = Field(description="The seconds of each drone, in descending order.")


class BlockedDrone(Payload):
    drone_id: str
    seconds: float = Field(description="Time with several concurrent reasons counts once.")
    refusals: int
    reason: str = Field(description="The reason with the longest total time.")


class FleetHistory(Payload):
    flights: tuple[FlightRecord, ...] = Field(description="Newest first.")
    total: int = Field(description="The number of flights, including those not listed.")
    blockers: tuple[Blocker, ...]
    blocked_drones: tuple[BlockedDrone, ...]
