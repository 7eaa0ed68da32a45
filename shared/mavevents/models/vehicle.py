"""The payload of the `vehicle:` key: batteries, GPS receivers, home and identity. An unknown value is null."""

from typing import Literal, Self, get_args

from pydantic import Field

from mavevents.models.base import DroneId, Payload

GpsFix = Literal["none", "2d", "3d", "dgps", "rtk_float", "rtk_fixed"]
GPS_FIXES: tuple[GpsFix, ...] = get_args(GpsFix)  # in ascending order of precision
BatteryState = Literal["ok", "low", "critical", "emergency", "failed", "unhealthy", "charging"]
FirmwareType = Literal["dev", "alpha", "beta", "rc", "release"]

# By MAVLink's `fix_type`. The last two, static and PPP, are not RTK fixes although their numbers are higher.
FIX_BY_TYPE: dict[int, GpsFix] = dict(enumerate(("none", *GPS_FIXES, "3d", "dgps")))
BATTERY_STATE_BY_NUMBER: dict[int, BatteryState] = dict(enumerate(get_args(BatteryState), 1))

_FIRMWARE_TYPES: tuple[FirmwareType, ...] = get_args(FirmwareType)
_RELEASE_TYPE = 255
# By bit index. Above bit 7, PX4 differs from the MAVLink standard.
_COMMON_FAULTS = (
    "deep_discharge",
    "voltage_spikes",
    "cell_failure",
    "over_current",
    "over_temperature",
    "under_temperature",
    "incompatible_voltage",
    "incompatible_firmware",
)
_STANDARD_FAULTS = (*_COMMON_FAULTS, "incompatible_cells")
_PX4_FAULTS = (*_COMMON_FAULTS, "incompatible_model", "hardware_failure", "failed_to_arm")


def decode_battery_faults(bitmask: int, *, is_px4: bool) -> tuple[str, ...]:
    """Return the names of the bits of `bitmask`. All bits without a name yield one `other`."""
    known_faults = _PX4_FAULTS if is_px4 else _STANDARD_FAULTS
    faults = tuple(name for index, name in enumerate(known_faults) if bitmask >> index & 1)
    return (*faults, "other") if bitmask >> len(known_faults) else faults


class Battery(Payload):
    """One battery."""

    id: int = Field(description="As in BATTERY_STATUS. It counts from 0, whereas ArduPilot's texts count from 1.")
    percent: int | None = Field(None, description="The remaining charge.")
    voltage: float | None = Field(None, description="Volts, of the whole pack.")
    current: float | None = Field(None, description="Amperes, positive while discharging.")
    temperature: float | None = Field(None, description="Degrees Celsius.")
    state: BatteryState | None = Field(None, description="The charge state that the vehicle reports.")
    cells: tuple[float, ...] = Field((), description="Volts. Empty without cell readings.")
    faults: tuple[str, ...] = Field(
        (),
        description=", ".join(f"`{name}`" for name in dict.fromkeys(_STANDARD_FAULTS + _PX4_FAULTS)) + " or `other`.",
    )


class GpsReceiver(Payload):
    """One GPS receiver."""

    fix: GpsFix | None = Field(None, description="A static fix is `3d`, and a PPP fix is `dgps`.")
    satellites: int | None = None
    hdop: float | None = Field(None, description="The horizontal dilution of precision.")


class Home(Payload):
    """The home position."""

    lat: float = Field(description="Degrees.")
    lon: float = Field(description="Degrees.")
    alt_m: float = Field(description="Metres above sea level.")


class Firmware(Payload):
    """The autopilot's firmware."""

    version: str = Field(description="Such as `4.5.7`.")
    type: FirmwareType
    git_hash: str | None = None

    @classmethod
    def from_packed_version(cls, packed_version: int, git_hash: str | None = None) -> Self:
        """`packed_version` has one byte each for major, minor, patch and type, as in MAVLink and ULog."""
        major, minor, patch, type_number = (packed_version & 0xFFFFFFFF).to_bytes(4, "big")
        firmware_type = "release" if type_number == _RELEASE_TYPE else _FIRMWARE_TYPES[type_number >> 6]
        return cls(version=f"{major}.{minor}.{patch}", type=firmware_type, git_hash=git_hash)

    @property
    def label(self) -> str:
        """The version with its type, such as `4.5.7` or `1.17.0-beta`."""
        return self.version if self.type == "release" else f"{self.version}-{self.type}"


class Readings(Payload):
    """What a vehicle reports about its batteries, GPS receivers, home, identity and mission."""

    batteries: tuple[Battery, ...] = Field((), description="In order of `id`.")
    gps: tuple[GpsReceiver, ...] = Field((), description="The first receiver, then the second.")
    home: Home | None = None
    firmware: Firmware | None = None
    uid: str | None = Field(None, description="The hardware id, in hex.")
    mission_item_count: int | None = Field(None, description="0 without a mission, or if PX4 rejects the stored one.")

    @property
    def best_gps(self) -> GpsReceiver | None:
        """The receiver with the most precise fix and, among those, with the most satellites."""
        return max(self.gps, key=lambda receiver: (get_fix_rank(receiver.fix), receiver.satellites or 0), default=None)

    @property
    def lowest_battery(self) -> Battery | None:
        """The battery with the lowest known charge, or else the first."""
        return min(self.batteries, key=lambda battery: (battery.percent is None, battery.percent), default=None)


class Vehicle(Readings):
    """A vehicle's batteries, GPS receivers, home and identity. An unknown value is null."""

    drone_id: DroneId
    stale: bool = Field(description="The link or the bridge is down, and the other fields are the last known.")
    replay: bool = Field(False, description="The source is a replayed log, not a live vehicle.")

    @classmethod
    def from_readings(cls, readings: Readings, drone_id: str, *, stale: bool, replay: bool) -> Self:
        return cls(**vars(readings), drone_id=drone_id, stale=stale, replay=replay)


def get_fix_rank(fix: GpsFix | None) -> int:
    """Return the index of `fix` in `GPS_FIXES`, or -1 if it is unknown."""
    return -1 if fix is None else GPS_FIXES.index(fix)
