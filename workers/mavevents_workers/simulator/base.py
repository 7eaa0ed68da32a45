"""The operations and commands that the simulated autopilots share.

- `fail`, `set_mode`, `try_arm` and similar methods change the state immediately, but the messages show the change with
  the real firmware's delay. `send_state` skips that delay.
- `force_state` and each autopilot's `send_report` set any state, even an impossible one, and send it immediately.
- `take_off`, `descend` and `crash` start a movement, which `motion` continues as time advances.
- Home moves to the vehicle's position at each arming.
"""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from typing import ClassVar, NamedTuple

from mavevents.errors import ConfigurationError
from mavevents.mavlink import messages
from mavevents.mavlink.messages import GLOBAL_POSITION_INT, HEARTBEAT, MISSION_CURRENT, SYS_STATUS
from mavevents.mavlink.statustext import build_text_packets
from mavevents.models.levels import LEVEL_RANKS, Level
from mavevents.models.vehicle import GPS_FIXES, GpsFix
from mavevents_workers.simulator.mission import Mission
from mavevents_workers.simulator.motion import TAKEOFF_HEIGHT_M
from mavevents_workers.simulator.readings import GpsReading, SimulatedBattery
from mavevents_workers.simulator.refusals import REFUSAL_DETAILS
from mavevents_workers.simulator.state import VehicleState

_FORCE_DISARM = 21196  # param2 of MAV_CMD_COMPONENT_ARM_DISARM
_MAX_ITEM_COUNT = 500
_MAX_SATELLITES = 254  # 255 means unknown


class SimulationError(ConfigurationError, ValueError):
    """A simulated vehicle does not support an operation, or is in the wrong state for it."""


class FailsafeSpec(NamedTuple):
    fault: str
    actions: tuple[str, ...]  # the first is the default


def _require_integer(name: str, value: object, maximum: int) -> None:
    if type(value) is not int or not 0 <= value <= maximum:
        raise SimulationError(f"invalid {name} {value!r}: expected an integer from 0 to {maximum}")


class SimulatedVehicle(VehicleState):
    NAME: ClassVar[str]
    FAULTS: ClassVar[Collection[str]]
    FAILSAFES: ClassVar[Mapping[str, FailsafeSpec]]  # by cause
    ARMING_REJECTED_RESULT: ClassVar[int]  # MAV_RESULT

    booting = False  # true only on firmware whose messages show its start-up

    def finish_boot(self) -> None:
        """Skip the rest of the start-up, if the firmware has one."""

    # State

    def would_arm(self) -> bool:
        """Return whether an arming command would start the motors now."""
        return not self.armed and not self._get_arming_blockers()

    def is_stale_reason(self, reason: str) -> bool:
        """Return whether `reason` is the text of a check that passes again. A report never has stale reasons."""
        return False

    def require_flying(self, operation: str) -> None:
        """Raise `SimulationError` with `operation` in its message, unless `is_flying`."""
        if not self.is_flying:
            hint = "it has crashed" if self.crashed else "take off first"
            raise SimulationError(f"the simulated {self.NAME} cannot {operation} unless it is flying; {hint}")

    # Operations

    def fail(self, name: str) -> None:
        """Raise a fault, which fails its checks and sensor bits. Only `trigger_failsafe` starts a failsafe."""
        self._require_choice("fault", name, self.FAULTS)
        if name not in self.faults:
            self.faults.append(name)
        self.battery.on_fault_changed(name, self.faults)

    def recover(self, name: str) -> None:
        """Clear a fault, and end the failsafe that it caused."""
        self._require_choice("fault", name, self.FAULTS)
        if name in self.faults:
            self.faults.remove(name)
            self.battery.on_fault_changed(name, self.faults)
        causes = [cause for cause in self._failsafe_actions if self.FAILSAFES[cause].fault == name]
        for cause in causes:
            self._on_failsafe_cleared(cause, self._failsafe_actions.pop(cause))

    def set_battery(self, percent: int) -> None:
        """Set the charge. This raises no fault, as if the firmware's battery thresholds were disabled."""
        _require_integer("percent", percent, 100)
        self.battery = SimulatedBattery(percent, percent)

    def set_gps(self, fix: GpsFix, satellites: int) -> None:
        """Set the receiver's reading. A `fix` below `3d` raises the fault `gps`, and any other clears it."""
        self._require_choice("GPS fix", fix, GPS_FIXES)
        _require_integer("satellites", satellites, _MAX_SATELLITES)
        reading = GpsReading(fix, satellites)
        if reading.is_usable:
            self._usable_gps = reading
            self.recover("gps")
        else:
            self._faulty_gps = reading
            self.fail("gps")

    def refuse_command(self, detail: str) -> None:
        """Send the firmware's refusal of a ground station's command of the type `detail`. No state changes."""
        self._require_choice("command type", detail, REFUSAL_DETAILS)
        if detail == "disarm":
            self.require_flying("refuse to disarm")
        self._send_refusal(detail)

    def set_mode(self, name: str) -> bool:
        """Return False if the vehicle rejects the mode, as it does when armed without the mode's requirements."""
        return self._change_mode(self._resolve_mode(name))

    def try_arm(self) -> bool:
        """Return whether the vehicle is armed afterwards. A refusal is reported as the firmware reports it."""
        if self.armed:
            return True
        if blockers := self._get_arming_blockers():
            self._on_arming_refused(blockers)
            return False
        self.armed = True
        self.crashed = False
        self.motion.home = self.motion.location.with_height(0.0)
        self._failsafe_actions.clear()
        self._on_armed()
        return True

    def disarm(self) -> None:
        """Stop the motors. A vehicle in the air falls, although its landed state immediately becomes ON_GROUND."""
        if self.armed:
            self.armed = False
            self.in_air = False
            self.motion.start_fall()
            self._on_disarmed()

    def take_off(self) -> None:
        """Leave the ground in the current mode, and start to climb."""
        self._require_armed("take off")
        if not self.in_air:
            self.in_air = True
            self.motion.set_target(self.motion.location.with_height(TAKEOFF_HEIGHT_M))
            self._on_takeoff()

    def descend(self) -> None:
        """Start a vertical descent, which `land` completes."""
        if self.is_flying:
            self.motion.set_target(self.motion.location.with_height(0.0))

    def land(self) -> None:
        """Skip the rest of the descent and touch down. The mode is unchanged, and the vehicle stays armed."""
        if self.in_air:
            self.in_air = False
            self.motion.jump_to(self.motion.location.with_height(0.0))
            self._send_if_streamed(GLOBAL_POSITION_INT)
            self._on_landed()

    def crash(self) -> None:
        """Lose control and fall. How and when that is detected depends on the firmware."""
        self.require_flying("crash")
        self.crashed = True
        self.motion.start_fall()
        self._on_control_lost()

    def load_mission(self, item_count: int) -> None:
        """Replace the stored mission. An `item_count` of 0 clears it."""
        _require_integer("item_count", item_count, _MAX_ITEM_COUNT)
        if self.is_flying and self.is_on_mission:
            raise SimulationError(f"the simulated {self.NAME} is flying a mission; finish or interrupt it first")
        self.mission = Mission(self.MISSION_NUMBERING, item_count)
        if item_count and "mission" in self.faults:
            self.recover("mission")

    def start_mission(self, default_item_count: int = 3) -> None:
        """Switch to the mission mode. Resume or restart the stored mission, or else load `default_item_count` items."""
        if not self.set_mode("mission"):
            raise SimulationError(f"the simulated {self.NAME} refuses to fly a mission, with the faults {self.faults}")
        if not self.mission.items_left:
            self.mission = Mission(self.MISSION_NUMBERING, self.mission.items or default_item_count)
        self._send_if_streamed(MISSION_CURRENT)

    def interrupt_mission(self) -> None:
        """Switch from a running mission to `loiter`, as a pilot does."""
        self._require_running_mission("interrupt a mission")
        if not self.set_mode("loiter"):
            raise SimulationError(f"the simulated {self.NAME} refuses to loiter, with the faults {self.faults}")

    def reach_item(self) -> None:
        """Complete the current mission item. The last item finishes the mission."""
        self._require_running_mission("reach a mission item")
        self.mission.reached_count += 1
        self.outgoing.append(self.mission.build_reached_packet())
        self._on_item_reached()
        self._send_if_streamed(MISSION_CURRENT)

    def trigger_failsafe(self, cause: str, action: str | None = None) -> None:
        """Raise the fault for `cause`, and respond with `action`, or with the default action."""
        self._require_choice("failsafe", cause, self.FAILSAFES)
        fault, actions = self.FAILSAFES[cause]
        action = action or actions[0]
        self._require_choice(f"{cause} action", action, actions)
        self._require_armed("enter a failsafe")
        self.fail(fault)
        self._failsafe_actions.pop(cause, None)
        self._failsafe_actions[cause] = action
        self._on_failsafe(cause, action)

    def end_failsafe(self) -> None:
        """Clear the fault of every active failsafe."""
        for cause in list(self._failsafe_actions):
            self.recover(self.FAILSAFES[cause].fault)

    def force_state(self, mode: str, *, armed: bool, in_air: bool | None = None) -> None:
        """Set the state without checks, events or texts. If `in_air` is None, an armed vehicle keeps its value."""
        self.mode = self.intended_mode = self._resolve_mode(mode)
        self.armed = armed
        self.in_air = armed and (self.in_air if in_air is None else in_air)
        if self.in_air != (self.motion.target.height > 0):
            self.motion.jump_to(self.motion.location.with_height(TAKEOFF_HEIGHT_M if self.in_air else 0.0))
        if not armed:
            self._failsafe_actions.clear()
        self._report_changed_checks(include_initial=False)
        self._send_streamed_state()

    def send_state(self) -> None:
        """Send the complete current state without delay, including the messages that are not streamed."""
        self._report_changed_checks(include_initial=True)
        self._send_messages(*self._builders)

    def send_heartbeat(self) -> None:
        self._send_messages(HEARTBEAT)

    def send_text(self, level: Level, text: str) -> None:
        self._last_text_id = self._last_text_id % 0xFFFF + 1
        self.outgoing += build_text_packets(LEVEL_RANKS[level], text, self._last_text_id)

    # MAVLink

    def _on_command(self, command: int, param1: float, param2: float) -> int | None:
        if command == messages.RUN_PREARM_CHECKS:
            return self._run_prearm_checks()
        if command == messages.ARM_DISARM:
            return self._on_arm_command(param1, is_forced=param2 == _FORCE_DISARM)
        return super()._on_command(command, param1, param2)

    def _on_arm_command(self, arm: float, *, is_forced: bool) -> int:
        if arm == 1:
            return messages.ACCEPTED if self.try_arm() else self.ARMING_REJECTED_RESULT
        if arm != 0:
            return messages.UNSUPPORTED
        if self.in_air and not is_forced:
            self._on_disarming_refused()
            return self.ARMING_REJECTED_RESULT
        self.disarm()
        return messages.ACCEPTED

    def _send_streamed_state(self) -> None:
        self._send_if_streamed(
            GLOBAL_POSITION_INT, HEARTBEAT, messages.CURRENT_MODE, SYS_STATUS, messages.EXTENDED_SYS_STATE
        )

    # Validation

    def _resolve_mode(self, name: str) -> str:
        name = name.lower()
        self._require_choice("mode", name, self.MODE_NUMBERS.keys() | self.MODE_ALIASES.keys())
        return self.MODE_ALIASES.get(name, name)

    def _require_choice(self, category: str, name: str, choices: Collection[str]) -> None:
        if name not in choices:
            choice_list = ", ".join(sorted(choices))
            raise SimulationError(f"the simulated {self.NAME} has no {category} {name!r}; it has {choice_list}")

    def _require_armed(self, operation: str) -> None:
        if not self.armed:
            raise SimulationError(f"the simulated {self.NAME} cannot {operation} while it is disarmed; arm it first")

    def _require_running_mission(self, operation: str) -> None:
        self.require_flying(operation)
        if not self.is_on_mission:
            raise SimulationError(f"the simulated {self.NAME} is not flying a mission; start one first")

    # Firmware-specific behaviour

    @abstractmethod
    def _send_refusal(self, detail: str) -> None:
        """Send the acknowledgement, and then the event or text that explains it, if the firmware has one."""

    @abstractmethod
    def _get_arming_blockers(self) -> list[str]:
        """Return the reasons for which an arming command would be refused now."""

    @abstractmethod
    def _change_mode(self, mode: str) -> bool: ...

    @abstractmethod
    def _report_changed_checks(self, *, include_initial: bool) -> None:
        """Run the checks, and report them if they changed. With `include_initial`, also if this boot has no report."""

    @abstractmethod
    def _run_prearm_checks(self) -> int:
        """Execute MAV_CMD_RUN_PREARM_CHECKS, and return its MAV_RESULT."""

    @abstractmethod
    def _on_arming_refused(self, blockers: list[str]) -> None: ...

    @abstractmethod
    def _on_armed(self) -> None: ...

    @abstractmethod
    def _on_disarmed(self) -> None: ...

    @abstractmethod
    def _on_item_reached(self) -> None: ...

    @abstractmethod
    def _on_failsafe(self, cause: str, action: str) -> None: ...

    @abstractmethod
    def _on_failsafe_cleared(self, cause: str, action: str) -> None: ...

    def _on_disarming_refused(self) -> None: ...

    def _on_takeoff(self) -> None: ...

    def _on_landed(self) -> None: ...

    def _on_control_lost(self) -> None: ...
