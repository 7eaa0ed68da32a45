"""A lossy, delaying radio between a vehicle and the bridge."""

import contextlib
import heapq
import random
import time

from support.firmware.station import UdpThread
from support.rig import find_free_port


class Radio(UdpThread):
    """The vehicle sends to `port`. Each frame is dropped with probability `loss`, or delayed independently."""

    def __init__(self, bridge_port, *, loss=0.0, get_delays=lambda rng: [0]):
        """`get_delays` returns the delay in seconds of each copy of a frame."""
        self.port = find_free_port()
        self.loss = loss
        self.get_delays = get_delays
        self.request_count = 0  # datagrams forwarded from the bridge
        self._bridge_address = ("127.0.0.1", bridge_port)
        self._vehicle_address = None
        self._delayed_frames = []
        self._rng = random.Random(1)
        super().__init__(self.port, 0.02)

    def poll(self):
        with contextlib.suppress(OSError):
            data, sender = self.socket.recvfrom(65535)
            if sender != self._bridge_address:
                self._vehicle_address = sender
                self._enqueue_frames(data)
            elif self._rng.random() >= self.loss:
                self.request_count += 1
                self.socket.sendto(data, self._vehicle_address)
        while self._delayed_frames and self._delayed_frames[0][0] <= time.monotonic():
            _, frame = heapq.heappop(self._delayed_frames)
            self.socket.sendto(frame, self._bridge_address)

    def _enqueue_frames(self, data):
        while len(data) > 1:
            frame_size = data[1] + (12 if data[0] == 0xFD else 8)  # unsigned MAVLink 2, or MAVLink 1
            if self._rng.random() >= self.loss:
                for delay_s in self.get_delays(self._rng):
                    heapq.heappush(self._delayed_frames, (time.monotonic() + delay_s, data[:frame_size]))
            data = data[frame_size:]
