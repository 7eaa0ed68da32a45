"""The phase of a flight, and all of its transitions.

The phase follows the changes that have been emitted. A disarm therefore changes it only when `disarmed` is emitted,
which can be up to a few seconds after the motors have stopped.
"""

from enum import Enum, StrEnum, auto


class FlightPhase(StrEnum):
    UNKNOWN = auto()  # no heartbeat yet
    PARKED = auto()  # disarmed, on the ground
    UNLOCATED = auto()  # disarmed without a landing, and not yet seen at rest
    ARMED = auto()  # armed, and nothing reports whether it is in the air
    IDLE = auto()  # armed, before its take-off
    AIRBORNE = auto()
    UNOBSERVED = auto()  # it was high when the link went down, and has not been seen armed since
    TOUCHDOWN = auto()  # the landed state reports the ground, which a disarm in the air also causes
    TOUCHDOWN_CONFIRMED = auto()  # the heartbeat or the height agrees; it can still bounce
    LANDED = auto()  # armed, after a landing
    GROUNDED = auto()  # armed, on the ground after an emergency

    @property
    def is_in_flight(self) -> bool:
        """Whether `takeoff` has been emitted, and nothing has ended that since."""
        return self in _IN_FLIGHT

    @property
    def is_on_ground(self) -> bool:
        return self in _ON_GROUND


class Trigger(Enum):
    ARM = auto()
    ARM_UNMONITORED = auto()  # armed, and the vehicle will not report its take-off
    REPORT_AIR = auto()
    REPORT_GROUND = auto()
    CONFIRM_GROUND = auto()
    LAND = auto()
    COME_DOWN = auto()  # reached the ground during an emergency
    LOSE_LINK = auto()  # high above the ground
    REGAIN_LINK = auto()  # still armed
    DISARM = auto()
    REST = auto()  # seen on the ground while disarmed


_IN_FLIGHT = frozenset(
    {FlightPhase.AIRBORNE, FlightPhase.UNOBSERVED, FlightPhase.TOUCHDOWN, FlightPhase.TOUCHDOWN_CONFIRMED}
)
_ON_GROUND = frozenset({FlightPhase.PARKED, FlightPhase.IDLE, FlightPhase.LANDED, FlightPhase.GROUNDED})

# A trigger that a phase does not list leaves that phase unchanged.
TRANSITIONS: dict[FlightPhase, dict[Trigger, FlightPhase]] = {
    FlightPhase.UNKNOWN: {
        Trigger.ARM: FlightPhase.ARMED,
        Trigger.ARM_UNMONITORED: FlightPhase.ARMED,
        Trigger.DISARM: FlightPhase.PARKED,
        Trigger.REST: FlightPhase.PARKED,
    },
    FlightPhase.PARKED: {
        Trigger.ARM: FlightPhase.IDLE,
        Trigger.ARM_UNMONITORED: FlightPhase.ARMED,
    },
    FlightPhase.UNLOCATED: {
        Trigger.ARM: FlightPhase.ARMED,
        Trigger.ARM_UNMONITORED: FlightPhase.ARMED,
        Trigger.REST: FlightPhase.PARKED,
    },
    FlightPhase.ARMED: {
        Trigger.REPORT_AIR: FlightPhase.AIRBORNE,
        Trigger.REPORT_GROUND: FlightPhase.IDLE,
        Trigger.CONFIRM_GROUND: FlightPhase.IDLE,
        Trigger.LAND: FlightPhase.IDLE,
        Trigger.DISARM: FlightPhase.UNLOCATED,
    },
    FlightPhase.IDLE: {
        Trigger.REPORT_AIR: FlightPhase.AIRBORNE,
        Trigger.DISARM: FlightPhase.PARKED,
    },
    FlightPhase.AIRBORNE: {
        Trigger.REPORT_GROUND: FlightPhase.TOUCHDOWN,
        Trigger.CONFIRM_GROUND: FlightPhase.TOUCHDOWN_CONFIRMED,
        Trigger.LAND: FlightPhase.LANDED,
        Trigger.COME_DOWN: FlightPhase.GROUNDED,
        Trigger.LOSE_LINK: FlightPhase.UNOBSERVED,
        Trigger.DISARM: FlightPhase.UNLOCATED,
    },
    FlightPhase.UNOBSERVED: {
        Trigger.REGAIN_LINK: FlightPhase.AIRBORNE,
        Trigger.LAND: FlightPhase.LANDED,
        Trigger.COME_DOWN: FlightPhase.GROUNDED,
        Trigger.DISARM: FlightPhase.UNLOCATED,
    },
    FlightPhase.TOUCHDOWN: {
        Trigger.REPORT_AIR: FlightPhase.AIRBORNE,
        Trigger.CONFIRM_GROUND: FlightPhase.TOUCHDOWN_CONFIRMED,
        Trigger.LAND: FlightPhase.LANDED,
        Trigger.COME_DOWN: FlightPhase.GROUNDED,
        Trigger.LOSE_LINK: FlightPhase.UNOBSERVED,
        Trigger.DISARM: FlightPhase.UNLOCATED,
    },
    FlightPhase.TOUCHDOWN_CONFIRMED: {
        Trigger.REPORT_AIR: FlightPhase.AIRBORNE,
        Trigger.REPORT_GROUND: FlightPhase.TOUCHDOWN,
        Trigger.LAND: FlightPhase.LANDED,
        Trigger.COME_DOWN: FlightPhase.GROUNDED,
        Trigger.LOSE_LINK: FlightPhase.UNOBSERVED,
        Trigger.DISARM: FlightPhase.UNLOCATED,
    },
    FlightPhase.LANDED: {
        Trigger.REPORT_AIR: FlightPhase.AIRBORNE,
        Trigger.DISARM: FlightPhase.PARKED,
    },
    FlightPhase.GROUNDED: {
        Trigger.REPORT_AIR: FlightPhase.AIRBORNE,
        Trigger.DISARM: FlightPhase.PARKED,
    },
}


def get_next_phase(phase: FlightPhase, trigger: Trigger) -> FlightPhase:
    return TRANSITIONS[phase].get(trigger, phase)
