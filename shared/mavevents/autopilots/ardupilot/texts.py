"""The meaning of ArduPilot's STATUSTEXTs, in the wording of versions 3.0 to 4.7. It sends no events."""

import re
from copy import replace
from functools import cache

from mavevents.autopilots.ardupilot.faults import FAULTS
from mavevents.autopilots.ardupilot.modes import VehicleClass
from mavevents.autopilots.signals import (
    Armed,
    CommandRefused,
    EmergencyRevoked,
    EmergencySignal,
    FaultCleared,
    FaultSignal,
    LandingSequence,
    MissionFinished,
    MotorTest,
    Notice,
    WaypointReached,
)
from mavevents.autopilots.text_table import TextRow, TextTable
from mavevents.models.flight import Action


def _get_signal(name: str) -> FaultSignal:
    return FAULTS[name].signal


def _as_takeover(name: str, action: Action | None = None) -> FaultSignal:
    """Return the signal for a text that the firmware sends only if it acts on the fault."""
    return replace(_get_signal(name), response="acts", action=action)


def _as_warning(name: str) -> FaultSignal:
    """Return the signal for a text which states that the firmware does not act on the fault."""
    return replace(_get_signal(name), response="none")


_RC = r"(radio|throttle|rc|rc short|short|rc long|long)( \+ battery)? failsafe"
_GCS = r"gcs( \+ battery)? failsafe"
_COPTERS = ("copter", "blimp")
_MODE_REFUSED = CommandRefused("mode")
_WAYPOINT_TEXT = re.compile(r"(?:reached|passed) (?:command|waypoint) #(\d{1,9})", re.IGNORECASE)

TEXT_ROWS = (
    # Arming and missions
    TextRow("arming motors|throttle armed", Armed(True), "Throttle armed"),
    TextRow("disarming motors|throttle disarmed", Armed(False), "Disarming motors"),
    TextRow("starting motor test", MotorTest(), "starting motor test"),
    TextRow("mission complete", MissionFinished(), "Mission complete, changing mode to RTL"),
    TextRow(r"mission: \d+ rtl$", MissionFinished(), "Mission: 4 RTL", ("plane",)),  # it leaves AUTO for this item
    # A Copter has the mode AUTO_RTL for its landing sequence.
    TextRow("landing sequence (start|active)", LandingSequence(), "Landing sequence start", ("plane", "rover")),
    # Emergencies
    TextRow("crash: |crash detected|hard landing detected", EmergencySignal("crash"), "Crash: Going to HOLD"),
    TextRow("parachute: released", EmergencySignal("parachute"), "Parachute: Released"),
    TextRow("terminating due to", EmergencySignal("termination"), "Terminating due to fence breach"),
    TextRow("aborting termination", EmergencyRevoked("termination"), "Aborting termination due to GCS request"),
    TextRow(r"(rc\d+: )?(motorestop high|motorinterlock low)", EmergencySignal("kill"), "RC9: MotorEStop HIGH"),
    TextRow(r"(rc\d+: )?(motorestop low|motorinterlock high)", EmergencyRevoked("kill"), "RC9: MotorEStop LOW"),
    # Radio control. A Copter that does not act on a lost link always reports that it continues.
    TextRow(f"{_RC} (cleared|off)$|(msg )?fs off", FaultCleared("rc_loss"), "Radio Failsafe Cleared"),
    TextRow(f"{_RC}.*disarming", _as_takeover("rc_loss", "disarm"), "Radio Failsafe - Disarming"),
    TextRow(f"{_RC}.*continuing landing", _as_takeover("rc_loss", "land"), "Radio Failsafe - Continuing Landing"),
    TextRow(f"{_RC}.*continuing", _as_warning("rc_loss"), "Radio Failsafe - Continuing Auto"),
    TextRow(_RC, _as_takeover("rc_loss"), "Radio Failsafe", _COPTERS),
    # The glide failsafe needs no mode change if the mode is already FBWA.
    TextRow("rc long failsafe on: (fbwa|fly_by_wire_a)", _as_takeover("rc_loss"), "RC Long Failsafe On: FLY_BY_WIRE_A"),
    TextRow(_RC, _get_signal("rc_loss"), "RC Short Failsafe: switched to CIRCLE"),
    TextRow("(msg )?fs on|failsafe[ .-]+short event on", _get_signal("rc_loss"), "MSG FS ON 912"),
    TextRow("lost manual control", _get_signal("rc_loss"), "Lost manual control"),
    # Ground station
    TextRow(f"{_GCS} (cleared|off)$", FaultCleared("gcs_loss"), "GCS Failsafe Off"),
    TextRow(f"{_GCS}.*disarming", _as_takeover("gcs_loss", "disarm"), "GCS Failsafe - Disarming"),
    TextRow(f"{_GCS}.*continuing landing", _as_takeover("gcs_loss", "land"), "GCS Failsafe - Continuing Landing"),
    TextRow(f"{_GCS}.*continuing", _as_warning("gcs_loss"), "GCS Failsafe - Continuing Pilot Control"),
    TextRow(_GCS, _as_takeover("gcs_loss"), "GCS Failsafe", _COPTERS),
    TextRow("gcs failsafe on: (fbwa|fly_by_wire_a)", _as_takeover("gcs_loss"), "GCS Failsafe On: FLY_BY_WIRE_A"),
    TextRow(f"{_GCS}|no gcs heartbeat", _get_signal("gcs_loss"), "GCS Failsafe On: RTL"),
    TextRow("mygcs: .*heartbeat lost", _as_takeover("gcs_loss"), "MYGCS: 255, heartbeat lost"),
    # Advanced failsafe
    TextRow("afs state: data_link_loss", _get_signal("afs_gcs_loss"), "AFS State: DATA_LINK_LOSS"),
    TextRow("afs state: gps_loss", _get_signal("afs_gps_loss"), "AFS State: GPS_LOSS"),
    TextRow("(afs state: .*)?gcs (now )?ok", FaultCleared("afs_gcs_loss"), "AFS State: AFS_AUTO, GCS now OK"),
    TextRow("(afs state: .*)?gps (now )?ok", FaultCleared("afs_gps_loss"), "AFS State: AFS_AUTO, GPS now OK"),
    # Battery
    TextRow("battery failsafe.*disarming", _as_takeover("battery", "disarm"), "Battery Failsafe - Disarming"),
    TextRow(
        "battery failsafe.*continuing landing", _as_takeover("battery", "land"), "Battery Failsafe - Continuing Landing"
    ),
    TextRow("battery failsafe|low battery|battery low", _get_signal("battery"), "Battery Failsafe"),
    TextRow(r"battery \d+ is low", _get_signal("battery"), "Battery 1 is low 11.40V used 583 mAh"),
    TextRow(
        r"battery \d+ is critical",
        replace(_get_signal("battery"), level="critical"),
        "Battery 1 is critical 10.00V used 594 mAh",
    ),
    # Position
    TextRow("ekf failsafe (cleared|off)$", FaultCleared("estimate"), "EKF Failsafe Cleared"),
    TextRow("ekf failsafe.*changed to land", _as_takeover("estimate", "land"), "EKF Failsafe: changed to LAND Mode"),
    TextRow(
        "ekf failsafe.*changed to alt", _as_takeover("estimate", "manual"), "EKF Failsafe: changed to ALT_HOLD Mode"
    ),
    TextRow("ekf (failsafe|variance|bad)|dcm bad heading|lost gps", _get_signal("estimate"), "EKF variance"),
    TextRow("dead reckoning (started|timeout)", _get_signal("dead_reckoning"), "Dead Reckoning started"),
    TextRow("dead reckoning stopped", FaultCleared("dead_reckoning"), "Dead Reckoning stopped"),
    TextRow("(gps )?glitch cleared", FaultCleared("gps_glitch"), "Glitch cleared"),
    TextRow("gps glitch", _get_signal("gps_glitch"), "GPS Glitch or Compass error"),
    # Terrain, traffic and fences
    TextRow("failsafe:? terrain", _as_takeover("terrain"), "Failsafe: Terrain data missing"),
    TextRow("avoid: performing action", _get_signal("traffic"), "Avoid: Performing action: 2"),
    TextRow("avoid: resuming", FaultCleared("traffic"), "Avoid: Resuming with action: 1"),
    TextRow("fence breach cleared|geo-?fence ok", FaultCleared("geofence"), "Fence breach cleared"),
    TextRow(
        "[^:]*fences? breached|geo-?fence triggered|fence breach", _get_signal("geofence"), "Max Alt fence breached"
    ),
    # Airframe
    TextRow("transition failed", _get_signal("vtol"), "Transition failed, exceeded time limit"),
    TextRow(
        "failed to complete takeoff", _as_takeover("takeoff", "land"), "Failed to complete takeoff, excessive wind"
    ),
    TextRow("leak detected", _get_signal("leak"), "Leak Detected"),
    TextRow("depth sensor error", _get_signal("depth_sensor"), "Depth sensor error!"),
    TextRow("internal pressure critical", _get_signal("pressure"), "Internal pressure critical!"),
    TextRow("internal temperature critical", _get_signal("temperature"), "Internal temperature critical!"),
    TextRow("potential thrust loss|yaw imbalance", _get_signal("motor"), "Potential Thrust Loss (2)"),
    TextRow("governor fault|uncommanded engine stop", _get_signal("engine"), "Governor Fault: Rotor Underspeed"),
    TextRow("engine running|governor engaged", FaultCleared("engine"), "Governor Engaged"),
    TextRow("vibration compensation on", _get_signal("vibration"), "Vibration compensation ON"),
    TextRow("vibration compensation off", FaultCleared("vibration"), "Vibration compensation OFF"),
    TextRow(r"airspeed sensor \d+ failure", _get_signal("airspeed"), "Airspeed sensor 1 failure. Disabling"),
    TextRow(r"airspeed sensor \d+ now ok", FaultCleared("airspeed"), "Airspeed sensor 1 now OK. Re-enabled"),
    # Refused commands
    TextRow("(flight )?mode change.* (failed|denied)", _MODE_REFUSED, "Mode change to RTL failed: init failed"),
    TextRow("no such mode|q_enable 0|auto: missing takeoff", _MODE_REFUSED, "No such mode 99"),
    TextRow(r"only \d+ items are supported", CommandRefused("mission_upload"), "Only 650 items are supported"),
    TextRow("mission upload timeout", CommandRefused("mission_upload"), "Mission upload timeout"),
    TextRow("disarm to allow", CommandRefused("other"), "Disarm to allow calibration"),
    # Texts at warning level or above that report no fault
    TextRow("failsafe - continuing|failsafe[ .-]+(long|short) event", Notice(), "Failsafe - Continuing Auto Mode"),
    TextRow("triggered auto|fbwa tdrag|takeoff waiting", Notice(), "Triggered AUTO with pin", ("plane", "rover")),
    TextRow("cruise learn(ed|ing started)|steering trim saved", Notice(), "Cruise Learning started", ("rover",)),
    TextRow("auto mission changed, restarted", Notice(), "Auto mission changed, restarted command"),
    TextRow("finished active loiter|motor direction detection is", Notice(), "Finished active loiter"),
    TextRow("bang! ", Notice(), "BANG!  Parachute deployed"),
    TextRow("skipping ins calibration", Notice(), "Skipping INS calibration"),
    # Up to Copter 3.3 the severity 1 means "low", which MAVLink defines as "alert".
    TextRow("command received:|flight plan received", Notice(), "command received: "),
    TextRow("ground start|calibrating barometer|barometer calibration complete", Notice(), "GROUND START"),
)


def parse_waypoint_text(text: str) -> WaypointReached | None:
    match = _WAYPOINT_TEXT.match(text)
    return WaypointReached(int(match[1])) if match else None


@cache
def get_text_table(vehicle_class: VehicleClass) -> TextTable:
    return TextTable(TEXT_ROWS, vehicle_class)
