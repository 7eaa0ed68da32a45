"""Calibrations, from events, texts or the heartbeat."""

from mavevents import Calibration
from mavevents.models.status import CALIBRATING, STANDBY
from support.drone import PLANE, Drone


def take_steps(drone):
    steps = [output for output in drone.outputs if isinstance(output, Calibration)]
    drone.outputs.clear()
    return [(step.type, step.progress, step.sides_left, step.next_action, step.result) for step in steps]


def test_events_track_a_calibration_and_begin_the_next_afresh():
    drone = Drone()
    drone.send_event("cal_progress", 1, 10, 2, 33)
    drone.send_event("cal_orientation_detected", 32, 2)
    drone.send_event("cal_orientation_done", 32, 1)
    drone.send_event("cal_done", 0)
    drone.send_event("cal_orientation_detected", 1, 3)
    assert take_steps(drone) == [
        (("mag",), 10, ("tail_down", "down"), None, None),
        (("mag",), 10, ("tail_down", "down"), "rotate", None),
        (("mag",), 10, ("tail_down",), "next_orientation", None),
        (("mag",), 100, (), None, "success"),
        ((), 0, (), "hold_still", None),
    ]


def test_texts_track_a_calibration_and_the_first_result_wins():
    drone = Drone()
    drone.send_text("[cal] calibration started: 2 accel", "[cal] pending: back down")
    drone.send_status(system_status=CALIBRATING)
    drone.send_text("[cal] down orientation detected", "[cal] progress <17>", "[cal] down side done, rotate")
    drone.send_text("[cal] calibration cancelled", "[cal] calibration failed: accel")
    drone.send_status(system_status=STANDBY)
    assert take_steps(drone)[2:] == [
        (("accel",), 0, ("tail_down", "down"), "hold_still", None),
        (("accel",), 17, ("tail_down", "down"), "hold_still", None),
        (("accel",), 17, ("tail_down",), "next_orientation", None),
        (("accel",), 17, ("tail_down",), None, "aborted"),
    ]


def test_heartbeat_alone_gives_the_result_ended():
    drone = Drone()
    drone.send_status(system_status=CALIBRATING)
    drone.advance_time(9)
    drone.send_status(system_status=STANDBY)
    assert [step[-1] for step in take_steps(drone)] == [None, "ended"]


def test_booting_plane_is_not_calibrating():
    assert take_steps(Drone.ardupilot(vehicle_type=PLANE, system_status=CALIBRATING)) == []
