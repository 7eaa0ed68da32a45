"""A vehicle's status, which travels through the internal streams in order with its events.

These payloads are not public, but they are stored, so their field names must not change.
"""

from typing import Literal

from pydantic import Field

from mavevents.models.base import Byte, DroneId, Payload
from mavevents.models.flight import Emergency, Fault, Position
from mavevents.models.link import MetadataState, SensorBits
from mavevents.models.vehicle import Readings

# MAV_STATE
UNINIT = 0
BOOT = 1
CALIBRATING = 2
STANDBY = 3
ACTIVE = 4
CRITICAL = 5
EMERGENCY = 6
POWEROFF = 7
TERMINATION = 8

# MAV_LANDED_STATE
ON_GROUND = 1
IN_AIR = 2
TAKING_OFF = 3
LANDING = 4

# The values of MAV_RESULT that refuse a command. 1, TEMPORARILY_REJECTED, is final too. 5 is progress, and 6 a cancel.
REFUSING_RESULTS = frozenset({1, 2, 3, 4, 7, 8, 9, 10})
# The values of MAV_CMD that only request information. Their refusal is routine.
INFORMATION_COMMANDS = frozenset({401, 410, 510, 511, 512, 519, 520, 521, 522, 525, 527, 528, 2504, 2505})

AIRBORNE_HEIGHT_M = 3.0  # above home; a barometer drifts by less during a flight
DIVE_SINK_RATE_M_S = 5.0  # faster than any descent to a landing
STATUS_LIFETIME_S = 5.0  # how long a periodic message is valid


class OnboardRecord(Payload):
    """State that an onboard log records and MAVLink does not carry. A value that the log lacks is null."""

    faults: tuple[Fault, ...] = Field((), description="The active faults, whether or not the autopilot acts on them.")
    mode_reason: Fault | Literal["pilot", "next_step"] | None = Field(
        None,
        description="Why the active mode was entered: a fault, a command from a person or a program, or the "
        "autopilot's next step, such as the landing sequence after a return.",
    )
    emergency: Emergency | None = Field(None, description="The emergency that the firmware has declared, while active.")
    disarm_reason: Emergency | Literal["landed"] | None = Field(None, description="Set from a disarm to the next arm.")


class RefusedCommand(Payload):
    """A command or a mission upload that the vehicle has refused. Retries count once."""

    number: int = Field(description="Counts this source's refusals from 1. A gap means that a rate limit applied.")
    steady: float = Field(description="When it was refused, on the clock of `VehicleStatus.steady`.")
    command: int | None = Field(description="MAV_CMD; null for a mission upload. The message SET_MODE is 176.")
    result: int = Field(description="MAV_RESULT, or MAV_MISSION_RESULT for a mission upload.")
    parameters: tuple[float | None, ...] = Field((), description="Empty if the command was not received. NaN is null.")
    mission_type: int | None = Field(None, description="MAV_MISSION_TYPE of a mission upload.")
    sender_system: Byte = Field(0, description="0 if unknown.")
    sender_component: Byte = Field(0, description="0 if unknown.")
    component_id: Byte = Field(1, description="The component that has refused it.")


class VehicleStatus(Payload):
    """The state that a vehicle reports, and the state of its link. An unknown or expired value is null."""

    drone_id: DroneId
    system_id: Byte = 1
    component_id: Byte = Field(1, description="The autopilot's component id.")
    boot_id: str
    rebooted: bool = Field(False, description="This boot started with a detected reboot.")
    booted_at: float | None = Field(None, description="When this boot started, on the `steady` clock, once known.")

    timestamp: float = Field(description="The Unix time of `steady`. A step of the wall clock triggers a new status.")
    steady: float = Field(description="Seconds on a monotonic clock.")
    clock: str = Field("", description="Identifies that clock. It differs between bridges, and between runs of one.")

    online: bool = True
    stopped: bool = Field(False, description="The vehicle is offline only because its bridge has stopped.")
    online_since: float = Field(0, description="On the `steady` clock.")
    heard_at: float | None = Field(None, description="While offline, the Unix time of the last frame.")
    lifetime: float = Field(STATUS_LIFETIME_S, description="Seconds after which a heartbeat expires.")
    sync: Literal["unknown", "catching_up", "in_sync"] = Field("unknown", description="As in `link:`.")
    lost_after: int = Field(0, description="As in `link:`.")
    listen_only: bool = False
    answering: bool | None = None
    replay: bool = False
    mavlink1: bool = Field(False, description="The vehicle uses MAVLink 1, which cannot carry events.")
    failure_flags: int | None = Field(None, description="From HIGH_LATENCY2, while no heartbeat arrives.")
    shared_id: bool = Field(False, description="A second vehicle is using the same system id.")
    disputed: bool = Field(False, description="A conflicting heartbeat or sensor mask was rejected as stale.")

    autopilot: int | None = Field(None, description="MAV_AUTOPILOT.")
    vehicle_type: int = Field(0, description="MAV_TYPE.")
    armed: bool | None = None
    system_status: int | None = Field(None, description="MAV_STATE.")
    custom_mode: int | None = Field(None, description="The active mode.")
    intended_mode: int | None = Field(None, description="The requested mode.")
    landed_state: int | None = Field(None, description="MAV_LANDED_STATE.")
    sensors: SensorBits | None = None
    sensors_settled: bool = Field(False, description="`sensors` is newer than the last mode change, disarm or silence.")
    battery_percent: int | None = None
    parameters: dict[str, float] = Field({}, description="The parameters on which the verdict depends.")
    own_modes: dict[int, str] = Field({}, description="The names of the vehicle's external modes, by `custom_mode`.")
    refusals: int = Field(0, description="The number of rejected arming commands, from any sender.")
    refused_command: RefusedCommand | None = Field(
        None, description="The newest, for a few seconds. It is never an arming command, and each triggers a status."
    )
    readings: Readings = Field(
        Readings.model_construct(),
        description="A snapshot. A new battery state, battery fault, fix or identity triggers a status.",
    )
    min_cell_voltage: float | None = Field(None, description="The lowest of any cell since the last arming, in volts.")
    fence_breach_count: int = Field(0, description="The number of times that FENCE_STATUS has shown a new breach.")

    position: Position | None = Field(None, description="The last known. Movement alone triggers no new status.")
    height: float | None = Field(None, description="Metres above home. It may be known without `position`.")
    other_heights: tuple[float, ...] = Field((), description="`height` by barometer or GPS, from an onboard log.")
    sink_rate: float | None = Field(None, description="Metres per second, positive downwards.")
    ground_speed: float | None = Field(None, description="Metres per second.")
    measured_at: float | None = Field(
        None, description="When height and speeds were measured, on the `steady` clock. Null means at `steady`."
    )
    item: int | None = Field(None, description="The current mission item.")
    items: int | None = Field(None, description="The number of mission items. Null without a mission.")
    reached: int | None = Field(None, description="The mission item last reported as reached.")
    reached_count: int = Field(0, description="The number of MISSION_ITEM_REACHED messages, without repeats.")
    mission_complete: bool = Field(False, description="From MISSION_CURRENT.")
    mission_state: int | None = Field(None, description="MISSION_STATE of MISSION_CURRENT.")
    onboard: OnboardRecord | None = Field(None, description="Set only from an onboard log.")

    def to_json(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self, exclude_defaults=True)


class StateInput(Payload):
    """An input other than an event that the parser passes to the health worker."""

    status: VehicleStatus | None = None
    metadata: MetadataState | None = Field(None, description="The metadata used to render the following events.")
    gap: bool = Field(False, description="The parser has missed events or statuses, of any drone.")

    def to_json(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self, exclude_defaults=True)
