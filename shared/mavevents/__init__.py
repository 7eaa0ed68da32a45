"""MAVLink events as text, health and arming state.

The names in `__all__` are the whole public API; see docs/library.md. The imports are lazy, so the client loads without
pymavlink, and the parser without Redis.
"""

lazy from mavevents.client.asynchronous import AsyncClient
lazy from mavevents.client.blocking import Client
lazy from mavevents.client.launch import LaunchLimits
lazy from mavevents.definitions.model import Definitions, EventDefinition
lazy from mavevents.definitions.style import Style
lazy from mavevents.definitions.validation import validate_definitions
lazy from mavevents.errors import (
    ConfigurationError,
    DefinitionsError,
    EmitRefused,
    EncodeError,
    LogError,
    MavEventsError,
    NotArmable,
    RedisUnavailable,
)
lazy from mavevents.logs.decode import read_log
lazy from mavevents.logs.metadata import load_definitions
lazy from mavevents.logs.review.flights import read_flights
lazy from mavevents.models.events import LossNotice, ParsedEvent, RawEvent
lazy from mavevents.models.flight import Change, Flight, Position, Refusal
lazy from mavevents.models.health import Arming, Calibration, Health, Problem
lazy from mavevents.models.history import FlightRecord, FlightSummary, ReviewedFlight
lazy from mavevents.models.link import LinkState
lazy from mavevents.models.vehicle import Battery, Firmware, GpsReceiver, Home, Vehicle

__all__ = [
    "Arming",
    "AsyncClient",
    "Battery",
    "Calibration",
    "Change",
    "Client",
    "ConfigurationError",
    "Definitions",
    "DefinitionsError",
    "EmitRefused",
    "EncodeError",
    "EventDefinition",
    "Firmware",
    "Flight",
    "FlightRecord",
    "FlightSummary",
    "GpsReceiver",
    "Health",
    "Home",
    "LaunchLimits",
    "LinkState",
    "LogError",
    "LossNotice",
    "MavEventsError",
    "NotArmable",
    "ParsedEvent",
    "Position",
    "Problem",
    "RawEvent",
    "RedisUnavailable",
    "Refusal",
    "ReviewedFlight",
    "Style",
    "Vehicle",
    "load_definitions",
    "read_flights",
    "read_log",
    "validate_definitions",
]
