"""A ground station for a real autopilot in simulation, on a link of its own. It uses only pymavlink."""

import contextlib
import queue
import socket
import struct
import threading
import time

from pymavlink.dialects.v20 import all as dialect

ARM = 400
SET_MODE = 176
FORCE = 21196
_RESPONSE_TYPES = ("COMMAND_ACK", "PARAM_VALUE", "MISSION_REQUEST", "MISSION_REQUEST_INT", "MISSION_ACK")
_SEND_INTERVAL_S = 0.04  # short enough for a simulator that runs at ten times real time
_RESPONSE_TIMEOUT_S = 2
_REQUEST_ATTEMPTS = 5


class UdpThread(contextlib.AbstractContextManager):
    """Calls `poll` in a loop on a thread, for a UDP socket on loopback."""

    def __init__(self, port, receive_timeout_s):
        self.socket = socket.socket(type=socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self.socket.bind(("127.0.0.1", port))
        self.socket.settimeout(receive_timeout_s)
        self._is_running = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __exit__(self, *_):
        self._is_running = False
        self._thread.join()
        self.socket.close()

    def _run(self):
        while self._is_running:
            self.poll()


class Station(UdpThread):
    speed_factor = 1  # of the simulator, relative to real time

    def __init__(self, port, system_id):
        self.system_id = system_id
        self.latest_messages = {}
        self.sends_heartbeat = True
        self.throttle = None  # 0 to 1000, while MANUAL_CONTROL is streamed
        self.channels = None  # pulse width in microseconds by channel, while RC_CHANNELS_OVERRIDE is streamed
        self.streamed_message = None  # the arguments of `send` for a further message to stream
        self._peer = None
        self._responses = queue.Queue()
        self._send_lock = threading.Lock()
        self._next_heartbeat_time = 0.0
        self._next_send_time = 0.0
        self._codec = dialect.MAVLink(None, 255, 190)
        self._codec.robust_parsing = True
        super().__init__(port, _SEND_INTERVAL_S)

    def on_message(self, message):
        """Called on the station's thread."""
        self.latest_messages[message.get_type()] = message

    def send(self, name, *fields):
        with self._send_lock:
            if self._peer:
                message = getattr(self._codec, f"{name}_encode")(*fields)
                self.socket.sendto(message.pack(self._codec), self._peer)
                self._codec.seq = (self._codec.seq + 1) % 256

    def send_command(self, command, *parameters):
        """Return whether the vehicle accepted `command`."""
        padding = [0] * (7 - len(parameters))
        fields = self.system_id, 1, command, 0, *parameters, *padding
        ack = self._send_request("command_long", fields, lambda message: getattr(message, "command", None) == command)
        return ack.result == 0

    def set_parameter(self, name, value, *, as_bytes=False):
        """Set a parameter. With `as_bytes`, an integer is sent as the bytes of a float, as PX4 expects."""
        parameter_type = dialect.MAV_PARAM_TYPE_REAL32
        if as_bytes:
            (value,) = struct.unpack("<f", struct.pack("<i", value))
            parameter_type = dialect.MAV_PARAM_TYPE_INT32
        fields = self.system_id, 1, name.encode(), value, parameter_type
        self._send_request("param_set", fields, lambda message: getattr(message, "param_id", None) == name)

    def request_mode(self, *mode_numbers):
        return self.send_command(SET_MODE, 1, *mode_numbers)

    def upload_mission(self, items):
        """Each item has the fields of MISSION_ITEM_INT from `frame` to `z`."""

        def is_mission_message(message):
            return message.get_type().startswith("MISSION_")

        response = self._send_request("mission_count", (self.system_id, 1, len(items), 0), is_mission_message)
        while response.get_type() != "MISSION_ACK":
            fields = self.system_id, 1, response.seq, *items[response.seq], 0
            response = self._send_request("mission_item_int", fields, is_mission_message)
        assert response.type == 0, f"the mission was refused: {response}"

    def poll(self):
        with contextlib.suppress(OSError):
            data, self._peer = self.socket.recvfrom(65535)
            for message in self._codec.parse_buffer(data) or ():
                self.on_message(message)
                if message.get_type() in _RESPONSE_TYPES:
                    self._responses.put(message)
        if time.monotonic() >= self._next_send_time:
            self._next_send_time = time.monotonic() + _SEND_INTERVAL_S
            self._send_streams()

    def _send_request(self, name, fields, is_response):
        for _ in range(_REQUEST_ATTEMPTS):
            self._responses = queue.Queue()
            self.send(name, *fields)
            deadline = time.monotonic() + _RESPONSE_TIMEOUT_S
            with contextlib.suppress(queue.Empty):
                while True:
                    message = self._responses.get(timeout=max(0, deadline - time.monotonic()))
                    if is_response(message):
                        return message
        raise AssertionError(f"no response to {name} {fields}")

    def _send_streams(self):
        if self.sends_heartbeat and time.monotonic() >= self._next_heartbeat_time:
            self._next_heartbeat_time = time.monotonic() + 0.5 / self.speed_factor
            self.send("heartbeat", 6, 8, 0, 0, 4)
        # Each attribute is read once, because the test's thread may reset it.
        if (throttle := self.throttle) is not None:
            self.send("manual_control", self.system_id, 0, 0, throttle, 0, 0)
        if channels := self.channels:
            pulse_widths = [channels.get(channel, 0) for channel in range(1, 19)]
            self.send("rc_channels_override", self.system_id, 1, *pulse_widths)
        if streamed_message := self.streamed_message:
            self.send(*streamed_message)
