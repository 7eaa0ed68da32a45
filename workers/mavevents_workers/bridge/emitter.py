"""Encodes the events of the user's services, which are sent from an additional component of each vehicle.

Each vehicle has a token bucket that limits its event rate. A refused request consumes neither a token nor a sequence
number. This module does no network I/O.
"""

import math
from dataclasses import dataclass

from mavevents.definitions.document import read_document, read_text
from mavevents.definitions.loader import compile_document
from mavevents.definitions.model import EventDefinition
from mavevents.definitions.style import Style
from mavevents.errors import ConfigurationError, EmitRefused, EncodeError
from mavevents.events.component import EventComponent, MetadataFiles
from mavevents.mavlink import messages
from mavevents.mavlink.messages import Event, Packet
from mavevents.mavlink.statustext import build_text_packets
from mavevents.models.events import EmitRequest
from mavevents.models.levels import DISPLAYED_LEVELS, LEVEL_RANKS
from mavevents_workers.runtime.settings import Settings

_RING_SIZE = 64
_BURST_DURATION_S = 4
_MAX_LISTED_NAMES = 10
# Under a vehicle's system id, PX4 treats these components as its peripherals, and raises an alarm if they time out.
_PX4_MONITORED_COMPONENTS = {
    1: "the autopilot",
    68: "the radio",
    155: "the logger",
    157: "the OSD",
    196: "avoidance",
    197: "odometry",
}


@dataclass
class EmittingComponent:
    """The bridge's component on one vehicle, with its token bucket."""

    component: EventComponent
    tokens: float
    refilled_at: float = -math.inf


class Emitter:
    """Raises `ConfigurationError` if the `--emit` file or the component id is unusable."""

    def __init__(self, settings: Settings) -> None:
        file_name = str(settings.emit)
        content = read_text(file_name, file_name).encode()
        document = read_document(content, file_name)
        self._definitions = compile_document(document, Style(settings.profile))
        if self._definitions.warnings:
            raise ConfigurationError(f"{file_name}: {self._definitions.warnings[0]}. See `mavevents defs validate`.")
        self._declared_components = {int(component) for component in document["components"]}
        self._rate_hz = settings.emit_rate
        self._max_tokens = max(1.0, _BURST_DURATION_S * self._rate_hz)
        self._sends_statustext = settings.emit_statustext
        self.files = MetadataFiles(content)
        self.component_id = settings.emit_component or self._get_default_component(file_name)
        if role := _PX4_MONITORED_COMPONENTS.get(self.component_id):
            raise ConfigurationError(
                f"component {self.component_id} is {role} to PX4. Use 25 to 99, in {file_name} or --emit-component."
            )

    def create_component(self, system: int, now: float) -> EmittingComponent:
        component = EventComponent(system, self.component_id, self.files, now, _RING_SIZE)
        return EmittingComponent(component, self._max_tokens)

    def build_periodic_packets(self, emitting: EmittingComponent, now: float) -> list[Packet]:
        """Return the heartbeat, and the sequence announcement if it is due. Call it once per second."""
        # Type LOG: PX4 would start a watchdog for an onboard controller, and count a ground station as its data link.
        return [messages.build_heartbeat(messages.TYPE_LOG), *emitting.component.on_timer(now)]

    def create_event(self, emitting: EmittingComponent, request: EmitRequest, now: float) -> tuple[Event, list[Packet]]:
        """Return the event and the packets to send, of which the first is the event. Raises `EmitRefused`."""
        definition = self._get_definition(request.name)
        if request.level == "disabled":
            raise EmitRefused("an event of level disabled is never sent")
        try:
            data = definition.encode(request.arguments, declared_only=True)
        except EncodeError as error:
            raise EmitRefused(str(error)) from None
        self._consume_token(emitting, now)
        severity = LEVEL_RANKS[request.level]
        event = emitting.component.sender.create_event(definition.id, severity << 4 | severity, data, now)
        packets = [messages.pack_message(event)]
        if self._sends_statustext and definition.group == "default" and request.level in DISPLAYED_LEVELS:
            # Without PX4's trailing tab, which makes a ground station drop the text in favour of the event.
            packets += build_text_packets(severity, definition.render(data)[0], event.sequence or 1)
        return event, packets

    def _get_default_component(self, file_name: str) -> int:
        components = self._declared_components - {0}
        if len(components) != 1:
            raise ConfigurationError(
                f"{file_name} has {len(components)} namespaces besides common. Select one with --emit-component."
            )
        return components.pop()

    def _get_definition(self, name: str) -> EventDefinition:
        if definition := self._definitions.get(name):
            return definition
        names = [
            f"{event.namespace}::{event.name}"
            for event in self._definitions
            if event.id >> 24 in self._declared_components
        ]
        suffix = " and more" if len(names) > _MAX_LISTED_NAMES else ""
        raise EmitRefused(f"unknown event {name!r}; there are {', '.join(names[:_MAX_LISTED_NAMES])}{suffix}")

    def _consume_token(self, emitting: EmittingComponent, now: float) -> None:
        emitting.tokens = min(self._max_tokens, emitting.tokens + (now - emitting.refilled_at) * self._rate_hz)
        emitting.refilled_at = now
        if emitting.tokens < 1:
            raise EmitRefused(f"over the rate limit of {self._rate_hz:g} events a second for this drone")
        emitting.tokens -= 1
