"""Decides whether the received frames revealed each reboot in time. It knows each frame's true boot.

It is independent of `RebootDetector`. A reboot is revealed by a clock reading that the old boot cannot have sent, or
by an event whose index and time contradict the old boot's. A reboot is undetectable if neither has arrived 3 s after
the new boot's first event, which must be published by then, or if the boot announced events and ended unrevealed. A
link may delay a frame by 3 s.

A `boot` is an index from 0. An `event_number` counts the events of one boot from 1.
"""

from typing import NamedTuple

from mavevents.vehicles.clock import subtract_boot_times

_MAX_DELAY_S = 3.0
_DEFER_TIMEOUT_S = 3.0
_MAX_STEP_AFTER_PAUSE_S = 1.8  # a paused simulation resumes within this much boot time
_DAY_MS = 86_400_000


class Reading(NamedTuple):
    boot: int
    boot_ms: int
    received_at: float


class RebootOracle:
    def __init__(self, boot_ms, now):
        self.last_reading = Reading(0, boot_ms, now)
        self._had_undetectable_reboot = False
        self._start_boot(0, boot_ms, now)

    def has_undetectable_reboot(self, now):
        first_event_times = [time for time in self._unrevealed_boots.values() if time is not None]
        return self._had_undetectable_reboot or any(now - time >= _DEFER_TIMEOUT_S for time in first_event_times)

    def on_reading(self, boot, boot_ms, now):
        if boot > self._clock.boot:
            step = subtract_boot_times(boot_ms, self._clock.boot_ms)
            matches_paused_clock = 0 <= step <= _MAX_STEP_AFTER_PAUSE_S
            matches_running_clock = abs(now - self._clock.received_at - step) <= _MAX_DELAY_S
            self._had_undetectable_reboot |= matches_paused_clock or matches_running_clock
            self._reveal_boot(boot, boot_ms, now)
        if boot != self.last_reading.boot or subtract_boot_times(boot_ms, self.last_reading.boot_ms) > 0:
            self.last_reading = Reading(boot, boot_ms, now)
            self._clock = Reading(self._clock.boot, boot_ms, now)

    def on_event(self, boot, event_number, boot_ms, now):
        if boot > self._clock.boot and self._contradicts_revealed_boot(event_number, boot_ms):
            self._reveal_boot(boot, boot_ms, now)
        if boot > self._clock.boot:
            self._unrevealed_boots[boot] = self._unrevealed_boots.get(boot) or now
        elif boot == self._clock.boot:
            self._event_times_ms[event_number] = boot_ms
            if subtract_boot_times(boot_ms, self._clock.boot_ms) > 0:
                self._clock = Reading(boot, boot_ms, now)

    def on_announcement(self, boot, event_number, now):
        if boot > self._clock.boot and event_number:
            self._unrevealed_boots.setdefault(boot, None)
        elif boot == self._clock.boot and now - self._clock.received_at < 1:
            self._announcement_times_ms[event_number] = self._clock.boot_ms

    def on_bridge_restart(self):
        """A checkpoint contains only the newest event."""
        self._event_times_ms = dict(sorted(self._event_times_ms.items())[-1:])

    def _contradicts_revealed_boot(self, event_number, boot_ms):
        if self._event_times_ms.get(event_number, boot_ms) != boot_ms:
            return True
        for number, earlier_ms in (*self._event_times_ms.items(), *self._announcement_times_ms.items()):
            is_far_behind = boot_ms < earlier_ms - _DAY_MS < 2**31
            if number < event_number and (subtract_boot_times(earlier_ms, boot_ms) > _MAX_DELAY_S or is_far_behind):
                return True
        later_times_ms = [later_ms for number, later_ms in self._event_times_ms.items() if number > event_number]
        return any(subtract_boot_times(boot_ms, later_ms) > _MAX_DELAY_S for later_ms in later_times_ms)

    def _reveal_boot(self, boot, boot_ms, now):
        has_skipped_boot = any(unrevealed < boot for unrevealed in self._unrevealed_boots)
        self._had_undetectable_reboot = self.has_undetectable_reboot(now) or has_skipped_boot
        self._start_boot(boot, boot_ms, now)

    def _start_boot(self, boot, boot_ms, now):
        self._clock = Reading(boot, boot_ms, now)  # of the newest revealed boot
        self._event_times_ms = {}  # by event number
        self._announcement_times_ms = {}  # by event number: a boot time before the next event
        self._unrevealed_boots = {}  # when each one's first event arrived, or None after only announcements
