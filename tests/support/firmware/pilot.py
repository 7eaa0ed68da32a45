"""Attempts to arm a real autopilot, and compares each result with the workers' verdict."""

import math
import time
from collections import Counter
from typing import NamedTuple

from support.firmware.station import ARM, FORCE, Station
from support.firmware.vehicle import TAKEOFF, WAYPOINT, make_item
from support.rig import wait_until


class Attempt(NamedTuple):
    situation: str
    verdict: str
    reasons: list
    armed: bool
    is_predictable: bool  # the vehicle had the time and the means to report that it would refuse

    @property
    def is_wrong(self):
        return self.verdict == ("false" if self.armed else "true")


class Pilot(Station):
    def __init__(self, rig, port, system_id):
        self.rig = rig
        self.attempts = []
        super().__init__(port, system_id)

    def attempt_arming(self, situation, delay_s=0.0, *, is_predictable=True):
        """Read the verdict after `delay_s`, attempt to arm, and disarm again. Return whether it armed."""
        time.sleep(delay_s)
        arming = self.rig.get_arming()
        armed = self.send_command(ARM, 1)
        self.attempts.append(Attempt(situation, arming.get("can_arm"), arming["reasons"], armed, is_predictable))
        if armed:
            assert self.send_command(ARM, 0, FORCE)
            wait_until(lambda: self.rig.get_arming().get("armed") == "false")
        return armed

    def wait_until_ready(self, timeout_s=12):
        description = f"can_arm true after {self.attempts[-1:]}"
        wait_until(lambda: self.rig.get_arming().get("can_arm") == "true", description, timeout_s)

    def take_off(self, height_m=math.nan):
        default = math.nan if math.isnan(height_m) else 0
        assert self.send_command(TAKEOFF, *[default] * 6, height_m)

    def upload_takeoff_mission(self):
        self.upload_mission([make_item(WAYPOINT), make_item(TAKEOFF, height_m=10)])  # item 0 is home

    def get_changes(self, *kinds):
        """Return the stored changes of `kinds`, each as its kind, cause and action."""
        changes = [change for change in self.rig.read_stream("events:changes") if change["kind"] in kinds]
        return [" ".join(filter(None, (change["kind"], change["cause"], change["action"]))) for change in changes]

    def wait_for_change(self, expected, timeout_s=60):
        """Wait until `expected` is the newest change of its kind."""
        kind = expected.split()[0]
        wait_until(lambda: self.get_changes(kind)[-1:] == [expected], expected, timeout_s)

    def assert_verdicts(self, name):
        wrong_attempts = [attempt for attempt in self.attempts if attempt.is_wrong]
        counts = dict(Counter(attempt.verdict for attempt in self.attempts))
        print(f"\n{name}: {len(self.attempts)} attempts, {counts}, wrong:", *wrong_attempts, sep="\n  ")
        # `false` may outlast its cause for seconds, which `wait_until_ready` bounds.
        assert [attempt for attempt in wrong_attempts if attempt.is_predictable and not attempt.armed] == []
