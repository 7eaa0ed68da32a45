"""The sensor bits of SYS_STATUS and the failure flags of HIGH_LATENCY2, under the names of PX4's health components."""

from mavevents.autopilots.generic import Autopilot
from mavevents.autopilots.sensors import FAILURE_FLAGS, are_sensor_bits_meaningless
from mavevents.models.health import ComponentHealth, Problem
from mavevents.models.link import SensorBits
from mavevents.models.status import VehicleStatus

_COMPONENT_BY_SENSOR_BIT = {
    0x1: "gyro",
    0x2: "accel",
    0x4: "magnetometer",
    0x8: "absolute_pressure",
    0x10: "differential_pressure",
    0x20: "gps",
    0x4000: "local_position_estimate",
    0x8000: "motors_escs",
    0x10000: "remote_control",
    0x200000: "attitude_estimate",
    0x1000000: "logging",
    0x2000000: "battery",
}
_BITS_DEFINED_IN_2013 = 0xFFFF


def get_optional_flags(status: VehicleStatus) -> int:
    """Return the mask of the failure flags whose component may simply not be installed."""
    has_battery = status.battery_percent is not None
    return sum(
        1 << bit
        for bit, flag in enumerate(FAILURE_FLAGS)
        if flag.is_optional and not (flag.component == "battery" and has_battery)
    )


def build_flag_problems(failure_flags: int) -> list[Problem]:
    return [
        Problem(
            name=flag.problem_name, message=f"Failure flag: {flag.component}", level="error", component=flag.component
        )
        for bit, flag in enumerate(FAILURE_FLAGS)
        if failure_flags >> bit & 1
    ]


def build_flag_components(failure_flags: int) -> dict[str, ComponentHealth]:
    failed = ComponentHealth(present=True, error=True, warning=False)
    return {flag.component: failed for bit, flag in enumerate(FAILURE_FLAGS) if failure_flags >> bit & 1}


def build_sensor_components(sensors: SensorBits, autopilot: Autopilot) -> dict[str, ComponentHealth]:
    present_bits = sensors.present
    if are_sensor_bits_meaningless(sensors):
        present_bits &= _BITS_DEFINED_IN_2013
    failing_bits = autopilot.get_failing_bits(sensors)
    return {
        name: ComponentHealth(present=bool(present_bits & bit), error=bool(failing_bits & bit), warning=False)
        for bit, name in _COMPONENT_BY_SENSOR_BIT.items()
    }
