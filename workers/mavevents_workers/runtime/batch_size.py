"""Adapts the number of entries per commit to the bandwidth of the connection to Redis.

The keys and leases that a worker renews each second queue behind a commit, so sending a commit must be quick.
"""

_TARGET_SEND_TIME_S = 0.4  # excluding the round trip
# In a smaller batch, the state that every commit includes dominates the size, and a backlog barely shrinks.
_MIN_LIMIT = 8


class BatchSize:
    """`limit` is the maximum number of entries for the next commit."""

    def __init__(self, initial_limit: int, max_limit: int, round_trip_s: float) -> None:
        self.limit = initial_limit
        self._max_limit = max_limit
        self._round_trip_s = round_trip_s

    def record_commit(self, entry_count: int, duration_s: float) -> None:
        """Update `limit`. `duration_s` is the time from sending the commit to receiving the reply."""
        # The lower bound on the send time lets the limit at most double per commit.
        send_time_s = max(duration_s - self._round_trip_s, _TARGET_SEND_TIME_S / 2)
        capacity = int(entry_count * _TARGET_SEND_TIME_S / send_time_s)
        was_too_slow = capacity < entry_count
        was_full = entry_count >= self.limit
        if was_too_slow or was_full:
            self.limit = max(_MIN_LIMIT, min(capacity, self._max_limit))
