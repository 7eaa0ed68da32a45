"""The names of the rules that infer changes. `decode --explain` prints them, so they are stable."""

from enum import StrEnum, auto
from typing import NamedTuple

from mavevents.models.flight import Evidence


class Rule(StrEnum):
    # Take-off and landing
    REPORTED_TAKEOFF = auto()  # an event, the landed state or the heartbeat reports flight
    CLIMB = auto()  # nothing reports flight, and the height has risen
    REPORTED_LANDING = auto()  # an event reports the landing, or the log gives it as the reason for the disarm
    TOUCHDOWN = auto()  # the landed state changed while the vehicle was armed, and no fall followed
    AT_REST_AFTER_DISARM = auto()  # positions after the disarm show no movement
    LANDING_BEFORE_DISARM = auto()  # no position followed the disarm, and the last inputs showed a landing

    # Disarm
    DISARM_ON_GROUND = auto()
    DISARM_AFTER_EMERGENCY = auto()
    DISARM_WITHOUT_LANDING = auto()  # nothing distinguishes a landing from a fall

    # Emergencies
    REPORTED_EMERGENCY = auto()  # an event, a text, the heartbeat or the log declares it
    IMPACT = auto()  # a dive stopped too abruptly for a landing, and the vehicle stayed down
    FALL_AFTER_DISARM = auto()  # it fell or glided on after the motors stopped
    HIGH_BEFORE_DISARM = auto()  # no position followed the disarm, and the last one was high
    REBOOT_IN_AIR = auto()  # a new boot began within seconds of the last frame from the air

    # End of an emergency
    REARMED = auto()
    REBOOTED = auto()  # also ends a failsafe and a flight
    EMERGENCY_REVOKED = auto()  # the kill switch was released, or the termination was aborted
    CONTROLLED_LANDING = auto()  # the termination was a landing
    DRIVING_AGAIN = auto()  # a rover has left the mode that its crash check selected

    # Who chose a mode, in order of precedence
    LOGGED_REASON = auto()
    PILOT_TAKEOVER = auto()
    ANNOUNCED_ACTION = auto()
    FAILSAFE_NEXT_STEP = auto()
    FAULT_SELECTS_MODE = auto()
    PILOT_BY_DEFAULT = auto()

    # Failsafes without a mode change of their own
    ANNOUNCED_FAILSAFE = auto()  # an event or a text reports that the autopilot acts
    ALREADY_RECOVERING = auto()  # another failsafe has selected a mode that this one selects too
    CRITICAL_HEARTBEAT = auto()  # no condition explains the heartbeat
    FAILSAFE_DISARMS = auto()  # a fault was named together with the disarm

    # End of a failsafe
    CAUSE_CLEARED = auto()
    DISARMED = auto()

    # End of a mission run
    REPORTED_FINISH = auto()  # an event or a text reports it
    LANDED_ON_LAST_ITEM = auto()
    MISSION_COMPLETE = auto()  # MISSION_CURRENT or the log turned "complete" during the run
    RETURN_ITEM = auto()  # a Plane entered its return mode together with its last item
    MISSION_EMERGENCY = auto()
    MISSION_REJECTED = auto()  # the mission was cleared, or replaced by an infeasible one
    MISSION_FAILSAFE = auto()  # a failsafe selected another mode or the landing sequence
    MISSION_FAILSAFE_JUMP = auto()  # the current item jumped together with a fault
    MISSION_UNOBSERVED = auto()  # the vehicle left the mission while the link was down
    MISSION_LEFT = auto()  # the vehicle left the mission, and nothing but a command explains that
    MISSION_DISARMED = auto()


class Explanation(NamedTuple):
    rule: Rule
    evidence: Evidence
