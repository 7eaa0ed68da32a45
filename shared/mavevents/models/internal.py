"""Requests from the other workers to the bridge, and its replies. They are not part of the public interface."""

from typing import Literal

from pydantic import ConfigDict, Field

from mavevents.models.base import Byte, DroneId, Payload

VehicleRequest = Literal["report", "status", "landed_state", "position", "mission", "parameters", "modes"]


class BridgeRequest(Payload):
    """A request to the bridge of a drone. `kind` lists all that a bridge accepts."""

    kind: Literal["describe", "read", "restate"] | VehicleRequest = Field(
        description="`describe`: request the URI of the metadata. `read`: download a metadata file. `restate`: store "
        "the current status again. `report`: request the arming checks. `status`, `landed_state`, `position`, "
        "`mission`: request that message stream. `parameters`: read the parameters on which the verdict depends. "
        "`modes`: request the names of the external modes."
    )
    drone_id: DroneId
    component_id: Byte
    boot_id: str | None = Field(None, description="If set, the request applies only to this boot.")
    uri: str | None = Field(None, max_length=1000, description="For `read`: a URI that the component has announced.")
    request_id: str = Field("", max_length=64, description="Echoed in each reply.")


class BridgeReply(Payload):
    """Published each second while a request is running, and once when it ends."""

    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    request_id: str
    state: Literal["running", "done", "unsupported", "failed"]
    progress: float | None = None
    uri: str | None = Field(None, description="URI of the general metadata file.")
    crc: int | None = Field(None, description="CRC-32 of the general metadata file.")
    content: bytes | None = Field(None, description="For `read`: the file content, in base64.")
    error: str | None = None
