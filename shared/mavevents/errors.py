"""The exceptions of the public API. A message names the invalid value, the cause and, if there is one, the remedy."""


class MavEventsError(Exception):
    """Base class of all exceptions that mavevents raises deliberately."""


class ConfigurationError(MavEventsError):
    """A setting is invalid, so a retry cannot succeed."""


class DefinitionsError(MavEventsError):
    """A metadata or translation file is unreadable or invalid."""


class EncodeError(MavEventsError, ValueError):
    """The given values do not match the argument types of an event."""


class LogError(MavEventsError):
    """A flight log cannot be read."""


class RedisUnavailable(MavEventsError, ConnectionError):
    """Redis is unreachable, does not respond, or rejects commands."""


class EmitRefused(MavEventsError):
    """An event was not sent."""


class NotArmable(MavEventsError, TimeoutError):
    """At least one drone was not ready to arm before the timeout.

    `drones` maps each such drone's id to its reasons. `drone_id` and `reasons` are those of the first drone.
    """

    def __init__(self, drone_id: str, reasons: list[str], others: dict[str, list[str]] | None = None) -> None:
        self.drone_id = drone_id
        self.reasons = reasons
        self.drones = {drone_id: reasons} | (others or {})
        lines = [f"{name} cannot arm: {'; '.join(drone_reasons)}" for name, drone_reasons in self.drones.items()]
        super().__init__("\n".join(lines))
