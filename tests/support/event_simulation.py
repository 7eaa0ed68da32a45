"""A discrete-event simulation of an event sender, a lossy link, and the bridge, parser and health worker logic."""

import heapq
import itertools
import math
import random
from functools import cache, partial
from typing import NamedTuple

from mavevents.events.sender import FIRST_SEQUENCE, Sender
from mavevents.mavlink import messages
from mavevents.mavlink.messages import CurrentSequence, Event, Frame, RequestEvent
from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.status import VehicleStatus
from mavevents.vehicles.boots import TrackerOptions
from mavevents.vehicles.vehicle import Vehicle, VehicleOptions
from mavevents_workers.simulator.px4_enums import MODE_NUMBERS, MODES
from support.pipeline import DEFINITIONS, Pipeline
from support.reboot_oracle import RebootOracle
from support.samples import make_frame

_HEARTBEAT = make_frame(messages.build_heartbeat(2, messages.PX4, custom_mode=MODE_NUMBERS["loiter"]))
_TELEMETRY_PERIOD_S = 0.2
_TAG_OFFSET = 36  # in an event's arguments; no definition reads these last bytes


class EventTag(NamedTuple):
    """An event's true boot, and its true index in that boot. Both count from 0."""

    boot: int
    index: int


class SentReport(NamedTuple):
    first_index: int
    last_index: int
    is_ready: bool


def read_event_tag(event):
    data = bytes.fromhex(event.data)
    return EventTag(data[_TAG_OFFSET] - 1, int.from_bytes(data[_TAG_OFFSET + 1 : _TAG_OFFSET + 3], "big") - 1)


@cache
def _encode_report(is_ready, check_count):
    """Return the id and the argument bytes of each event in a health report."""
    modes = list(MODES) if is_ready else []
    summary = {"chunk_idx": 0, "error": 0, "warning": 0}
    events = [
        ("commander_arming_check_summary", summary | {"can_arm": modes, "can_run": modes}),
        *[("check_modes_mission", {"modes": ["mission"], "health_component_index": 0})] * check_count,
        ("commander_health_summary", summary | {"is_present": 0}),
    ]
    return [(DEFINITIONS.get(name).id, DEFINITIONS.get(name).encode(values)) for name, values in events]


class EventSimulation:
    """`loss` and `duplication` are probabilities per frame. `delay`, `jitter` and `uptime` are in seconds.

    With `checks_verdict`, the outputs also go through a `Pipeline`, and each step asserts that a verdict of "ready"
    rests on the newest report that the bridge knows of.
    """

    def __init__(self, seed, loss=0.0, delay=0.02, jitter=0.0, duplication=0.0, uptime=60.0, checks_verdict=False):
        self.rng = random.Random(seed)
        self.now = 1000.0
        self.loss = 0.0  # until the bridge has found the vehicle
        self.sent_counts = []  # events, for each boot
        self.known_counts = []  # for each boot, the events that the bridge has received or seen announced
        self.request_count = 0
        self.is_ready = True  # the vehicle's true state
        self.can_arm = None  # the verdict
        self._delay = delay
        self._jitter = jitter
        self._duplication = duplication
        self._checks_verdict = checks_verdict
        self._is_link_up = True
        self._is_powered = True
        self._schedule = []  # a heap of (time, tiebreaker, callback)
        self._tiebreakers = itertools.count()
        self._boot_ids = (f"boot{number}" for number in itertools.count())
        self._reports = []  # a list of `SentReport` for each boot
        self._outputs = []
        self._newest_received_boot = 0
        self._last_announcement_at = -math.inf
        self._oracle = RebootOracle(int(uptime * 1000), self.now)
        self._pipeline = Pipeline()
        self._bridge = self._create_bridge()
        self._start_boot(uptime)
        self._schedule_callback(self.now, partial(self._send_telemetry, 0))
        self.advance_time(4)
        self.loss = loss

    @property
    def has_undetectable_reboot(self):
        return self._oracle.has_undetectable_reboot(self.now)

    @property
    def events(self):
        return [output for output in self._outputs if isinstance(output, RawEvent)]

    @property
    def losses(self):
        return [output for output in self._outputs if isinstance(output, LossNotice)]

    # Steps

    def send_burst(self, event_count):
        for _ in range(event_count):
            self._send_event(DEFINITIONS.get("booted").id, b"")

    def send_report(self, is_ready, check_count=3):
        self.is_ready = is_ready
        first_index = self.sent_counts[-1]
        self._reports[-1].append(SentReport(first_index, first_index + check_count + 1, is_ready))
        for event_id, arguments in _encode_report(is_ready, check_count):
            self._send_event(event_id, arguments)

    def interrupt_link(self, duration, event_count):
        """Drop all frames for `duration` seconds, including `event_count` new events."""
        self._is_link_up = False
        self.send_burst(event_count)
        self.advance_time(duration)
        self._is_link_up = True

    def reboot_vehicle(self, downtime, outage_duration, event_count):
        """Power off for `downtime` seconds. The new boot starts with `interrupt_link(outage_duration, event_count)`."""
        self._is_powered = False
        self.advance_time(downtime)
        self._is_powered = True
        self._start_boot(0.1)
        self.interrupt_link(outage_duration, event_count)

    def restart_bridge(self, downtime, event_count):
        """Stop the bridge while the vehicle sends `event_count` events, and resume from its checkpoint."""
        checkpoints = self._bridge.create_checkpoints(0)
        self._bridge = None
        if self._may_have_deferred_messages():  # a checkpoint does not include those
            self.known_counts[-2:] = [0] * len(self.known_counts[-2:])
        self._oracle.on_bridge_restart()
        self._pipeline.machine.on_bridge_lost()
        self.send_burst(event_count)
        self.advance_time(downtime)
        self._bridge = self._create_bridge()
        self._on_outputs(
            self._bridge.resume_from_checkpoints(checkpoints, 0, self.now) + self._bridge.emit_status(self.now)
        )

    def request_from_other_client(self):
        """Answer a ground station's request for the whole ring buffer."""
        last_sequence = (FIRST_SEQUENCE - 1 + self.sent_counts[-1]) & 0xFFFF
        self._answer_request(RequestEvent((last_sequence - 25) & 0xFFFF, last_sequence, 1, 1))

    def advance_time(self, seconds):
        end_time = self.now + seconds
        while True:
            bridge_deadline = self._bridge.deadline if self._bridge else math.inf
            next_time = min(bridge_deadline, self._schedule[0][0])
            if next_time > end_time:
                break
            self.now = max(self.now, next_time)
            if bridge_deadline <= self.now:
                self._on_outputs(self._bridge.on_timer(self.now))
            else:
                _, _, callback = heapq.heappop(self._schedule)
                callback()
        self.now = end_time

    # The link

    def _schedule_callback(self, time, callback):
        heapq.heappush(self._schedule, (time, next(self._tiebreakers), callback))

    def _transmit_frame(self, on_arrival):
        copy_count = 2 if self.rng.random() < self._duplication else 1
        for _ in range(copy_count):
            if self._is_link_up and self._is_powered and self.rng.random() >= self.loss:
                self._schedule_callback(self.now + self._delay + self.rng.random() * self._jitter, on_arrival)

    # The vehicle

    @property
    def _current_boot(self):
        return len(self.sent_counts) - 1

    def _start_boot(self, uptime):
        self._sender = Sender(self.now - uptime)
        self.sent_counts.append(0)
        self.known_counts.append(0)
        self._reports.append([])

    def _send_packet(self, packet, event_number=0):
        frame = Frame(1, 1, packet.message_id, packet.payload, _HEARTBEAT.raw)
        self._transmit_frame(partial(self._on_frame_received, frame, self._current_boot, event_number))

    def _send_message(self, message):
        has_event_number = isinstance(message, Event | CurrentSequence)
        event_number = (message.sequence - FIRST_SEQUENCE + 1) & 0xFFFF if has_event_number else 0
        self._send_packet(messages.pack_message(message), event_number)

    def _send_event(self, event_id, arguments):
        self.sent_counts[-1] += 1
        # The last byte is not zero, so that no part of the tag is stripped as padding.
        tag = bytes([self._current_boot + 1]) + self.sent_counts[-1].to_bytes(2, "big") + b"!"
        self._send_message(
            self._sender.create_event(event_id, 0x66, arguments.ljust(_TAG_OFFSET, b"\0") + tag, self.now)
        )

    def _send_telemetry(self, tick):
        self._schedule_callback(self.now + _TELEMETRY_PERIOD_S, partial(self._send_telemetry, tick + 1))
        boot_ms = self._sender.get_time_boot_ms(self.now)
        self._send_packet(messages.Packet(messages.ATTITUDE, boot_ms.to_bytes(4, "little")))
        if tick % 5 == 0:
            self._transmit_frame(partial(self._on_frame_received, _HEARTBEAT, None, 0))
            if self._bridge:
                self._on_outputs(self._bridge.emit_status_if_changed(self.now))
        for announcement in self._sender.on_timer(self.now):
            self._send_message(announcement)

    def _answer_request(self, request):
        if self._is_powered:
            for reply in self._sender.on_request(request, 250, 25):
                self._send_message(reply)

    def _answer_report_request(self):
        if self._is_powered:
            self.send_report(self.is_ready)

    # The bridge and the workers

    def _create_bridge(self):
        options = VehicleOptions(TrackerOptions(self._boot_ids.__next__), clock=str(self.now))
        return Vehicle(1, "scout", options, self.now)

    def _may_have_deferred_messages(self):
        reading = self._oracle.last_reading
        is_clock_outdated = self.now - reading.received_at > 1.5 or reading.boot < self._current_boot
        return is_clock_outdated or self._last_announcement_at >= reading.received_at

    def _on_frame_received(self, frame, boot, event_number):
        """`boot` is None for a heartbeat, which does not identify its boot."""
        if not self._bridge:
            return
        if boot is not None:
            self.known_counts[boot] = max(self.known_counts[boot], event_number)
            self._newest_received_boot = max(self._newest_received_boot, boot)
        if frame.message_id == messages.EVENT:
            boot_ms = messages.unpack_message(Event, frame.payload).time_boot_ms
            self._oracle.on_event(boot, event_number, boot_ms, self.now)
        elif frame.message_id == messages.CURRENT_EVENT_SEQUENCE:
            self._last_announcement_at = self.now
            self._oracle.on_announcement(boot, event_number, self.now)
        elif frame.message_id == messages.ATTITUDE:
            self._oracle.on_reading(boot, int.from_bytes(frame.payload, "little"), self.now)
        self._on_outputs(self._bridge.on_frame(frame, "radio", self.now))

    def _on_outputs(self, outputs):
        for output in outputs:
            if isinstance(output, RequestEvent):
                self.request_count += 1
                self._transmit_frame(partial(self._answer_request, output))
                continue
            self._outputs.append(output)
            if self._checks_verdict and isinstance(output, RawEvent | VehicleStatus):
                self._pipeline.enqueue_input(output)
        if self._checks_verdict:
            self._check_verdict()

    def _check_verdict(self):
        requests = self._pipeline.process_inputs(self.now)
        if requests:
            self._transmit_frame(self._answer_report_request)
        self.can_arm = self._pipeline.machine.can_arm
        if not self.can_arm or self.has_undetectable_reboot:
            return
        boot, index = read_event_tag(self._pipeline.last_report)
        assert boot == self._newest_received_boot, "ready, based on a report from an earlier boot"
        known_reports = [report for report in self._reports[boot] if report.first_index < self.known_counts[boot]]
        assert known_reports[-1].last_index == index, "ready, based on a report that is known to be outdated"
        assert known_reports[-1].is_ready, "ready, based on a failing report"
