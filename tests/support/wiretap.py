"""Runs a simulated vehicle on a fake clock, and decodes the messages that it sends."""

from collections import defaultdict

from mavevents.mavlink import messages
from mavevents_workers.simulator.px4_events import load_firmware_metadata
from support.samples import make_frame

TIME_STEP_S = 1 / 8  # exact in binary, so times can be compared with ==
PREARM_BIT = 0x10000000


class SentMessages(defaultdict):
    """Lists of decoded messages by message name. Under "EVENT", each item is (name, argument values)."""

    def __init__(self):
        super().__init__(list)

    @property
    def event_names(self):
        return [name for name, _ in self["EVENT"]]

    @property
    def texts(self):
        return [message.text for message in self["STATUSTEXT"]]

    @property
    def command_result(self):
        return self["COMMAND_ACK"][0].result


class Wiretap:
    """The `take_messages`, `advance_time` and `send_*` methods return what was sent since the previous such call."""

    def __init__(self, vehicle_class):
        self.vehicle = vehicle_class(1, 0.0)

    def take_messages(self):
        return self.advance_time(0)

    def advance_time(self, seconds):
        sent = SentMessages()
        self._decode_outgoing(sent)
        for _ in range(round(seconds / TIME_STEP_S)):
            self.vehicle.on_timer(self.vehicle.now + TIME_STEP_S)
            self._decode_outgoing(sent)
        return sent

    def send_packet(self, packet, system=250):
        self.vehicle.on_frame(make_frame(packet, system, 25), self.vehicle.now)
        return self.take_messages()

    def send_command(self, command, param1=0, param2=0, system=250):
        return self.send_packet(messages.build_command(1, 1, command, param1, param2), system)

    def send_arm_command(self):
        return self.send_command(messages.ARM_DISARM, 1)

    def send_check_request(self):
        return self.send_command(messages.RUN_PREARM_CHECKS)

    def request_message(self, message_id):
        """Return the current value of one message. This discards the vehicle's unsent packets."""
        self.vehicle.outgoing.clear()
        sent = self.send_command(messages.REQUEST_MESSAGE, message_id)
        assert sent.pop("COMMAND_ACK")[0].result == messages.ACCEPTED
        ((message,),) = sent.values()
        return message

    def get_system_status(self):
        return self.request_message(messages.HEARTBEAT).system_status

    def get_custom_mode(self):
        return self.request_message(messages.HEARTBEAT).custom_mode

    def has_health_bit(self, bit):
        return bool(self.request_message(messages.SYS_STATUS).onboard_control_sensors_health & bit)

    def take_off(self):
        assert self.vehicle.try_arm()
        self.vehicle.take_off()
        self.take_messages()

    def _decode_outgoing(self, sent):
        definitions, _ = load_firmware_metadata()
        for packet in self.vehicle.take_outgoing():
            if packet.message_id == messages.EVENT:
                event = messages.unpack_message(messages.Event, packet.payload)
                definition = definitions.get(event.id)
                sent["EVENT"].append((definition.name, definition.unpack_values(event.arguments)))
            elif packet.message_id != messages.CURRENT_EVENT_SEQUENCE:
                message = messages.decode_frame(make_frame(packet))
                sent[message.get_type()].append(message)
