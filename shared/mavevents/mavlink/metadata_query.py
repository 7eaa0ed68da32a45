"""Queries a component for the URI of its general metadata file.

- COMPONENT_METADATA is requested first. The deprecated COMPONENT_INFORMATION is the fallback after a rejection, an
  empty URI or a timeout.
- The COMMAND_ACK and the requested message may arrive in either order, and either may be lost.
"""

from mavevents.mavlink import messages
from mavevents.mavlink.messages import COMPONENT_INFORMATION, COMPONENT_METADATA, Frame, Packet
from mavevents.mavlink.metadata import FileReference

_REQUEST_ORDER = (COMPONENT_METADATA,) * 3 + (COMPONENT_INFORMATION, COMPONENT_METADATA) * 2
_RETRY_INTERVAL_S = 0.6
_NON_REJECTING_RESULTS = (messages.ACCEPTED, messages.TEMPORARILY_REJECTED, messages.IN_PROGRESS)


def parse_file_reference(frame: Frame) -> FileReference:
    """Return the general file that a COMPONENT_METADATA or COMPONENT_INFORMATION frame refers to."""
    message: messages.ComponentMetadata | messages.ComponentInformation
    if frame.message_id == COMPONENT_METADATA:
        message = messages.unpack_message(messages.ComponentMetadata, frame.payload)
    else:
        message = messages.unpack_message(messages.ComponentInformation, frame.payload)
    return FileReference(messages.decode_c_string(message.uri), message.crc or None)


class MetadataQuery:
    """One query. Call the `on_*` methods, and send the packets that they return, until `is_done`.

    Then either `general_file` is set, or `is_unsupported` is true, or neither if the component did not respond.
    """

    def __init__(self, system: int, component: int, now: float) -> None:
        self._target = (system, component)
        self._remaining_requests = list(_REQUEST_ORDER)
        self._last_requested_id: int | None = None
        self._rejected_ids: set[int] = set()
        self.deadline = now
        self.is_done = False
        self.general_file: FileReference | None = None

    @property
    def is_unsupported(self) -> bool:
        return self.general_file is None and COMPONENT_METADATA in self._rejected_ids

    def on_timer(self, now: float) -> list[Packet]:
        if self.is_done or now < self.deadline:
            return []
        if not self._remaining_requests:
            self.is_done = True
            return []
        self._last_requested_id = self._remaining_requests.pop(0)
        self.deadline = now + _RETRY_INTERVAL_S
        return [messages.build_command(*self._target, messages.REQUEST_MESSAGE, self._last_requested_id)]

    def on_file_reference(self, message_id: int, general_file: FileReference, now: float) -> list[Packet]:
        if not general_file.uri:
            return self._on_rejected(message_id, now)
        self.general_file = general_file
        self.is_done = True
        return []

    def on_ack(self, result: int, now: float) -> list[Packet]:
        if result in _NON_REJECTING_RESULTS or self._last_requested_id is None:
            return []
        return self._on_rejected(self._last_requested_id, now)

    def _on_rejected(self, message_id: int, now: float) -> list[Packet]:
        if self.is_done or message_id in self._rejected_ids:
            return []
        self._rejected_ids.add(message_id)
        self._remaining_requests = [remaining for remaining in self._remaining_requests if remaining != message_id]
        # A COMMAND_ACK does not identify its request, so the final request still gets its full timeout.
        if self._remaining_requests:
            self.deadline = now
        return self.on_timer(now)
