"""The socket filter and its rules, mostly on a real socket with a fake clock."""

import contextlib
import itertools
import random
import socket
import sys
import time
from types import SimpleNamespace

import pytest

from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents.mavlink.signing import Signer
from mavevents.vehicles.vehicle import CLOCK_MESSAGES, VEHICLE_MESSAGES
from mavevents_workers.bridge.links import socket_filter
from mavevents_workers.bridge.links.filter_rules import FilterRules
from mavevents_workers.bridge.links.socket_filter import Rule, attach_filter
from support.readings import make_gps
from support.rig import wait_until
from support.traffic import generate_onboard_traffic

URGENT_IDS = VEHICLE_MESSAGES - CLOCK_MESSAGES.keys() - {messages.TIMESYNC, messages.GPS_RAW_INT}
SENDER = bytes([1, 1])
PING = messages.Packet(4, b"x")  # neither urgent nor a clock reading

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has socket filters")


class FilteredSocket(contextlib.ExitStack):
    """A UDP socket whose filter follows `filter_rules`. `frame_counts` has the estimate for `SENDER` of each second."""

    def __init__(self):
        super().__init__()
        self.receiver = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self.receiver.bind(("127.0.0.1", 0))
        self.filter_rules = FilterRules(
            CLOCK_MESSAGES, lambda rules: attach_filter(self.receiver, URGENT_IDS, rules), 0
        )
        self.frame_counts = []
        self._sender = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._second = 1

    @property
    def rule(self):
        return self.filter_rules.rules.get(SENDER)

    def send_datagram(self, data):
        """Return True if `data` passes the filter."""
        for datagram in (data, b"end"):
            self._sender.sendto(datagram, self.receiver.getsockname())
        return list(iter(lambda: self.receiver.recv(65535), b"end")) == [data]

    def play_traffic(self, traffic, duration_s):
        """Send `traffic` for `duration_s`, and return the time and the frame of each that passed."""
        end_time = self._second - 1 + duration_s
        passed = []
        for send_time, data in traffic:
            if send_time >= end_time:
                break
            if self.send_datagram(data):
                self.filter_rules.on_datagram(data, "radio")
                passed += [(send_time, frame) for frame in FrameReader().feed(data)]
            if send_time >= self._second:
                self._finish_second()
        self._finish_second()
        return passed

    def _finish_second(self):
        self.filter_rules.on_second(self._second)
        self.frame_counts.append(self.filter_rules.get_frame_counts(1, 1))
        self._second += 1


@pytest.fixture
def filtered():
    if sys.platform != "linux":
        pytest.skip("only Linux has socket filters")
    with FilteredSocket() as filtered_socket:
        yield filtered_socket


@pytest.fixture
def attached_rules(monkeypatch):
    """A list to which each set of rules that a bridge attaches is appended."""
    rule_sets = []

    def record_and_attach(udp_socket, urgent_ids, rules):
        rule_sets.append(rules)
        return attach_filter(udp_socket, urgent_ids, rules)

    monkeypatch.setattr(socket_filter, "attach_filter", record_and_attach)
    return rule_sets


def make_attitude(time_ms):
    return messages.encode_message("attitude", time_ms, *[1] * 6)


def make_position(time_ms):
    return messages.encode_message("global_position_int", time_ms, *[1] * 8)


def build_unsampled_frame(packet, system=1, sign=None):
    """Return a frame with the sequence number 1, which is a multiple of no stride."""
    writer = FrameWriter(system, 1, sign)
    writer.build_frame(packet)
    return writer.build_frame(packet)


def filter_traffic(traffic, should_keep):
    """Yield the frames for which `should_keep(send_time, message_id)` is true, with consecutive sequence numbers."""
    writer = FrameWriter(1, 1)
    for send_time, data in traffic:
        (frame,) = FrameReader().feed(data)
        if should_keep(send_time, frame.message_id):
            yield send_time, writer.build_frame(messages.Packet(frame.message_id, frame.payload))


def get_times(passed, message_ids, after=0):
    return [send_time for send_time, frame in passed if frame.message_id in message_ids and send_time > after]


def get_longest_interval(times):
    return max(later - earlier for earlier, later in itertools.pairwise(times))


def get_uptime_ms(vehicle, offset_s=0):
    return int(1000 * (time.monotonic() - vehicle.model.booted_at + offset_s))


def stream_until(vehicle, condition):
    """Send ATTITUDE at a high rate until `condition()` is true."""

    def send_and_check():
        vehicle.send_packets(*[make_attitude(get_uptime_ms(vehicle))] * 6)
        return condition()

    wait_until(send_and_check)


def test_filter_drops_only_single_unneeded_frames_of_a_sender_with_a_rule(filtered):
    rules = {bytes([7, 1]): Rule(3, frozenset({messages.GLOBAL_POSITION_INT})), SENDER: Rule(5, frozenset(), 20)}
    assert attach_filter(filtered.receiver, URGENT_IDS, rules)
    frame = build_unsampled_frame(make_attitude(5))
    sign = Signer(bytes(32), time.time).compute_signature
    expected_dropped = [
        frame,
        build_unsampled_frame(make_attitude(5), sign=sign),
        build_unsampled_frame(make_attitude(5), system=7),
        build_unsampled_frame(make_position(20)),
    ]
    urgent_packets = [messages.Packet(message_id, b"x") for message_id in URGENT_IDS]
    malformed = [frame * 2, frame[:20], frame[20:], frame[:3], b"", b"noise" + frame, b"\xfe" + frame[1:]]
    expected_passed = [
        *(build_unsampled_frame(packet, sign=signer) for packet in urgent_packets for signer in (None, sign)),
        FrameWriter(1, 1).build_frame(make_attitude(5)),
        build_unsampled_frame(make_attitude(5), system=2),
        build_unsampled_frame(make_position(20), system=7),
        *(build_unsampled_frame(make_position(time_ms)) for time_ms in (0, 19, 256)),
        *malformed,
    ]
    assert [data for data in expected_dropped + expected_passed if filtered.send_datagram(data)] == expected_passed


def test_filter_without_rules_passes_everything(filtered):
    attach_filter(filtered.receiver, URGENT_IDS, {SENDER: Rule(5, frozenset())})
    assert attach_filter(filtered.receiver, URGENT_IDS, {})
    assert filtered.send_datagram(build_unsampled_frame(make_attitude(5)))


def test_mission_progress_fence_and_high_latency_messages_are_urgent():
    assert {messages.MISSION_ITEM_REACHED, messages.FENCE_STATUS, messages.HIGH_LATENCY2} <= URGENT_IDS


def test_onboard_traffic_is_reduced_to_urgent_messages_and_clock_samples(filtered):
    traffic = generate_onboard_traffic()
    filtered.play_traffic(traffic, 1)
    passed = filtered.play_traffic(traffic, 20)
    expected_counts = {messages.SYS_STATUS: 100, messages.SYSTEM_TIME: 20, messages.MISSION_CURRENT: 20}
    assert {message_id: len(get_times(passed, {message_id})) for message_id in expected_counts} == expected_counts
    assert len(passed) - len(get_times(passed, {messages.GPS_RAW_INT})) < 20 * 36
    reading_times = get_times(passed, CLOCK_MESSAGES)
    assert len(reading_times) > 20 * 4
    assert get_longest_interval(reading_times) < 1.5
    assert {missed_count for _, missed_count in filter(None, filtered.frame_counts)} == {0}


@pytest.mark.parametrize(
    ("rate_hz", "is_time_constant", "max_rate_hz"), [(1, False, 1), (5, False, 2), (10, False, 3.5), (10, True, 10)]
)
def test_gps_readings_pass_at_least_about_once_a_second(filtered, rate_hz, is_time_constant, max_rate_hz):
    def generate_traffic():
        writer = FrameWriter(1, 1)
        for step in itertools.count(1):
            gps = make_gps(time_us=8 << 16 if is_time_constant else 2500 * step)
            packet = make_attitude(60_000 + int(2.5 * step)) if step % (400 // rate_hz) else gps
            yield step / 400, writer.build_frame(packet)

    times = get_times(filtered.play_traffic(generate_traffic(), 18), {messages.GPS_RAW_INT}, after=8)
    assert get_longest_interval(times) <= 1.25
    assert len(times) / 10 <= max_rate_hz + 0.1


@pytest.mark.parametrize(
    ("initial_rate_hz", "rate_hz"), [*((rate, rate) for rate in (2, 5, 8, 10, 30, 50, 200)), (50, 10), (0, 50)]
)
def test_positions_pass_evenly_at_a_limited_rate(filtered, initial_rate_hz, rate_hz):
    def generate_traffic():
        writer = FrameWriter(1, 1)
        for step in itertools.count(1):
            current_rate_hz = initial_rate_hz if step < 2 * 400 else rate_hz
            is_position = current_rate_hz and step % (400 // current_rate_hz) == 0
            make_packet = make_position if is_position else make_attitude
            yield step / 400, writer.build_frame(make_packet(60_000 + int(2.5 * step)))

    times = get_times(filtered.play_traffic(generate_traffic(), 14), {messages.GLOBAL_POSITION_INT}, after=4)
    assert get_longest_interval(times) <= max(0.38, 1 / rate_hz) + 0.01
    assert len(times) / 10 <= 13 + rate_hz / filtered.rule.stride


@pytest.mark.parametrize("seconds_with_gps", [(), range(6), range(6, 99)])
def test_local_positions_pass_evenly_while_there_is_no_global_position(filtered, seconds_with_gps):
    def should_keep(send_time, message_id):
        return message_id != messages.GLOBAL_POSITION_INT or int(send_time) in seconds_with_gps

    passed = filtered.play_traffic(filter_traffic(generate_onboard_traffic(), should_keep), 16)
    expected_id = messages.GLOBAL_POSITION_INT if 15 in seconds_with_gps else messages.LOCAL_POSITION_NED
    times = get_times(passed, {expected_id}, after=9)
    assert get_longest_interval([9, *times, 16]) <= 0.39
    assert len(times) / 7 <= 14


def test_timesync_passes_if_the_sender_has_no_other_clock(filtered):
    writer = FrameWriter(1, 1)
    filtered.play_traffic(((step / 200, writer.build_frame(PING)) for step in range(999)), 2)
    assert filtered.rule
    assert filtered.send_datagram(build_unsampled_frame(messages.encode_message("timesync", 0, 10**9)))


def test_sample_estimates_the_frame_loss(filtered):
    rng = random.Random(1)
    filtered.play_traffic((item for item in generate_onboard_traffic() if rng.random() >= 0.05), 60)
    received_count, missed_count = map(sum, zip(*filter(None, filtered.frame_counts), strict=True))
    assert missed_count / (received_count + missed_count) == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize(("loss", "jitter_s"), [(0.6, 0), (0, 0.3)])
def test_rule_is_removed_when_frames_are_lost_or_reordered(filtered, loss, jitter_s):
    rng = random.Random(1)
    traffic = generate_onboard_traffic()
    filtered.play_traffic(traffic, 2)
    assert filtered.rule
    delayed = [(send_time + jitter_s * rng.random(), data) for send_time, data in itertools.islice(traffic, 4000)]
    filtered.play_traffic(sorted(item for item in delayed if rng.random() >= loss), 9)
    assert filtered.frame_counts[-3:] == [None] * 3


@pytest.mark.parametrize("cause", ["silence", "second peer", "several frames per datagram"])
def test_removed_rule_passes_all_frames_and_its_gaps_count_as_no_loss(filtered, cause):
    traffic = generate_onboard_traffic()
    filtered.play_traffic(traffic, 2)
    assert filtered.rule
    if cause == "second peer":
        filtered.filter_rules.on_datagram(build_unsampled_frame(messages.build_heartbeat(2, messages.PX4)), "wifi")
    elif cause == "several frames per datagram":
        filtered.filter_rules.on_datagram(build_unsampled_frame(make_attitude(5)) * 2, "radio")
    filtered.play_traffic([] if cause == "silence" else traffic, 1)
    assert filtered.send_datagram(build_unsampled_frame(make_attitude(5)))
    for _ in range(3):
        filtered.play_traffic([], 1)
    assert filtered.frame_counts[-3] == (0, 0)
    assert filtered.frame_counts[-1] is None


@pytest.mark.parametrize(
    ("rate_hz", "clock_speed", "has_rule"), [(100, 1, True), (100, 0.5, True), (100, 10, False), (12, 1, False)]
)
def test_slow_sender_and_accelerated_simulation_get_no_rule(filtered, rate_hz, clock_speed, has_rule):
    writer = FrameWriter(1, 1)
    times = (step / rate_hz for step in range(999))
    filtered.play_traffic(
        ((now, writer.build_frame(make_attitude(int(1 + 1000 * clock_speed * now)))) for now in times), 2
    )
    assert bool(filtered.rule) == has_rule


def test_stride_is_shortened_if_its_sample_has_no_clock_reading(filtered):
    writer = FrameWriter(1, 1)
    frames = [writer.build_frame(make_attitude(5) if sequence % 31 else PING) for sequence in range(256)]
    filtered.play_traffic(((step / 400, frame) for step, frame in enumerate(itertools.cycle(frames))), 6)
    assert filtered.rule.stride == 29


def test_rule_is_recreated_when_clock_streams_start(filtered):
    def should_keep(send_time, message_id):
        return message_id not in (30, messages.GLOBAL_POSITION_INT) or send_time >= 1  # 30 is ATTITUDE

    traffic = generate_onboard_traffic()
    filtered.play_traffic(filter_traffic(traffic, should_keep), 1)
    assert filtered.rule.stride == 5
    filtered.play_traffic(traffic, 3)
    assert filtered.rule.stride == 31


def test_system_without_socket_filters_has_no_rule_and_no_estimate():
    filter_rules = FilterRules(CLOCK_MESSAGES, lambda _: False, 0.0)
    for _, data in itertools.islice(generate_onboard_traffic(), 400):
        filter_rules.on_datagram(data, "radio")
    filter_rules.on_second(1.0)
    assert filter_rules.rules == {}
    assert filter_rules.get_frame_counts(1, 1) is None


def test_counting_is_suspended_for_a_flood_that_yields_no_rule():
    filter_rules = FilterRules(CLOCK_MESSAGES, lambda _: True, 0.0)
    for _, data in itertools.islice(generate_onboard_traffic(), 4000):  # ten times real time
        filter_rules.on_datagram(data, "radio")
    for second, expected in ((1, False), (10, False), (11, True)):
        filter_rules.on_second(second)
        assert filter_rules.is_counting == expected


@pytest.mark.parametrize("platform", [sys.platform, "darwin"])
def test_high_rate_vehicle_keeps_its_events_link_quality_and_reboot(rig, attached_rules, monkeypatch, platform):
    monkeypatch.setattr(socket_filter, "sys", SimpleNamespace(platform=platform))
    rig.start_workers()
    vehicle = rig.start_ready_vehicle()
    stream_until(vehicle, lambda: attached_rules)
    vehicle.send_counter_events(5)
    stream_until(vehicle, lambda: len(rig.get_counter_values()) == 5)
    assert not any(event["recovered"] for event in rig.read_stream() if event["name"] == "counter")
    measured_at = rig.get_json("link:scout")["updated_at"] + 2.5
    stream_until(vehicle, lambda: rig.get_json("link:scout")["updated_at"] > measured_at)
    assert rig.get_json("link:scout")["quality"] == 1
    vehicle.reboot()
    stream_until(vehicle, lambda: rig.get_json("link:scout")["counters"]["reboots"] == 1)


@linux_only
def test_second_vehicle_with_the_id_of_a_filtered_vehicle_is_detected(rig, attached_rules):
    rig.start_workers("bridge")
    vehicle = rig.start_vehicle()
    other_writer = FrameWriter(1, 1)
    stream_until(vehicle, lambda: attached_rules and attached_rules[-1])

    def send_other_frames(count):
        for _ in range(count):
            vehicle.send_bytes(other_writer.build_frame(make_attitude(get_uptime_ms(vehicle, offset_s=900))))

    stream_until(vehicle, lambda: send_other_frames(1) or rig.get_json("link:scout")["shared_id"])
    stream_until(vehicle, lambda: send_other_frames(5) or attached_rules[-1] == {})
