"""Checks that each run of a mission ends in exactly one of `mission_finished` and `mission_interrupted`."""

OUTCOME_KINDS = ("mission_finished", "mission_interrupted")


class MissionRunChecker:
    def __init__(self):
        self.is_running = False

    def check_step(self, flight, changes):
        """Call after each input, with the key after it and the changes that it caused."""
        outcomes = [change for change in changes if change.kind in OUTCOME_KINDS]
        assert len(outcomes) <= self.is_running, f"an outcome without a run: {outcomes}"
        assert all(change.flight_id for change in outcomes)
        if outcomes:
            # The same input can begin the next run, flight or boot.
            assert flight.mission_state in (outcomes[0].kind.removeprefix("mission_"), "running", None)
        elif self.is_running:
            assert flight.mission_state == "running", "a run has ended without an outcome"
            assert "disarmed" not in [change.kind for change in changes], "a run has outlasted its flight"
        self.is_running = flight.mission_state == "running"
        assert flight.flight_id or not self.is_running
