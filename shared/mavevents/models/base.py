"""The base class and the field types of all payloads. Times are Unix seconds. Readers ignore unknown fields."""

from functools import cache
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

# MAV_AUTOPILOT
ARDUPILOT = 3
PX4 = 12

DRONE_ID_PATTERN = r"^[A-Za-z0-9_.-]{1,64}$"
REPLAY_PREFIX = "replay-"  # reserved: the id of a live drone cannot start with it
DroneId = Annotated[str, Field(pattern=DRONE_ID_PATTERN)]
Byte = Annotated[int, Field(ge=0, le=255)]
Tristate = Literal["true", "false", "unknown"]


class Payload(BaseModel):
    # `defer_build` creates the validators on first use, which keeps `import mavevents` and the CLI fast.
    model_config = ConfigDict(frozen=True, defer_build=True)

    def to_json(self) -> bytes:
        return self.__pydantic_serializer__.to_json(self)


def construct_unvalidated[P: Payload](model: type[P], fields: dict[str, Any]) -> P:
    """Create a payload from trusted values, through the pickle protocol.

    `fields` must hold every field in serialization order, and is not copied. For a `ParsedEvent` this takes 1 µs,
    against 3 µs for `model_validate` or `model_copy`, and 8 µs for `model_construct`.
    """
    state = _get_pickle_state(model).copy()
    state["__dict__"] = fields
    payload = object.__new__(model)
    payload.__setstate__(state)
    return payload


@cache
def _get_pickle_state(model: type[Payload]) -> dict[str, Any]:
    """Return the state of an instance of `model` in which every field counts as set."""
    return model.model_construct(set(model.model_fields)).__getstate__()
