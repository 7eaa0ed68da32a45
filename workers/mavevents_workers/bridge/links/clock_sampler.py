"""Downsamples the messages that carry a boot time, of which a vehicle may send hundreds per second.

- For each sender and message id, one frame passes per `_SAMPLE_INTERVAL_MS`.
- The interval is measured on the sender's clock, so a reboot or a second vehicle passes immediately.
- The newest position of each sender in a batch always passes, because it may be the last before a link loss.
"""

from collections.abc import Mapping

from mavevents.mavlink.messages import GLOBAL_POSITION_INT, Frame

_SAMPLE_INTERVAL_MS = 120
_MAX_SERIES = 1024


class ClockSampler:
    """Samples the frames of one path. `clock_fields` maps a message id to the payload slice with its boot time."""

    def __init__(self, clock_fields: Mapping[int, slice]) -> None:
        self._clock_fields = clock_fields
        self._last_sample_ms: dict[tuple[int, ...], int] = {}  # by system, component and message id

    def filter_frames(self, frames: list[Frame]) -> list[Frame]:
        """Return the frames to process, out of a batch that was read at once."""
        positions = {frame[:2]: frame for frame in frames if frame.message_id == GLOBAL_POSITION_INT}
        return [
            frame for frame in frames if self._take_sample(frame) or (positions and positions.get(frame[:2]) is frame)
        ]

    def _take_sample(self, frame: Frame) -> bool:
        """Record `frame` as the newest sample and return True, unless it follows the previous one too closely."""
        clock_field = self._clock_fields.get(frame.message_id)
        if clock_field is None:
            return True
        series = frame[:3]
        time_ms = int.from_bytes(frame.payload[clock_field], "little")
        if 0 < time_ms - self._last_sample_ms.get(series, time_ms) < _SAMPLE_INTERVAL_MS:
            return False
        if len(self._last_sample_ms) >= _MAX_SERIES:
            self._last_sample_ms.clear()
        self._last_sample_ms[series] = time_ms
        return True
