"""Decides which senders on a UDP link get a socket filter rule, which avoids a wake-up for most telemetry.

- A sender is first received unfiltered for one second. It gets a rule if it has a high rate and a single peer, sends
  one frame per datagram, and its clock is no faster than real time (a simulation's may be).
- Required messages always pass. Of the other frames, those whose sequence number is a multiple of the rule's stride
  pass. This sample measures the link quality, and yields several clock readings per second.
- About five evenly spaced positions pass per second: local positions if the sender has no global ones, as indoors.
- A second without a clock reading shortens the stride.
- A GPS_RAW_INT with a high rate is sampled by its time. After 2 s without one all pass, as it may be constant.
- A rule is removed when the sender's rate changes substantially.
- A sender has no rule while many frames are lost or reordered, because a sample cannot distinguish the two.

This module does no I/O. `socket_filter.py` applies the rules.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping

from mavevents.mavlink.frame_counter import FrameCounter
from mavevents.mavlink.frames import SIGNATURE_BYTES
from mavevents.mavlink.messages import GLOBAL_POSITION_INT, GPS_RAW_INT, LOCAL_POSITION_NED, START_V2, TIMESYNC
from mavevents_workers.bridge.links.socket_filter import FULL_WINDOW_MS, Rule

_MIN_SAMPLE_RATE_HZ = 8
_MIN_READING_RATE_HZ = 5
_MIN_POSITION_RATE_HZ = 3
_TARGET_POSITION_RATE_HZ = 5
_MAX_POSITION_RATE_HZ = 12
_MIN_WINDOW_MS = 16
_HIGH_CLOCK_RATE_HZ = 9.5  # of one message id
_HIGH_GPS_RATE_HZ = 4.5
_MAX_SECONDS_WITHOUT_GPS = 2
_MIN_STRIDE = 3
_MAX_STRIDE = 31
_MAX_CLOCK_SPEED = 1.1
_MIN_MEASUREMENT_S = 0.5
# The largest fraction of frames whose sequence number does not follow the previous frame's.
_MAX_DISORDER_FOR_NEW_RULE = 0.1
_MAX_DISORDER_UNDER_RULE = 0.34
_MAX_RULES = 80  # a kernel may limit a filter to 20 kB
_MAX_SENDERS = 1024
_REMOVED_RULE_GRACE_S = 2
# Counting costs CPU, so it is suspended if more frames than this per second have yielded no rule.
_MAX_UNFILTERED_RATE_HZ = 2000
_SUSPENSION_S = 10.0


class _SenderStatistics:
    """One sender's traffic in the current second. Under a rule, `frame_count` includes only the sample."""

    def __init__(self, peer: Hashable) -> None:
        self.peer = peer
        self.has_single_peer = True
        self.frame_count = 0
        self.out_of_order_count = 0
        self.expected_sequence: int | None = None
        self.sample_counter: FrameCounter | None = None
        self.readings: Counter[int] = Counter()  # clock messages, by id
        self.readings_in_window: Counter[int] = Counter()  # those whose time was within the rule's window
        self.gps_count = 0
        self.previous_seconds_without_gps = 0
        self.first_time_ms = 0
        self.last_time_ms = 0

    @property
    def seconds_without_gps(self) -> int:
        return 0 if self.gps_count else self.previous_seconds_without_gps + 1


class FilterRules:
    """Maintains the rules of one socket. A sender is two bytes: its system id and its component id.

    `clock_fields` maps a message id to the payload slice with its boot time. `apply_rules` installs a set of rules,
    and returns False if the system does not support that.
    """

    def __init__(
        self, clock_fields: Mapping[int, slice], apply_rules: Callable[[dict[bytes, Rule]], bool], now: float
    ) -> None:
        self.rules: dict[bytes, Rule] = {}
        self.is_counting = True
        self._clock_fields = clock_fields
        self._apply_rules = apply_rules
        self._is_supported = True
        self._interval_started_at = now
        self._suspended_until = now
        self._initial_rates_hz: dict[bytes, float] = {}  # each sender's frame rate when its rule was created
        self._statistics: dict[bytes, _SenderStatistics] = {}
        self._multi_frame_peers: set[Hashable] = set()
        self._frame_counts: dict[bytes, tuple[int, int]] = {}
        self._grace_periods_s: dict[bytes, int] = {}  # for how long a removed rule may still explain a sender's gaps

    def on_datagram(self, data: bytes, peer: Hashable) -> int:
        """Count a datagram; call it while `is_counting`. Returns an estimate of those dropped since the previous."""
        if len(data) <= 12 or data[0] != START_V2 or len(data) != 12 + data[1] + SIGNATURE_BYTES * data[2]:
            # A MAVLink 1 frame, such as a ground station's heartbeat, does not imply several frames per datagram.
            if START_V2 in data:
                self._multi_frame_peers.add(peer)
            return 0
        sender = data[5:7]
        statistics = self._statistics.get(sender)
        if statistics is None:
            if len(self._statistics) >= _MAX_SENDERS:
                return 0
            statistics = self._statistics[sender] = _SenderStatistics(peer)
        elif peer != statistics.peer:
            statistics.has_single_peer = False
        rule = self.rules.get(sender)
        message_id = data[7] | data[8] << 8
        if clock_field := self._clock_fields.get(message_id):
            statistics.last_time_ms = int.from_bytes(data[10 : 10 + data[1]][clock_field], "little")
            statistics.first_time_ms = statistics.first_time_ms or statistics.last_time_ms
            statistics.readings[message_id] += 1
            if rule is None or data[10] < rule.position_window_ms:
                statistics.readings_in_window[message_id] += 1
        elif message_id == GPS_RAW_INT:
            statistics.gps_count += 1
        return _count_sample(statistics, data[4], rule.stride if rule else 1)

    def on_second(self, now: float) -> None:
        """Evaluate the traffic of the last second, and install the resulting rules."""
        measured = self._statistics
        elapsed_s = max(now - self._interval_started_at, 1e-3)
        self._statistics = {}
        self._interval_started_at = now
        self._grace_periods_s = {sender: left_s - 1 for sender, left_s in self._grace_periods_s.items() if left_s}
        self._frame_counts = {
            sender: _extrapolate_counts(statistics, self.rules[sender])
            for sender, statistics in measured.items()
            if sender in self.rules
        }
        self._install_rules(self._compute_rules(measured, elapsed_s))
        self._multi_frame_peers = set()
        frame_count = sum(statistics.frame_count for statistics in measured.values())
        if not self.rules and frame_count > _MAX_UNFILTERED_RATE_HZ:
            self._suspended_until = now + _SUSPENSION_S
        self.is_counting = self._is_supported and now >= self._suspended_until

    def get_frame_counts(self, system: int, component: int) -> tuple[int, int] | None:
        """Return the estimated received and missed frames of the last second, or None for an unfiltered sender."""
        sender = bytes([system, component])
        is_filtered = sender in self.rules or sender in self._grace_periods_s
        return self._frame_counts.get(sender, (0, 0) if is_filtered else None)

    def _compute_rules(self, measured: dict[bytes, _SenderStatistics], elapsed_s: float) -> dict[bytes, Rule]:
        """Return the next rules, and start the next second's statistics for their senders."""
        rules: dict[bytes, Rule] = {}
        for sender, statistics in measured.items():
            if len(rules) >= _MAX_RULES or not self._is_eligible(sender, statistics, elapsed_s):
                continue
            previous_rule = self.rules.get(sender)
            compute_rule = self._update_rule if previous_rule else self._create_rule
            rule = compute_rule(sender, statistics, elapsed_s)
            if rule is None:
                continue
            if statistics.seconds_without_gps >= _MAX_SECONDS_WITHOUT_GPS:
                rule = rule._replace(passed_ids=rule.passed_ids | {GPS_RAW_INT})
            rules[sender] = _adjust_position_window(rule, statistics, elapsed_s)
            self._statistics[sender] = _SenderStatistics(statistics.peer)
            self._statistics[sender].previous_seconds_without_gps = statistics.seconds_without_gps
            if previous_rule and rule.stride == previous_rule.stride:
                self._statistics[sender].sample_counter = statistics.sample_counter
        return rules

    def _install_rules(self, rules: dict[bytes, Rule]) -> None:
        if rules == self.rules:
            return
        if not self._apply_rules(rules):
            self._is_supported = False
            rules = {}
            self._apply_rules(rules)
        self._grace_periods_s |= dict.fromkeys(self.rules.keys() - rules.keys(), _REMOVED_RULE_GRACE_S)
        self.rules = rules

    def _is_eligible(self, sender: bytes, statistics: _SenderStatistics, elapsed_s: float) -> bool:
        max_disorder = _MAX_DISORDER_UNDER_RULE if sender in self.rules else _MAX_DISORDER_FOR_NEW_RULE
        is_ordered = statistics.out_of_order_count <= max_disorder * statistics.frame_count
        is_real_time = (statistics.last_time_ms - statistics.first_time_ms) / 1000 <= _MAX_CLOCK_SPEED * elapsed_s
        has_simple_peer = statistics.has_single_peer and statistics.peer not in self._multi_frame_peers
        return elapsed_s >= _MIN_MEASUREMENT_S and has_simple_peer and is_ordered and is_real_time

    def _create_rule(self, sender: bytes, statistics: _SenderStatistics, elapsed_s: float) -> Rule | None:
        high_rate_readings = {
            message_id: count
            for message_id, count in statistics.readings.items()
            if count / elapsed_s >= _HIGH_CLOCK_RATE_HZ
        }
        frame_rate_hz = statistics.frame_count / elapsed_s
        stride = min(frame_rate_hz / _MIN_SAMPLE_RATE_HZ, _MAX_STRIDE)
        if high_rate_readings:
            stride = min(stride, sum(high_rate_readings.values()) / elapsed_s / _MIN_READING_RATE_HZ)
        if stride < _MIN_STRIDE:
            return None
        self._initial_rates_hz[sender] = frame_rate_hz
        passed_ids = frozenset(self._clock_fields) - {*high_rate_readings, GLOBAL_POSITION_INT}
        # PX4 sends TIMESYNC at 10 Hz. It is redundant if another clock message has a high rate.
        if not high_rate_readings:
            passed_ids |= {TIMESYNC}
        if statistics.gps_count / elapsed_s < _HIGH_GPS_RATE_HZ:
            passed_ids |= {GPS_RAW_INT}
        # An odd stride cannot stay in phase with the sender's schedule, because sequence numbers wrap at 256.
        odd_stride = (int(stride) - 1) | 1
        return Rule(odd_stride, passed_ids)

    def _update_rule(self, sender: bytes, statistics: _SenderStatistics, elapsed_s: float) -> Rule | None:
        rule = self.rules[sender]
        frame_rate_hz = statistics.frame_count / elapsed_s * 256 / _get_sample_size(rule.stride)
        rate_ratio = frame_rate_hz / self._initial_rates_hz[sender]
        # Clock messages may also have started after the rule was created, as they do while an autopilot boots.
        has_new_clock = max(statistics.readings.values(), default=0) / elapsed_s > 4 * _MIN_READING_RATE_HZ
        needs_longer_stride = (rate_ratio > 2 or has_new_clock) and rule.stride < _MAX_STRIDE // 2
        if rate_ratio < 0.5 or needs_longer_stride:
            return None
        sampled_clock_ids = self._clock_fields.keys() - rule.passed_ids - {GLOBAL_POSITION_INT}
        if sampled_clock_ids and not statistics.readings:
            return rule._replace(stride=rule.stride - 2) if rule.stride > _MIN_STRIDE else None
        return rule


def _get_sample_size(stride: int) -> int:
    """Return how many of the 256 sequence numbers are multiples of `stride`."""
    return 255 // stride + 1


def _count_sample(statistics: _SenderStatistics, sequence: int, stride: int) -> int:
    """Count a frame if it belongs to the sample. Returns the number of dropped frames that it represents."""
    if sequence % stride:
        return 0
    statistics.frame_count += 1
    if sequence != statistics.expected_sequence and statistics.expected_sequence is not None:
        statistics.out_of_order_count += 1
    statistics.expected_sequence = sequence + stride if sequence + stride < 256 else 0
    if stride > 1:
        if statistics.sample_counter is None:
            statistics.sample_counter = FrameCounter(sequence // stride, _get_sample_size(stride))
        statistics.sample_counter.count_frame(sequence // stride)
    return stride - 1


def _extrapolate_counts(statistics: _SenderStatistics, rule: Rule) -> tuple[int, int]:
    if statistics.sample_counter is None:
        return 0, 0
    received_count, missed_count = statistics.sample_counter.collect_counts()
    return received_count * rule.stride, missed_count * rule.stride


def _adjust_position_window(rule: Rule, statistics: _SenderStatistics, elapsed_s: float) -> Rule:
    """Make the window slightly longer than the interval between positions, so that each window contains one."""
    has_global_position = statistics.readings[GLOBAL_POSITION_INT] > 0
    if rule.position_id == LOCAL_POSITION_NED and has_global_position:
        return rule._replace(position_id=GLOBAL_POSITION_INT, position_window_ms=FULL_WINDOW_MS)
    if not has_global_position and rule.position_window_ms == FULL_WINDOW_MS:
        rule = rule._replace(position_id=LOCAL_POSITION_NED)
    position_count = statistics.readings_in_window[rule.position_id]
    rate_hz = position_count / elapsed_s
    if position_count >= _MIN_POSITION_RATE_HZ and rate_hz <= _MAX_POSITION_RATE_HZ:
        return rule
    window_ms = round(rule.position_window_ms * _TARGET_POSITION_RATE_HZ / rate_hz) if rate_hz else FULL_WINDOW_MS
    return rule._replace(position_window_ms=min(max(window_ms, _MIN_WINDOW_MS), FULL_WINDOW_MS))
