"""The settings of the workers. The field `link_timeout` is the flag `--link-timeout` and MAVEVENTS_LINK_TIMEOUT.

The field descriptions appear in `mavevents up --help` and in docs/configuration.md.
"""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, get_origin

import orjson
from pydantic import BeforeValidator, Field, ValidationError, model_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from mavevents.bus.redis.address import resolve_address, resolve_prefix
from mavevents.bus.redis.locator import ServerLocator
from mavevents.definitions.style import Format, Profile, Style, Units
from mavevents.errors import ConfigurationError
from mavevents.mavlink.metadata import PX4_HOSTS
from mavevents_workers.runtime.drone_names import parse_drone_names
from mavevents_workers.runtime.values import normalize_level, parse_duration

_SINGULAR_FLAG_NAMES = {"links": "link", "drones": "drone", "https_hosts": "https-host"}
_CHANNEL_NAME_PATTERN = r"^[A-Za-z0-9_.-]{1,64}$"
# pymavlink writes a serial link as DEVICE,BAUD, so a comma before a number does not separate two links.
_LINK_SEPARATOR = r",(?!\s*[0-9]+\s*(?:,|$))"


@dataclass(frozen=True)
class FlagHelp:
    """Field metadata for `--help`: the group that lists the flag, and the placeholder for its value."""

    group: str
    metavar: str | None = None


_REDIS = "Redis and storage"
_LINKS = "MAVLink links"
_METADATA = "Metadata"
_TEXT = "Event text"
_EMIT = "Emitting events"
_TELEMETRY = "Telemetry relay"
_LOGGING = "Logging"

# Not `type` statements: pydantic-settings must find NoDecode in the field's own metadata.
StringList = Annotated[list[str], NoDecode]
Duration = Annotated[float, BeforeValidator(parse_duration)]
LogLevel = Annotated[Literal["debug", "info", "warning", "error"], BeforeValidator(normalize_level)]


class Settings(BaseSettings):
    """Immutable settings, read from keyword arguments and from the environment. Use `load_settings` to create them."""

    model_config = SettingsConfigDict(env_prefix="MAVEVENTS_", env_ignore_empty=True, frozen=True)

    links: Annotated[StringList, FlagHelp(_LINKS, "LINK")] = Field(
        ["udpin:127.0.0.1:14540"], description="MAVLink link: udpin, udpout, tcp, tcpin or a serial device."
    )
    drones: Annotated[StringList, FlagHelp(_LINKS, "ID=NAME")] = Field(
        [], description="Drone name for a system id, such as 1=scout."
    )
    system_id: Annotated[int, FlagHelp(_LINKS, "ID")] = Field(
        250, ge=1, le=254, description="MAVLink system id of the bridge. Must be unique on the network."
    )
    component_id: Annotated[int, FlagHelp(_LINKS, "ID")] = Field(
        25, ge=1, le=255, description="MAVLink component id of the bridge."
    )
    listen_only: Annotated[bool, FlagHelp(_LINKS)] = Field(False, description="Do not send any frame.")
    backfill: Annotated[bool, FlagHelp(_LINKS)] = Field(
        False, description="On first contact, request the events that are still in the vehicle's buffer."
    )
    link_timeout: Annotated[Duration, FlagHelp(_LINKS, "TIME")] = Field(
        3, gt=0, le=3600, description="Time without a frame after which a vehicle is offline, in seconds."
    )
    signing_key: Annotated[Path | None, FlagHelp(_LINKS, "FILE")] = Field(
        None, description="File that contains the MAVLink 2 signing key."
    )
    share_serial: Annotated[bool, FlagHelp(_LINKS)] = Field(
        False, description="Read a serial port even if another program has it open."
    )
    record: Annotated[Path | None, FlagHelp(_LINKS, "DIR")] = Field(
        None, description="Record all frames that the bridge receives and sends as tlogs in this directory."
    )
    record_limit: Annotated[float, FlagHelp(_LINKS, "MB")] = Field(
        2000, ge=1, le=1e9, description="Maximum total size of the recordings, in MB. The oldest are deleted first."
    )

    redis: Annotated[str | None, FlagHelp(_REDIS, "URL")] = Field(
        None, repr=False, description="Redis URL. The default is redis://127.0.0.1:6379."
    )
    prefix: Annotated[str, FlagHelp(_REDIS, "PREFIX")] = Field(
        "", description="Prefix of every key and channel. Use one prefix per MAVLink network."
    )
    redis_wait: Annotated[Duration, FlagHelp(_REDIS, "TIME")] = Field(
        5, ge=0, description="Timeout for the first connection to Redis, in seconds. inf disables it."
    )
    stream_length: Annotated[int, FlagHelp(_REDIS, "COUNT")] = Field(
        100_000, ge=100, description="Approximate maximum number of entries in each stream."
    )
    buffer: Annotated[int, FlagHelp(_REDIS, "COUNT")] = Field(
        10_000, ge=1, description="Maximum number of events, texts and statuses buffered while Redis is unavailable."
    )
    kept_flights: Annotated[int, FlagHelp(_REDIS, "COUNT")] = Field(
        200, ge=1, description="Maximum number of flight records stored per drone."
    )
    data_dir: Annotated[Path | None, FlagHelp(_REDIS, "DIR")] = Field(
        None,
        description="Directory for the bridge's spool and the embedded Redis. The default is ~/.local/state/mavevents.",
    )

    metadata: Annotated[StringList, FlagHelp(_METADATA, "FILE")] = Field(
        [], description="Metadata for vehicles that cannot supply their own, as FILE or DRONE=FILE."
    )
    https_hosts: Annotated[StringList, FlagHelp(_METADATA, "HOST")] = Field(
        list(PX4_HOSTS), description="Host allowed for metadata downloads, as HOST[:PORT][/PATH], or none."
    )
    metadata_wait: Annotated[Duration, FlagHelp(_METADATA, "TIME")] = Field(
        5, ge=0, le=3600, description="Time that an event waits for metadata before it is published, in seconds."
    )

    profile: Annotated[Profile, FlagHelp(_TEXT, "NAME")] = Field("dev", description="Text profile: dev or normal.")
    format: Annotated[Format, FlagHelp(_TEXT, "NAME")] = Field(
        "text", description="Text markup: text, html or markdown."
    )
    units: Annotated[Units, FlagHelp(_TEXT, "NAME")] = Field("metric", description="Unit system: metric or imperial.")
    locale: Annotated[str | None, FlagHelp(_TEXT, "LOCALE")] = Field(
        None, description="Download the vehicle's translation for this locale, such as de_DE."
    )
    translation: Annotated[Path | None, FlagHelp(_TEXT, "FILE")] = Field(
        None, description="Translation file (.ts or .ts.xz). Takes precedence over --locale."
    )

    emit: Annotated[Path | None, FlagHelp(_EMIT, "FILE")] = Field(
        None, description="Definitions of the events that clients may send."
    )
    emit_component: Annotated[int | None, FlagHelp(_EMIT, "ID")] = Field(
        None, ge=1, le=255, description="Component id of emitted events. The default is that of the event's namespace."
    )
    emit_rate: Annotated[float, FlagHelp(_EMIT, "HZ")] = Field(
        5, gt=0, le=1000, description="Maximum emitted events per second and vehicle. A burst may be 4 times that."
    )
    emit_statustext: Annotated[bool, FlagHelp(_EMIT)] = Field(
        False, description="Also send each emitted event as a STATUSTEXT."
    )

    telemetry: Annotated[bool, FlagHelp(_TELEMETRY)] = Field(False, description="Relay telemetry to Redis.")
    telemetry_name: Annotated[str, FlagHelp(_TELEMETRY, "NAME")] = Field(
        "mission_manager", pattern=_CHANNEL_NAME_PATTERN, description="Prefix of the telemetry channels."
    )
    telemetry_rate: Annotated[StringList, FlagHelp(_TELEMETRY, "HZ")] = Field(
        ["10"], description="Maximum rate per channel and drone, as HZ or CHANNEL=HZ."
    )
    sensors_drone: Annotated[str | None, FlagHelp(_TELEMETRY, "DRONE")] = Field(
        None, description="Drone whose sensor readings are published on sensors:full."
    )
    sensors_name: Annotated[str, FlagHelp(_TELEMETRY, "NAME")] = Field(
        "sensors", pattern=_CHANNEL_NAME_PATTERN, description="Prefix of the sensors:full channel and key."
    )

    log_level: Annotated[LogLevel, FlagHelp(_LOGGING, "LEVEL")] = Field(
        "info", description="Level of the workers' log: debug, info, warning or error."
    )
    relay_output: Annotated[bool, FlagHelp(_LOGGING)] = Field(
        False, description="With up: publish the workers' output on the stdout and stderr channels."
    )

    @model_validator(mode="before")
    @classmethod
    def _normalize_values(cls, raw_values: dict[str, Any]) -> dict[str, Any]:
        """Strip whitespace, drop empty values, lower-case choices, and split comma-separated lists."""
        values = {name: value.strip() if isinstance(value, str) else value for name, value in raw_values.items()}
        for name, field in cls.model_fields.items():
            value = values.get(name)
            if value == "":
                del values[name]
            elif field.annotation == list[str] and isinstance(value, str | list):
                values[name] = _parse_list(name, value)
            elif get_origin(field.annotation) is Literal and isinstance(value, str):
                values[name] = value.lower()
        return values

    @property
    def style(self) -> Style:
        return Style(self.profile, self.format, self.units)

    def get_data_directory(self) -> Path:
        """Return `data_dir`, or else `mavevents` in the XDG state directory. The directory is not created."""
        if self.data_dir:
            return self.data_dir
        state_home = os.environ.get("XDG_STATE_HOME")
        if state_home:
            return Path(state_home) / "mavevents"
        try:
            return Path.home() / ".local/state/mavevents"
        except RuntimeError, KeyError:
            raise ConfigurationError(
                "cannot determine the data directory: this user has no home directory. Set --data-dir."
            ) from None

    def build_locator(self) -> ServerLocator:
        return ServerLocator(resolve_address(self.redis), resolve_prefix(self.prefix))

    def to_environment(self) -> dict[str, str]:
        """Return the settings as variables for a child process. Arguments would expose the Redis password to `ps`."""
        environment = {}
        for name, value in self:
            if isinstance(value, list):
                environment[get_variable_name(name)] = orjson.dumps(value).decode()
            elif value is not None:
                environment[get_variable_name(name)] = str(value)
        return environment


def load_settings(**flags: Any) -> Settings:
    """Return validated settings. A flag that is not None takes precedence over its environment variable.

    Raises:
        ConfigurationError: A value is invalid.
    """
    given_flags = {name: value for name, value in flags.items() if value is not None}
    try:
        settings = Settings(**given_flags)
    except ValidationError as error:
        first_error = error.errors()[0]
        name = str(first_error["loc"][0])
        reason = first_error["msg"].removeprefix("Value error, ")
        raise ConfigurationError(
            f"{get_flag_name(name)} ({get_variable_name(name)}) is {first_error['input']!r}: {reason}"
        ) from None
    parse_drone_names(settings.drones)
    return settings


def get_flag_name(field: str) -> str:
    return "--" + _SINGULAR_FLAG_NAMES.get(field, field.replace("_", "-"))


def get_variable_name(field: str) -> str:
    return "REDIS_URL" if field == "redis" else f"MAVEVENTS_{field.upper()}"


def _parse_list(field: str, value: str | list[str]) -> list[str]:
    """Parse a variable (a JSON array or comma-separated values), or the values of a repeated flag."""
    if isinstance(value, str):
        is_json_array = value.startswith('["') or value == "[]"
        value = orjson.loads(value) if is_json_array else _split_at_commas(field, value)
    if field == "metadata":  # a file name may contain a comma
        return list(value)
    return [*_split_at_commas(field, item) for item in value]


def _split_at_commas(field: str, text: str) -> list[str]:
    separator = _LINK_SEPARATOR if field == "links" else ","
    return [part.strip() for part in re.split(separator, text) if part.strip()]
