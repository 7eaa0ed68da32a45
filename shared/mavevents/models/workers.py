"""The payloads with which workers report their liveness, lifecycle, log output and timing."""

from pydantic import Field

from mavevents.models.base import Payload


class Heartbeat(Payload):
    worker_id: str = Field(description="The worker's name.")
    timestamp: float
    instance: str = Field(description="Host and process id.")
    backlog: int = Field(0, description="Number of entries that the worker has not yet processed or stored.")


class StateChange(Payload):
    component: str = Field(description="The worker's name.")
    instance: str | None = Field(None, description="Host and process id, if a single instance is addressed.")


class LogLine(Payload):
    label: str = Field(description="The worker's name.")
    level: str
    message: str
    timestamp: float


class TerminalLine(Payload):
    message: str


class Statistic(Payload):
    """Summary statistics of a duration, in seconds."""

    min: float
    mean: float
    max: float
    deviation: float


class InputTiming(Payload):
    count: int
    latency: Statistic | None = Field(description="Time from when an input was due or stored until it is handled.")
    handler: Statistic | None
    backlog: int


class OutputTiming(Payload):
    count: int
    size: int = Field(description="Total size in bytes.")
    errors: int


class TimingReport(Payload):
    """A worker's timing statistics for the last second."""

    worker_id: str
    timestamp: float
    inputs: dict[str, InputTiming] = Field(description="`count`, `latency`, `handler` and `backlog` for each input.")
    outputs: dict[str, OutputTiming] = Field(description="`count`, `size` and `errors` for each route written.")
    counters: dict[str, int] = Field({}, description="Totals since start-up, such as frames rejected by signing.")
