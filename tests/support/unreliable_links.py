"""A seeded random flight of one ArduCopter, over links that delay, drop, reorder and duplicate frames, or fail."""

import itertools
from typing import NamedTuple

from mavevents.mavlink import messages
from mavevents.models.events import RawEvent
from mavevents.models.status import ACTIVE, CRITICAL, STANDBY, VehicleStatus
from support.fake_network import FakeNetwork
from support.pipeline import Pipeline

FAILSAFE_TEXTS = {"rc_loss": "Radio Failsafe", "gcs_loss": "GCS Failsafe"}
_ALT_HOLD = 2
_AUTO = 3
_LOITER = 5
_RTL = 6
_LAGS_S = (0, 0, 0.3, 1, 3, 5, 8, 12, 25)
# The probability that a frame is delayed, and by how many seconds. With probability 1, the delay is random jitter.
_DELAY_PROFILES = ((0, 0), (0, 0), (0.05, 5), (0.05, 12), (0.3, 2), (1, 0.3))


class VehicleState(NamedTuple):
    system_status: int
    mode: int


class Failsafe(NamedTuple):
    cause: str
    started_at: float
    ended_at: float


class _UnreliableLink:
    """`lag` approaches `target_lag` as a buffer would fill or drain, so a change of lag never reorders frames."""

    def __init__(self, rng):
        self.lag = 0.0
        self.target_lag = 0.0
        self.is_up = True
        self.delay_probability, self._extra_delay = rng.choice(_DELAY_PROFILES)
        self._duplicate_delay = rng.choice([None, None, None, 0, 5])
        self._rng = rng

    def draw_delays(self):
        """Return the delay of each copy of one frame."""
        delay = self.lag
        if self._rng.random() < self.delay_probability:
            delay += self._extra_delay * (self._rng.random() if self.delay_probability == 1 else 1)
        if not self.is_up:
            return []
        return [delay] if self._duplicate_delay is None else [delay, delay + self._duplicate_delay]

    def on_tick(self):
        self.lag += max(-0.05, min(0.1, self.target_lag - self.lag))


class RandomFlight(FakeNetwork):
    """Records the vehicle's true states and failsafes, and what the `Vehicle` and the `Pipeline` reported."""

    def __init__(self, seed):
        super().__init__(seed)
        self.pipeline = Pipeline(has_metadata=False)
        self.links = {path: _UnreliableLink(self.rng) for path in "abc"[: self.rng.randint(1, 3)]}
        self.true_states = [VehicleState(STANDBY, _LOITER)]
        self.failsafes = []
        self.reported_state_indexes = []  # into `true_states`, in the order of the statuses
        self.reported_failsafe_times = []  # each time at which a failsafe was reported or still active
        self.max_frame_age = 0.0
        self._state_start_times = [0.0]
        self._is_failsafe_reported = False
        paths = {path: link.draw_delays for path, link in self.links.items()}
        heading = self.rng.choice([None, 90])
        self._copter = self.add_autopilot(paths, 100, autopilot_id=messages.ARDUPILOT, mode=_LOITER, heading=heading)

    def run(self):
        """Arm, apply random steps, and disarm after the links have recovered."""
        links = list(self.links.values())
        self.advance_time(15)
        self.loss = self.rng.choice([0, 0.1, 0.3])
        self._set_state(ACTIVE, _LOITER)
        self.advance_time(20)
        for _ in range(self.rng.randint(4, 12)):
            step = self.rng.choice(["lag", "lag", "toggle_mode", "mode", "failsafe", "failsafe", "toggle_link"])
            self._apply_step(step, self.rng.choice(links))
            self.advance_time(self.rng.choice([0, 2, 10, 30]))
        self.advance_time(45)
        self.loss = 0
        links[0].is_up = True
        for link in links:
            link.target_lag = 0
            link.delay_probability = 0
        self._set_state(STANDBY, _LOITER)
        self.advance_time(90)

    def on_tick(self):
        for link in self.links.values():
            link.on_tick()
        super().on_tick()

    def on_outputs(self, outputs):
        super().on_outputs(outputs)
        self.max_frame_age = max(self.max_frame_age, self.last_frame_age)
        for output in outputs:
            if isinstance(output, VehicleStatus) and output.system_status is not None:
                self._record_reported_state(VehicleState(output.system_status, output.custom_mode))
            if isinstance(output, RawEvent | VehicleStatus):
                self.pipeline.enqueue_input(output)
        previous_change_count = len(self.pipeline.changes)
        if outputs or self.now % 0.5 == 0:
            self.pipeline.process_inputs(self.now)
        self._record_reported_failsafes(self.pipeline.changes[previous_change_count:])

    def _apply_step(self, step, link):
        if step == "lag":
            link.target_lag = self.rng.choice(_LAGS_S)
        elif step == "toggle_link":
            link.is_up = not link.is_up
        elif step == "mode":
            self._set_state(ACTIVE, self.rng.choice([_ALT_HOLD, _AUTO, _LOITER]))
        elif step == "toggle_mode":
            for mode in itertools.islice(itertools.cycle([_ALT_HOLD, _LOITER]), self.rng.randint(2, 20)):
                self._set_state(ACTIVE, mode)
                self.advance_time(self.rng.choice([0.2, 0.4, 1]))
        else:
            self._run_failsafe(self.rng.choice(list(FAILSAFE_TEXTS)))

    def _run_failsafe(self, cause):
        started_at = self.now
        self._copter.send_text(FAILSAFE_TEXTS[cause])
        self._set_state(CRITICAL, _RTL)
        self.advance_time(self.rng.choice([1, 4, 20]))
        self._copter.send_text(f"{FAILSAFE_TEXTS[cause]} Cleared")
        self._set_state(ACTIVE, _RTL)
        self.failsafes.append(Failsafe(cause, started_at, self.now))

    def _set_state(self, system_status, mode):
        """Like ArduPilot, send a heartbeat immediately on each change."""
        state = VehicleState(system_status, mode)
        if state != self.true_states[-1]:
            self.true_states.append(state)
            self._state_start_times.append(self.now)
            self._copter.state = system_status
            self._copter.mode = mode
            self._copter.send_heartbeat()

    def _record_reported_state(self, state):
        if self.reported_state_indexes and self.true_states[self.reported_state_indexes[-1]] == state:
            return
        sent_at = self.now - self.last_frame_age + 0.01
        matching_indexes = [
            index
            for index, true_state in enumerate(self.true_states)
            if true_state == state and self._state_start_times[index] <= sent_at
        ]
        self.reported_state_indexes.append(matching_indexes[-1])

    def _record_reported_failsafes(self, changes):
        for change in changes:
            if change.kind == "failsafe":
                self.reported_failsafe_times.append(self.now)
                self._is_failsafe_reported = True
            elif change.kind == "failsafe_ended":
                self._is_failsafe_reported = False
        if self._is_failsafe_reported:
            self.reported_failsafe_times.append(self.now)
