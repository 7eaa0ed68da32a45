"""Decides when to report a stale feed and its recovery. No I/O.

- An outage is reported once, if a drone is armed by its last known state. That state is kept here, because Redis may
  be the part that is unavailable.
- A recovery is reported only after a reported outage.
"""

from collections.abc import Callable, Mapping

from mavevents_workers.notify.messages import Notice, create_recovery_notice, create_stale_notice


class StaleFeedReporter:
    def __init__(self, on_notice: Callable[[Notice], None]) -> None:
        self._on_notice = on_notice
        self._is_armed_by_drone: dict[str, bool] = {}
        self._is_stale = False
        self._is_outage_reported = False

    def on_stale(self, is_stale: bool) -> None:
        self._is_stale = is_stale
        self._report_transition()

    def on_armed_states(self, is_armed_by_drone: Mapping[str, bool], *, is_complete: bool) -> None:
        """With `is_complete`, a drone that is missing from `is_armed_by_drone` no longer counts as armed."""
        if is_complete:
            self._is_armed_by_drone.clear()
        self._is_armed_by_drone.update(is_armed_by_drone)
        self._report_transition()

    def _report_transition(self) -> None:
        armed_ids = [drone_id for drone_id, is_armed in self._is_armed_by_drone.items() if is_armed]
        if self._is_stale and armed_ids and not self._is_outage_reported:
            self._is_outage_reported = True
            self._on_notice(create_stale_notice(armed_ids))
        elif self._is_outage_reported and not self._is_stale:
            self._is_outage_reported = False
            self._on_notice(create_recovery_notice())
