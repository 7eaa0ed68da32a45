"""The sequences of the scenarios that a degraded link makes less specific. Every other scenario is unaffected."""

from support.firmware.scenario import (
    BY_EMERGENCY,
    BY_FAILSAFE,
    BY_PILOT,
    CRASHES,
    FALLS,
    LANDS,
    LANDS_IN_FAILSAFE,
    TAKES_OFF,
)

_WAYPOINTS = r"(waypoint:\d )*"
_FLIES = f"{TAKES_OFF} {_WAYPOINTS}"
_RECOVERS = "failsafe_ended:recovered"
_FALLS_IN_MISSION = f"{_FLIES}emergency:disarmed_in_air {BY_EMERGENCY} disarmed:disarmed_in_air"
_PARACHUTE_SCENARIOS = (
    "copter_releases_parachute",
    "copter_releases_parachute_on_command",
    "plane_releases_parachute",
)

_WITHOUT_TEXTS = {
    # The fall shows the emergency, and only a text names its type.
    **dict.fromkeys((*_PARACHUTE_SCENARIOS, "plane_is_terminated"), f"{_FLIES}{FALLS}"),
    **dict.fromkeys(("plane_releases_parachute_on_rc_loss", "plane_termination_is_aborted"), _FALLS_IN_MISSION),
    **dict.fromkeys(("copter_is_killed_in_air", "quadplane_is_killed_in_air"), f"{_FLIES}{CRASHES}"),
    "helicopter_motor_is_cut_in_air": f"{_FLIES}disarmed:other",  # an impact at 6 m/s is neither a crash nor a landing
    # The heartbeat shows the failsafe, and only a text names its cause.
    "copter_gcs_loss": f"{_FLIES}failsafe:other:return {_RECOVERS} {LANDS}",
    "copter_rc_and_gcs_loss_then_rc_recovers": (
        f"{_FLIES}failsafe:rc_loss:return failsafe:other:return {LANDS_IN_FAILSAFE}"
    ),
    "copter_gps_loss": f"{_FLIES}failsafe:other:land {LANDS_IN_FAILSAFE}",
    "copter_rc_loss_then_gps_loss": f"{_FLIES}failsafe:rc_loss:return failsafe:rc_loss:land {LANDS_IN_FAILSAFE}",
    "copter_returns_by_dead_reckoning": (
        f"{_FLIES}failsafe:other:return {_RECOVERS} failsafe:other:land {LANDS_IN_FAILSAFE}"
    ),
    "copter_has_no_terrain_data": f"{_FLIES}failsafe:other:return {_RECOVERS} {LANDS}",
    "copter_altitude_hold_until_gps_recovers": f"{_FLIES}failsafe:other:manual {_RECOVERS} {LANDS}",
    "plane_gcs_loss": f"{_FLIES}failsafe:other:return {BY_FAILSAFE} {_RECOVERS}",
    "quadplane_returns_and_lands_on_gcs_loss": f"{_FLIES}failsafe:other:return {BY_FAILSAFE} {LANDS_IN_FAILSAFE}",
    "rover_gcs_loss": f"armed failsafe:other:return {BY_FAILSAFE}",
    **dict.fromkeys(("sub_gcs_loss", "sub_leaks"), "armed failsafe:other:return failsafe:other:hold"),
    "sub_internal_pressure": "armed failsafe:other:other",
    # Only a text shows that a CRITICAL heartbeat is merely a warning.
    "copter_gps_loss_in_altitude_hold": f"{_FLIES}failsafe:other:other failsafe:other:land {LANDS_IN_FAILSAFE}",
    "copter_vibrates": f"{_FLIES}failsafe:other:other {_RECOVERS} {LANDS}",
    # Only a text shows these at all.
    "copter_tests_motor": "armed disarmed:idle",
    "copter_is_killed_and_recovers": f"{_FLIES}{LANDS}",
    "copter_rc_loss_during_landing": f"{_FLIES}{LANDS}",
    "plane_lands_on_low_battery": f"{_FLIES}{BY_FAILSAFE} {_WAYPOINTS}{LANDS}",
    "plane_returns_and_lands_on_low_battery": (
        f"{_FLIES}failsafe:battery:return {BY_FAILSAFE} failsafe_ended:pilot {_WAYPOINTS}{LANDS}"
    ),
    "quadplane_fails_transition": f"{_FLIES}{LANDS}",
    "quadplane_ekf_variance": TAKES_OFF,
    "quadplane_termination_lands": f"{_FLIES}{LANDS}",
    **dict.fromkeys(("rover_is_stuck", "rover_emergency_stop"), f"armed {BY_PILOT} disarmed:idle"),
    "rover_is_stuck_and_drives_on": f"armed {BY_PILOT}",
    "sub_manual_control_loss": "armed disarmed:idle",
}
_WITH_LATE_TEXTS = {
    # The text names the emergency after the disarm.
    **dict.fromkeys(_PARACHUTE_SCENARIOS, f"{_FLIES}{FALLS} emergency:parachute"),
    "plane_is_terminated": f"{_FLIES}{FALLS} emergency:termination",
    "plane_releases_parachute_on_rc_loss": f"{_FALLS_IN_MISSION} emergency:parachute",
    "plane_termination_is_aborted": f"{_FALLS_IN_MISSION} emergency:termination",
    "rover_is_stuck": f"armed {BY_PILOT} disarmed:idle emergency:crash",
    # The failsafe has disarmed it, and its text arrives after `disarmed`.
    "sub_manual_control_loss": "armed disarmed:idle",
    # The failsafe is over before its text arrives, and a text has no time of its own.
    "copter_has_no_terrain_data": (
        f"{_FLIES}failsafe:other:return {_RECOVERS} failsafe:terrain:return {LANDS_IN_FAILSAFE}"
    ),
    # The jump shows the interruption before a text names the failsafe.
    "plane_lands_on_low_battery": f"{_FLIES}{BY_FAILSAFE} failsafe:battery:land {_WAYPOINTS}{LANDS_IN_FAILSAFE}",
    # A manual mode that precedes the text by more than a second looks like the pilot's choice.
    "quadplane_ekf_variance": TAKES_OFF,
}
DEGRADED_SEQUENCES = {"no_texts": _WITHOUT_TEXTS, "late_texts": _WITH_LATE_TEXTS, "positions_1_hz": {}}
