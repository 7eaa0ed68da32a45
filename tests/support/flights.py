"""Scripted changes, so that tests of flight records do not depend on the state machine."""

import itertools

from mavevents.history.fleet import FlightHistory
from mavevents.history.schema import deserialize_history, serialize_history
from mavevents.models.events import LossNotice
from mavevents.models.flight import Change, Position
from mavevents.models.health import Problem

EPOCH = 1_700_000_000.0
HOME = (47.4, 8.5)
_METERS_PER_DEGREE_NORTH = 111_195
_METERS_PER_DEGREE_EAST = 75_265  # at the latitude of HOME
_serial_numbers = itertools.count()


def make_position(north_m=0.0, height_m=0.0, time_s=0.0, east_m=0.0):
    """Return a position in meters from HOME, with a time in seconds after EPOCH."""
    lat = HOME[0] + north_m / _METERS_PER_DEGREE_NORTH
    lon = HOME[1] + east_m / _METERS_PER_DEGREE_EAST
    return Position(lat=lat, lon=lon, height_m=height_m, timestamp=EPOCH + time_s)


def make_loss_notice(timestamp, count):
    source = {"drone_id": "scout", "component_id": 1, "boot_id": "boot"}
    return LossNotice(**source, first_sequence=0, count=count, reason="timeout", timestamp=timestamp)


def build_reloaded_history(changes):
    """Apply `changes`, and serialize and reload the drone after each, as if the worker restarted every time."""
    history = FlightHistory()
    for change in changes:
        history.on_change(change)
        history.drones[change.drone_id] = deserialize_history(serialize_history(history.drones[change.drone_id]))
    return history


class ChangeSequence:
    """The changes of one drone, beginning with `online`. Each `time_s` is in seconds after EPOCH."""

    def __init__(self, drone_id="scout"):
        self.drone_id = drone_id
        self.flight_id = None
        self.changes = []
        self.add_change(0, "online")

    def add_change(self, time_s, kind, **fields):
        if kind == "armed":
            self.flight_id = f"flight-{next(_serial_numbers)}"
        defaults = {
            "uid": f"change-{next(_serial_numbers)}",
            "drone_id": self.drone_id,
            "boot_id": "boot",
            "flight_id": self.flight_id,
            "level": "notice",
            "message": kind,
        }
        self.changes.append(Change(**defaults | fields, timestamp=EPOCH + time_s, steady=time_s, kind=kind))
        if kind == "disarmed":
            self.flight_id = None
        return self

    def add_takeoff(self, time_s=10):
        """Arm at `time_s`, and take off 2 s later."""
        self.add_change(time_s, "armed", position=make_position(time_s=time_s))
        self.add_change(time_s, "mode", mode="loiter", mode_label="Hold")
        return self.add_change(time_s + 2, "takeoff")

    def add_landing(self, time_s):
        """Land 1 s before `time_s`, and disarm at `time_s`."""
        self.add_change(time_s - 1, "landed")
        return self.add_change(time_s, "disarmed", detail="landed", position=make_position(time_s=time_s))

    def add_problem(self, time_s, message, duration_s=None, level="warning"):
        """Raise a problem. It is cleared only if `duration_s` is given."""
        problem = Problem(name=message, message=message, description="", level=level)
        self.add_change(time_s, "problem_raised", problem=problem, message=message)
        if duration_s:
            self.add_change(time_s + duration_s, "problem_cleared", problem=problem)
        return self

    def apply_to_history(self, history=None):
        """Move the pending changes into `history`, or into a new one, and return it."""
        history = history or FlightHistory()
        for change in self.changes:
            history.on_change(change)
        self.changes = []
        return history

    def build_record(self):
        """Return the record of the only flight."""
        (record,) = self.apply_to_history().build_records({})
        return record

    def write_to_stream(self, redis):
        """Move the pending changes into `events:changes`."""
        with redis.pipeline() as pipeline:
            for change in self.changes:
                pipeline.xadd("events:changes", {"data": change.to_json()})
            pipeline.execute()
        self.changes = []
        return self
