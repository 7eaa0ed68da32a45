"""The sensor bits of SYS_STATUS and the failure flags of HIGH_LATENCY2, as MAVLink defines them."""

from typing import NamedTuple

from mavevents.models.flight import Fault
from mavevents.models.link import SensorBits

# MAV_SYS_STATUS_SENSOR
COMPASS_BIT = 0x4
AIRSPEED_BIT = 0x10
GPS_BIT = 0x20
POSITION_CONTROL_BIT = 0x4000
MOTOR_OUTPUTS_BIT = 0x8000
RC_RECEIVER_BIT = 0x10000
GEOFENCE_BIT = 0x100000
AHRS_BIT = 0x200000
BATTERY_BIT = 0x2000000
PREARM_BIT = 0x10000000
PROPULSION_BIT = 0x40000000
_BITS_UNDEFINED_IN_2013 = 0xFFFF0000


class SensorFault(NamedTuple):
    fault: Fault
    message: str


SENSOR_FAULTS = {
    COMPASS_BIT: SensorFault("compass", "The compass is unhealthy"),
    AIRSPEED_BIT: SensorFault("airspeed", "The airspeed sensor is unhealthy"),
    GPS_BIT: SensorFault("position_loss", "The GPS is unhealthy"),
    POSITION_CONTROL_BIT: SensorFault("position_loss", "There is no valid position"),
    MOTOR_OUTPUTS_BIT: SensorFault("motor", "A motor or its controller has failed"),
    RC_RECEIVER_BIT: SensorFault("rc_loss", "The radio control is lost"),
    GEOFENCE_BIT: SensorFault("geofence", "The geofence is breached"),
    AHRS_BIT: SensorFault("position_loss", "The estimate of attitude and position is unhealthy"),
    BATTERY_BIT: SensorFault("battery", "The battery is low or unhealthy"),
    PROPULSION_BIT: SensorFault("motor", "A motor has lost thrust"),
}


class FailureFlag(NamedTuple):
    component: str  # named as PX4 names its health components
    fault: Fault | None = None
    is_optional: bool = True  # a vehicle can fly without this component

    @property
    def problem_name(self) -> str:
        return f"{self.component}_failure"


# HL_FAILURE_FLAG, in bit order.
FAILURE_FLAGS = (
    FailureFlag("gps", "position_loss"),
    FailureFlag("differential_pressure", "airspeed"),
    FailureFlag("absolute_pressure", is_optional=False),
    FailureFlag("accel", is_optional=False),
    FailureFlag("gyro", is_optional=False),
    FailureFlag("magnetometer", "compass"),
    FailureFlag("terrain", "terrain"),
    FailureFlag("battery", "battery"),
    FailureFlag("remote_control", "rc_loss"),
    FailureFlag("offboard_link", "offboard_loss"),
    FailureFlag("motors_escs", "motor"),
    FailureFlag("geofence", "geofence"),
    FailureFlag("local_position_estimate", "position_loss"),
    FailureFlag("mission", "mission"),
)


def are_sensor_bits_meaningless(sensors: SensorBits) -> bool:
    """Firmware from 2013 sets every bit that was undefined then, including the pre-arm bit."""
    return sensors.present & sensors.enabled & _BITS_UNDEFINED_IN_2013 == _BITS_UNDEFINED_IN_2013
