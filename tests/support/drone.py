"""Drives a `DroneMachine` with the inputs that the parser would send, on a fake clock."""

import itertools

from mavevents.autopilots.px4 import PX4_MODES
from mavevents.autopilots.sensors import BATTERY_BIT, COMPASS_BIT, GEOFENCE_BIT, GPS_BIT, PREARM_BIT, RC_RECEIVER_BIT
from mavevents.models.base import ARDUPILOT, PX4
from mavevents.models.flight import Change
from mavevents.models.link import SensorBits
from mavevents.models.status import ACTIVE, IN_AIR, STANDBY, VehicleStatus
from mavevents.state.machine import DroneMachine
from mavevents.state.parsing.interpreter import interpret_event
from mavevents.state.parsing.reports import ReportAssembler
from mavevents.state.storage import deserialize_state, serialize_state
from mavevents_workers.simulator.px4_enums import MODES
from mavevents_workers.simulator.px4_events import load_firmware_metadata
from support.samples import make_metadata_state, make_raw_event, make_raw_text

ALL_MODES = list(MODES)
# Failing checks for `send_report`: the event's name, its level and its arguments.
NO_GPS = ("no_gps_fix", "error", ["loiter", "mission"], 3, 4)
NO_MISSION = ("check_modes_mission", "info", ["mission"], 0)
BATTERY = ("battery_critical", "critical", ALL_MODES, 11, 7)
NO_RC = ("check_modes_manual_control", "warning", ALL_MODES, 7)
EPOCH = 1_700_000_000.0
DISARMED = {"armed": False, "system_status": STANDBY}

# ArduCopter's modes
STABILIZE = 0
ALT_HOLD = 2
AUTO = 3
GUIDED = 4
LOITER = 5
RTL = 6
LAND = 9

# MAV_TYPE
PLANE = 1
COPTER = 2
ROVER = 10
SUB = 12

_MONITORED_BITS = BATTERY_BIT | GEOFENCE_BIT | RC_RECEIVER_BIT | GPS_BIT


def make_sensor_bits(passing=True, failing=0, enabled=PREARM_BIT | _MONITORED_BITS):
    """`passing` is the pre-arm bit, and `failing` the mask of the unhealthy sensors."""
    health = _MONITORED_BITS | PREARM_BIT if passing else _MONITORED_BITS
    return SensorBits(present=BATTERY_BIT | GPS_BIT | COMPASS_BIT, enabled=enabled, health=health & ~failing)


class Drone:
    """A disarmed PX4 in Hold. Keyword arguments are fields of `VehicleStatus`, and persist until they are replaced.

    While `restarts` is True, the state is stored and loaded after every input, as if the worker kept crashing.
    """

    def __init__(self, definitions=None, metadata=None, *, explain=False, **fields):
        self.definitions = definitions or load_firmware_metadata()[0]
        self.assembler = ReportAssembler()
        self.machine = DroneMachine("scout", explain=explain)
        self.now = 100.0
        self.offset = EPOCH  # from `now` to Unix time
        self.outputs = []
        self.restarts = True
        self._explain = explain
        self._event_indexes = itertools.count()
        self._fields = {
            "boot_id": "boot",
            "autopilot": PX4,
            "vehicle_type": COPTER,
            "sync": "in_sync",
            "armed": False,
            "system_status": STANDBY,
        }
        self.send_status(**{"mode": "loiter"} | fields)
        self.send_metadata(**metadata or {})

    @classmethod
    def ardupilot(cls, **fields):
        """A disarmed Copter in LOITER whose checks pass."""
        defaults = {
            "autopilot": ARDUPILOT,
            "mode": LOITER,
            "sync": "unknown",
            "sensors": make_sensor_bits(),
            "sensors_settled": True,
        }
        return cls(metadata={"state": "unsupported", "health_reports": False}, **defaults | fields)

    @property
    def health(self):
        return self.machine.health

    @property
    def flight(self):
        return self.machine.flight

    def send_status(self, mode=None, **fields):
        """`mode` is a PX4 mode name or a `custom_mode`, and sets the intended mode too. Return the health."""
        if mode is not None:
            self._fields |= dict.fromkeys(("custom_mode", "intended_mode"), PX4_MODES.get(mode, mode))
        self._fields |= fields
        status = VehicleStatus(drone_id="scout", timestamp=self.now + self.offset, steady=self.now, **self._fields)
        self._record_outputs(self.machine.on_status(status))
        return self.health

    def start_flight(self, **fields):
        """Arm, advance by 10 s, and discard the changes so far. Return this drone."""
        self.send_status(armed=True, system_status=ACTIVE, **fields)
        self.advance_time(10)
        self.outputs.clear()
        return self

    def climb_to(self, height_m, **fields):
        """As `start_flight`, from the ground to a hover at `height_m`."""
        self.send_status(height=0, sink_rate=0, ground_speed=0)
        return self.start_flight(**{"height": height_m, "landed_state": IN_AIR} | fields)

    def send_motion(self, interval_s, *measurements):
        """Send each `(height, sink_rate)` after `interval_s`."""
        for height, sink_rate in measurements:
            self.advance_time(interval_s)
            self.send_status(height=height, sink_rate=sink_rate)

    def send_metadata(self, **fields):
        self._record_outputs(self.machine.on_metadata(make_metadata_state(**fields)))

    def advance_time(self, seconds):
        self.now += seconds
        self._record_outputs(self.machine.on_timer(self.machine.now + seconds))
        return self.health

    def send_raw_event(self, raw_event):
        event, update = interpret_event(raw_event, self.definitions, self.assembler)
        self._record_outputs(self.machine.on_event(event, update))
        return event

    def send_event(self, name, *values, level="protocol", ago=0, **fields):
        """Send the event `name`, which occurred `ago` seconds before it is received."""
        definition = self.definitions.get(name)
        argument_names = [argument.name for argument in definition.arguments]
        data = definition.encode(dict(zip(argument_names, values, strict=True)))
        fields = self._get_common_fields(ago) | {"id": definition.id, "data": data.hex(), "level": level} | fields
        return self.send_raw_event(make_raw_event(next(self._event_indexes), **fields))

    def send_unknown_event(self, event_id):
        return self.send_raw_event(make_raw_event(next(self._event_indexes), id=event_id, **self._get_common_fields()))

    def send_text(self, *texts, level="critical"):
        for text in texts:
            self.send_raw_event(make_raw_text(text, level=level, **self._get_common_fields()))
        return self.health

    def send_report(self, can_arm, *checks, chunk=0, errors=(), **fields):
        """Send a complete report in which the modes `can_arm` can arm and `checks` fail."""
        self.send_event("commander_arming_check_summary", chunk, errors, [], can_arm, ALL_MODES)
        for name, level, *values in checks:
            self.send_event(name, *values, level=level)
        self.send_event("commander_health_summary", chunk, ["gps"], [], ["battery"], **fields)
        return self.health

    def collect_requests(self, seconds):
        """Advance by `seconds`, and return each request with the second in which it was due."""
        self.restarts = False  # retry delays are not stored
        requests = []
        for second in range(seconds):
            requests += [(second, kind) for kind in self.machine.take_due_requests()]
            self.advance_time(1)
        return requests

    def take_changes(self, *kinds):
        """Return the changes since the last call that have one of `kinds`, or any kind by default."""
        changes = [output for output in self.outputs if isinstance(output, Change)]
        self.outputs = []
        return [change for change in changes if change.kind in kinds or not kinds]

    def take_details(self, *kinds):
        """As `take_changes`, with each change as "kind detail action"."""
        return [_join_fields(change.kind, change.detail, change.action) for change in self.take_changes(*kinds)]

    def take_outcomes(self):
        """As `take_details`, for the changes that show whether the vehicle flies, has landed or is out of control."""
        return self.take_details("takeoff", "landed", "emergency", "emergency_ended", "disarmed")

    def take_summaries(self, *kinds):
        """As `take_changes`, with each change as "kind mode cause action"."""
        changes = self.take_changes(*kinds)
        return [_join_fields(change.kind, change.mode, change.cause, change.action) for change in changes]

    def _record_outputs(self, outputs):
        self.outputs += outputs
        if self.restarts:
            state = deserialize_state(serialize_state(self.machine.state))
            self.machine = DroneMachine("scout", state, explain=self._explain)

    def _get_common_fields(self, ago=0):
        received_at = self.now + self.offset
        return {"timestamp": received_at - ago, "received_at": received_at, "boot_id": self._fields["boot_id"]}


def _join_fields(*values):
    return " ".join(filter(None, values))
