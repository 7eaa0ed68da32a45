"""The status that is derived from an autopilot's periodic messages, and its expiry."""

import itertools

import pytest

from mavevents.autopilots import get_autopilot
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents.mavlink.messages import ARDUPILOT, PX4, encode_message
from mavevents.models.status import ACTIVE, BOOT, CALIBRATING, STANDBY, VehicleStatus
from mavevents.vehicles.boots import TrackerOptions
from mavevents.vehicles.vehicle import Vehicle, VehicleOptions

PLANE = 1
COPTER = 2
SYS_STATUS = encode_message("sys_status", 47, 47, 47, 0, 0, 0, 80, *[0] * 6)


class FakeAutopilot:
    """Sends frames to a `Vehicle` on a fake clock. `statuses` has every status that the vehicle has emitted."""

    def __init__(self, autopilot_id=ARDUPILOT, vehicle_type=COPTER, system=1):
        boot_ids = (f"boot{number}" for number in itertools.count())
        self.vehicle = Vehicle(system, "scout", VehicleOptions(TrackerOptions(boot_ids.__next__)), 0)
        self.now = 0.0
        self.statuses = []
        self._autopilot_id = autopilot_id
        self._vehicle_type = vehicle_type
        self._writer = FrameWriter(system, 1)

    @property
    def status(self):
        return self.vehicle.emit_status(self.now)[0]

    @property
    def reboot_count(self):
        return self.vehicle.counts["reboots"]

    def restart_frame_sequence(self):
        self._writer = FrameWriter(self.vehicle.system, 1)

    def send_packet(self, packet):
        (frame,) = FrameReader().feed(self._writer.build_frame(packet))
        outputs = self.vehicle.on_timer(self.now) + self.vehicle.on_frame(frame, "a", self.now)
        self.statuses += [output for output in outputs if isinstance(output, VehicleStatus)]

    def send_heartbeats(self, count=1, state=STANDBY, mode=0, armed=False, extra_packets=()):
        """Send one heartbeat a second, each followed by `extra_packets`."""
        base_mode = messages.ARMED_FLAG if armed else 0
        heartbeat = encode_message("heartbeat", self._vehicle_type, self._autopilot_id, base_mode, mode, state)
        for _ in range(count):
            self.now += 1
            for packet in (heartbeat, *extra_packets):
                self.send_packet(packet)

    def send_timesync(self, uptime, is_response=False):
        self.send_packet(encode_message("timesync", 5 if is_response else 0, int(uptime * 1e9)))

    def send_attitude(self, uptime):
        self.send_packet(encode_message("attitude", int(uptime * 1000), *[0] * 6))

    def send_high_latency(self, lat=474_000_000, altitude=520, custom0=0):
        self.now += 10
        leading_fields = (0, self._vehicle_type, self._autopilot_id, 0, lat, 85_000_000, altitude)
        self.send_packet(encode_message("high_latency2", *leading_fields, *[0] * 17, custom0, 0, 0))


def make_fence_status(breach_count, is_breached=False):
    return encode_message("fence_status", is_breached, breach_count, 0, 0)


@pytest.mark.parametrize("downtime", [0, 1, 6])
@pytest.mark.parametrize(
    ("vehicle_type", "state"), [(COPTER, BOOT), (COPTER, ACTIVE), (PLANE, CALIBRATING), (COPTER, STANDBY)]
)
def test_ardupilot_reboot_is_counted_once_from_heartbeat_or_timesync(vehicle_type, state, downtime):
    autopilot = FakeAutopilot(vehicle_type=vehicle_type)
    for expected_count in range(3):
        autopilot.send_heartbeats(4, state)
        for uptime in range(10, 80, 10):
            autopilot.send_heartbeats(6 if uptime == 10 else 10)
            autopilot.send_timesync(uptime)
        assert autopilot.reboot_count == expected_count
        assert not autopilot.status.shared_id
        autopilot.now += downtime
        autopilot.restart_frame_sequence()


def test_calibration_and_timesync_response_are_not_reboots():
    autopilot = FakeAutopilot(vehicle_type=PLANE)
    autopilot.send_timesync(500)
    autopilot.send_heartbeats(100)
    autopilot.send_timesync(600)
    autopilot.send_timesync(1, is_response=True)
    autopilot.send_heartbeats(5, CALIBRATING)
    assert autopilot.reboot_count == 0


def test_calibration_after_frame_sequence_wrap_is_not_a_reboot():
    autopilot = FakeAutopilot(vehicle_type=PLANE)
    autopilot.send_heartbeats(260)
    autopilot.send_heartbeats(5, CALIBRATING)
    assert autopilot.reboot_count == 0


def test_boot_time_triggers_one_status():
    autopilot = FakeAutopilot()
    for uptime in (100, 101.1, 101.9, 103):
        autopilot.send_heartbeats()
        autopilot.send_attitude(uptime)
    assert [status.booted_at for status in autopilot.statuses] == [None, -99]


def test_first_status_of_a_new_boot_has_its_boot_time():
    autopilot = FakeAutopilot()
    autopilot.send_heartbeats()
    autopilot.send_attitude(100)
    autopilot.now = 3.5
    autopilot.send_attitude(2)
    assert next(status for status in autopilot.statuses if status.rebooted).booted_at == 1.5


@pytest.mark.parametrize(
    ("packet", "field", "value", "expired_value", "lifetime"),
    [
        (SYS_STATUS, "battery_percent", 80, None, 5),
        (encode_message("extended_sys_state", 0, 2), "landed_state", 2, None, 5),
        (encode_message("current_mode", 0, 0, 7), "intended_mode", 7, 0, 5),
        (encode_message("param_value", b"AUTO_OPTIONS", 1, 9, 1, 0), "parameters", {"AUTO_OPTIONS": 1}, {}, 25),
    ],
)
def test_value_expires_when_its_message_stops(packet, field, value, expired_value, lifetime):
    autopilot = FakeAutopilot()
    autopilot.send_heartbeats(extra_packets=[packet])
    autopilot.send_heartbeats(lifetime)
    assert getattr(autopilot.status, field) == value
    autopilot.send_heartbeats()
    assert getattr(autopilot.status, field) == expired_value
    assert autopilot.status.sensors is None


def test_heartbeat_expires_while_other_messages_continue():
    autopilot = FakeAutopilot()
    autopilot.send_heartbeats()
    for _ in range(6):
        autopilot.now += 1
        autopilot.send_packet(SYS_STATUS)
    assert autopilot.status.online
    assert autopilot.status.armed is None
    assert autopilot.status.custom_mode is None


def test_heartbeat_with_different_mode_overrides_current_mode():
    autopilot = FakeAutopilot(PX4)
    autopilot.send_heartbeats(mode=1, extra_packets=[encode_message("current_mode", 0, 1, 1)])
    autopilot.send_heartbeats(mode=2)
    assert autopilot.status.intended_mode == 2


@pytest.mark.parametrize("initial_state", [{"mode": 5}, {"armed": True}])
def test_sensor_masks_are_outdated_briefly_after_mode_change_or_disarm(initial_state):
    autopilot = FakeAutopilot()
    autopilot.send_heartbeats(3, extra_packets=[SYS_STATUS], **initial_state)
    for expected in (True, False, False, True):
        assert autopilot.status.sensors_settled == expected
        autopilot.send_heartbeats(extra_packets=[SYS_STATUS])


def test_unused_external_mode_slot_is_not_listed():
    autopilot = FakeAutopilot(PX4)
    first_slot, second_slot, *_ = get_autopilot(PX4).external_mode_slots
    autopilot.send_heartbeats()
    autopilot.send_packet(encode_message("available_modes", 25, 18, 0, first_slot, 0, b"Survey"))
    autopilot.send_packet(encode_message("available_modes", 25, 19, 0, second_slot, 2, b"(Mode not available)"))
    assert autopilot.status.own_modes == {first_slot: "Survey"}
    autopilot.send_packet(encode_message("available_modes", 25, 18, 0, first_slot, 2, b"(Mode not available)"))
    assert autopilot.status.own_modes == {}


@pytest.mark.parametrize(
    ("packets", "expected"),
    [
        ([make_fence_status(3)], 0),
        ([make_fence_status(3, is_breached=True)], 1),
        ([make_fence_status(3), make_fence_status(4)], 1),
        ([make_fence_status(3), make_fence_status(4), make_fence_status(3), make_fence_status(4)], 1),
    ],
    ids=["earlier breaches", "active breach", "short breach", "late frame"],
)
def test_new_fence_breach_is_counted_once(packets, expected):
    autopilot = FakeAutopilot()
    autopilot.send_heartbeats(extra_packets=packets)
    assert autopilot.status.fence_breach_count == expected


@pytest.mark.parametrize(("autopilot_id", "expected"), [(PX4, 1), (ARDUPILOT, 3)])
def test_same_reached_item_is_a_repeat_only_on_px4(autopilot_id, expected):
    autopilot = FakeAutopilot(autopilot_id)
    autopilot.send_heartbeats(3, extra_packets=[encode_message("mission_item_reached", 4)])
    assert autopilot.status.reached_count == expected


def test_high_latency_position_triggers_a_status_when_it_changes():
    autopilot = FakeAutopilot(PX4)
    for lat in (474_000_000, 474_000_000, 475_000_000):
        autopilot.send_high_latency(lat)
    positions = [status.position for status in autopilot.statuses if status.position]
    assert [(position.lat, position.alt_m, position.height_m) for position in positions] == [
        (47.4, 520, None),
        (47.5, 520, None),
    ]


def test_high_latency_height_uses_the_known_home_altitude():
    autopilot = FakeAutopilot(PX4)
    position = encode_message("global_position_int", 0, 474_000_000, 85_000_000, 500_000, 12_000, 0, 0, 0, 0)
    autopilot.send_heartbeats(extra_packets=[position])
    autopilot.send_high_latency(altitude=520)
    assert autopilot.status.position.height_m == 32


@pytest.mark.parametrize(
    ("autopilot_id", "custom0", "expected"), [(ARDUPILOT, -127, True), (ARDUPILOT, 1, False), (PX4, -128, None)]
)
def test_high_latency_armed_flag_is_read_only_on_ardupilot(autopilot_id, custom0, expected):
    autopilot = FakeAutopilot(autopilot_id)
    autopilot.send_high_latency(custom0=custom0)
    autopilot.now += 60
    assert autopilot.status.armed is expected


def test_system_zero_is_tracked_as_listen_only():
    autopilot = FakeAutopilot(messages.GENERIC_AUTOPILOT, system=0)
    autopilot.send_heartbeats(armed=True)
    assert autopilot.status.armed
    assert autopilot.status.listen_only
