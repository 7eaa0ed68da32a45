"""The objects that a test uses: the fleet and its drones. Each call returns when its effect is in Redis."""

from typing import Literal

from mavevents_workers.testing.process import HostProcess
lazy from mavevents.models.flight import Action, Cause
lazy from mavevents.models.levels import Level
lazy from mavevents.models.vehicle import GpsFix


class Drone:
    """A simulated vehicle that acts only on these calls. While its link is lost, nothing reaches Redis."""

    def __init__(self, host: HostProcess, name: str) -> None:
        self._host = host
        self.name = name

    def fail(self, fault: str) -> None:
        """Fail the check `fault`, such as `gps`, `battery` or `compass`, without starting a failsafe."""
        self._run_action("fail", fault)

    def recover(self, fault: str) -> None:
        """Pass the check `fault` again, and end the failsafe that it caused."""
        self._run_action("recover", fault)

    def set_battery(self, percent: int) -> None:
        """Set the battery's charge, from 0 to 100. No check fails and no failsafe starts, whatever the charge."""
        self._run_action("set_battery", percent)

    def set_gps(self, fix: GpsFix, satellites: int) -> None:
        """Set the GPS reading. A `fix` below `3d` fails the check `gps`, and any other passes it."""
        self._run_action("set_gps", fix, satellites)

    def load_mission(self, item_count: int) -> None:
        """Store a mission of up to 500 waypoints. An `item_count` of 0 clears the mission."""
        self._run_action("load_mission", item_count)

    def refuse_command(self, detail: str) -> None:
        """Refuse a ground station's command, which emits `command_refused` with `detail`, such as `takeoff`."""
        self._run_action("refuse_command", detail)

    def set_mode(self, mode: str) -> bool:
        """Return False if the drone refuses, as it does when it is armed and a check that `mode` needs fails."""
        return bool(self._run_action("set_mode", mode))

    def try_arm(self) -> bool:
        """Return False if the drone refuses, which emits the change `arming_refused`."""
        return bool(self._run_action("try_arm"))

    def take_off(self) -> None:
        """Arm if necessary, and climb. Raises `FleetError` with the reasons if arming is refused."""
        self._run_action("take_off")

    def move_to(self, lat: float, lon: float, height_m: float) -> None:
        """Jump to a position `height_m` above home. For a height above 0, take off first if necessary."""
        self._run_action("move_to", lat, lon, height_m)

    def start_mission(self) -> None:
        """Take off if necessary, and start or resume the stored mission. Without one, load three waypoints."""
        self._run_action("start_mission")

    def interrupt_mission(self) -> None:
        """Change from a running mission to loiter, which emits `mission_interrupted` with the detail `pilot`."""
        self._run_action("interrupt_mission")

    def finish_mission(self) -> None:
        """In flight, start the mission unless it is running, and reach each waypoint. The drone stays in the air."""
        self._run_action("finish_mission")

    def crash(self) -> None:
        """In flight, lose control and fall vertically, which emits an `emergency`."""
        self._run_action("crash")

    def land(self) -> None:
        """Descend vertically and touch down. The drone stays armed."""
        self._run_action("land")

    def disarm(self) -> None:
        """Stop the motors. In the air this emits an `emergency`."""
        self._run_action("disarm")

    def failsafe(self, cause: Cause, action: Action | None = None) -> None:
        """While armed, raise the fault of `cause` and react with `action`, or else with the default action."""
        self._run_action("failsafe", cause, action)

    def end_failsafe(self) -> None:
        """Recover from the fault of each active failsafe."""
        self._run_action("end_failsafe")

    def text(self, text: str, level: Level = "info") -> None:
        """Send a STATUSTEXT."""
        self._run_action("text", text, level)

    def lose_link(self) -> None:
        """Drop all frames, and return when the drone is offline."""
        self._run_action("lose_link")

    def regain_link(self) -> None:
        """Stop dropping frames, and return when the drone's current state is in Redis."""
        self._run_action("regain_link")

    def reboot(self) -> None:
        """Restart in the state in which the drone was added."""
        self._run_action("reboot")

    def _run_action(self, action: str, *arguments: object) -> object:
        __tracebackhide__ = True
        return self._host.call_method("run_action", self.name, action, *arguments)


class Fleet:
    """The workers, and a Redis at `url`."""

    def __init__(self, host: HostProcess, url: str) -> None:
        self._host = host
        self.url = url

    def add(self, name: str, autopilot: Literal["px4", "ardupilot", "arduplane"] = "px4") -> Drone:
        """Add a drone that is on the ground, disarmed, in loiter and ready to arm. `ardupilot` is Copter."""
        self._host.call_method("add_drone", name, autopilot)
        return Drone(self._host, name)

    def blind(self) -> None:
        """Kill the health worker, so that no change reaches a service. Its `on_stale` is called within 4 s."""
        self._host.call_method("kill_health_worker")

    def unblind(self) -> None:
        """Restart the health worker, and return when it has emitted the changes that occurred in between."""
        self._host.call_method("restart_health_worker")
