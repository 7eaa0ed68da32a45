"""Detects whether a drone's bridge is alive and has a backlog. A dead bridge cannot report that in the stream.

- A `link:` key that merely exists may predate a power cut, so the bridge counts as alive only when the key changes.
- No expiry and no stored timestamp is used, since setting the wall clock would affect both.
- The timeout is counted in polls. Seconds would also count a stall of this worker or of Redis.
"""

import math

from mavevents.models.link import LinkState

BRIDGE_BACKLOG_REASON = "Waiting for the bridge to store its backlog"

_LIVENESS_TIMEOUT_S = 3.0  # a bridge renews the `link:` key each second


class BridgeMonitor:
    """Monitors the bridge of one drone.

    Attributes:
        last_key_time: When the `link:` key last existed.
        last_activity_time: When the bridge was last seen to be alive.
    """

    def __init__(self, now: float, link_timeout: float) -> None:
        self.last_key_time = now
        self.last_activity_time = -math.inf
        # The bridge may have run for one second after its last write, and a restart within `link_timeout` must not
        # count as an outage.
        self._max_unchanged_polls = math.ceil(max(link_timeout + 1, _LIVENESS_TIMEOUT_S))
        self._last_value: bytes | None = None
        self._poll_count = 0
        self._unchanged_poll_count = 0
        self._is_key_missing = False
        self._has_backlog = False

    def on_link(self, link: LinkState, now: float) -> None:
        """Process a message of the `link:` channel."""
        self._has_backlog = link.backlog > 0
        if link.online:
            self._is_key_missing = False
            self._record_activity(now)

    def on_poll(self, value: bytes | None, link: LinkState | None, now: float) -> None:
        """Process the `link:` key, which is polled each second. `link` is the parsed `value`."""
        if value is not None:
            self.last_key_time = now
        if self._poll_count > 0:
            if value is None or value == self._last_value:
                self._unchanged_poll_count += 1
            else:
                self._record_activity(now)
        if link:
            self._has_backlog = link.backlog > 0
        self._last_value = value
        self._is_key_missing = value is None
        self._poll_count += 1

    def is_alive(self, now: float) -> bool:
        return not self._is_key_missing and now - self.last_activity_time < _LIVENESS_TIMEOUT_S

    @property
    def has_timed_out(self) -> bool:
        return self._unchanged_poll_count >= self._max_unchanged_polls

    @property
    def has_polled_full_timeout(self) -> bool:
        """Whether enough polls have been made to detect a dead bridge."""
        return self._poll_count > self._max_unchanged_polls

    @property
    def max_restart_s(self) -> float:
        """The longest interval between two bridges that is not an outage, including the polling delay."""
        return self._max_unchanged_polls + 1

    @property
    def stale_reason(self) -> str | None:
        """Why the streams lag behind the vehicle, if they do. The backlog of a dead bridge is not awaited."""
        return BRIDGE_BACKLOG_REASON if self._has_backlog and not self.has_timed_out else None

    def _record_activity(self, now: float) -> None:
        self.last_activity_time = now
        self._unchanged_poll_count = 0
