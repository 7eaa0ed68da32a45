"""Derives the time and the track of a DataFlash log from the records of any release since Copter 3.0."""

from collections import Counter, defaultdict
from typing import Any

from mavevents.logs.limits import RecordCounter
from mavevents.logs.track import SAMPLE_PERIOD_US, Sample, TimeSeries, Track, is_valid_position

_ESTIMATOR_RECORDS = ("XKF1", "NKF1", "EKF1")
COLUMNS_BY_RECORD = {
    "POS": ("Lat", "Lng", "Alt", "RelHomeAlt", "RelAlt"),
    "CTUN": ("Alt", "BarAlt", "CRt", "CRate"),
    "BARO": ("I", "Alt"),
    "GPS": ("I", "Status", "GWk", "GMS", "Week", "T", "Time", "Lat", "Lng", "Alt", "RelAlt", "Spd", "VZ"),
    **dict.fromkeys(_ESTIMATOR_RECORDS, ("C", "VN", "VE", "VD")),
}
_GPS_STATUS_3D_FIX = 3
_GPS_EPOCH_UNIX_S = 315_964_800 - 18  # corrected by the leap seconds as of 2017
_WEEK_S = 7 * 86_400
_MAX_GPS_BACKWARD_STEP_US = 1_000_000
_MIN_LOGGER_GAP_US = 3_000_000  # a running logger writes some record every second
_UNTIMED_RECORD_PERIODS_US = {"CTUN": 100_000, "DU32": 1_000_000}  # in old Copter releases


def has_3d_fix(fields: dict[str, Any]) -> bool:
    """A record without a `Status` column is assumed to be valid."""
    return bool(fields.get("Status", _GPS_STATUS_3D_FIX) >= _GPS_STATUS_3D_FIX)


class LogClock:
    """Assigns each record a time in microseconds since boot.

    Before 2015 most records had no time column, and get the time of the previous record. Copter 3.0 has only the GPS
    time of week. While that is missing too, the clock counts records that are logged at a known rate.

    Attributes:
        now_us: The time of the last record.
        start_us: The time of the first record that has one.
        resume_us: The time of the first record after the last gap in the logging.
        unix_offset: The Unix time of the boot, or 0 until a GPS record has a date.
    """

    def __init__(self) -> None:
        self.now_us = 0
        self.start_us: int | None = None
        self.resume_us = 0
        self.unix_offset = 0.0
        self._last_reading_us = 0
        self._counts_since_reading = Counter[str]()  # by record name
        self._week_offset_us: int | None = None  # added to the GPS time of week

    def on_record(self, name: str, fields: dict[str, Any]) -> None:
        reading_us = self._read_time(name, fields)
        if reading_us is not None:
            self._on_reading(reading_us)
        elif name in _UNTIMED_RECORD_PERIODS_US:
            self._on_untimed_record(name)
        if name == "GPS" and not self.unix_offset and has_3d_fix(fields):
            self._update_unix_offset(fields)

    def _read_time(self, name: str, fields: dict[str, Any]) -> int | None:
        if "TimeUS" in fields:
            return int(fields["TimeUS"])
        if name != "GPS":
            return int(fields["TimeMS"]) * 1000 if "TimeMS" in fields else None
        if "T" in fields:  # the TimeMS of a GPS record is the time of week
            return max(int(fields["T"]) * 1000, self.now_us)
        if not fields.get("Time") or fields["Status"] < _GPS_STATUS_3D_FIX:
            return None
        time_of_week_us = int(fields["Time"]) * 1000
        earliest_us = self._last_reading_us - _MAX_GPS_BACKWARD_STEP_US
        if self._week_offset_us is None or time_of_week_us + self._week_offset_us < earliest_us:  # or a new week
            self._week_offset_us = self.now_us - time_of_week_us
        return max(time_of_week_us + self._week_offset_us, self.now_us)

    def _on_reading(self, reading_us: int) -> None:
        if reading_us - self.now_us > _MIN_LOGGER_GAP_US:
            self.resume_us = reading_us
        if self.start_us is None:
            self.start_us = reading_us
        self.now_us = reading_us
        self._last_reading_us = reading_us
        self._counts_since_reading.clear()

    def _on_untimed_record(self, name: str) -> None:
        elapsed_us = self._counts_since_reading[name] * _UNTIMED_RECORD_PERIODS_US[name]
        self._counts_since_reading[name] += 1
        self.now_us = max(self.now_us, self._last_reading_us + elapsed_us)
        if self.start_us is None and self.now_us:
            self.start_us = 0

    def _update_unix_offset(self, fields: dict[str, Any]) -> None:
        if week := int(fields.get("GWk", fields.get("Week", 0))):
            time_of_week_s = int(fields.get("GMS", fields.get("TimeMS", 0))) / 1000
            self.unix_offset = _GPS_EPOCH_UNIX_S + week * _WEEK_S + time_of_week_s - self.now_us / 1e6


class TrackBuilder:
    def __init__(self, counter: RecordCounter) -> None:
        self._counter = counter
        self._samples = defaultdict[tuple[str, str], list[Sample[Any]]](list)  # by quantity and record name
        self._last_periods: dict[str, int] = {}  # the sample period of the last retained record, by name

    def on_record(self, time_us: int, name: str, fields: dict[str, Any]) -> None:
        """Handle a record in `COLUMNS_BY_RECORD`. Only the first instance of each sensor or estimator is used."""
        period = time_us // SAMPLE_PERIOD_US
        if fields.get("I") or fields.get("C") or self._last_periods.get(name) == period:
            return
        self._last_periods[name] = period
        self._counter.add()
        for quantity, value in _extract_quantities(name, fields).items():
            if value is not None:
                self._samples[quantity, name].append((time_us, value if quantity == "position" else float(value)))

    def build_track(self) -> Track:
        return Track(
            positions=self._build_series("position", "POS", "GPS"),
            heights=self._build_series("height", "POS", "CTUN", "GPS"),
            sink_rates=self._build_series("sink_rate", "CTUN", *_ESTIMATOR_RECORDS, "GPS"),
            ground_speeds=self._build_series("ground_speed", *_ESTIMATOR_RECORDS, "GPS"),
            barometer_altitudes=TimeSeries(self._samples.get(("altitude", "BARO"), ())),
            gps_altitudes=TimeSeries(
                (time_us, altitude) for time_us, (_, _, altitude) in self._samples.get(("position", "GPS"), ())
            ),
        )

    def _build_series(self, quantity: str, *names: str) -> list[TimeSeries[Any]]:
        return [TimeSeries(self._samples[quantity, name]) for name in names if (quantity, name) in self._samples]


def _extract_quantities(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    if name in _ESTIMATOR_RECORDS:
        return {"sink_rate": fields["VD"], "ground_speed": (fields["VN"] ** 2 + fields["VE"] ** 2) ** 0.5}
    if name == "BARO":
        return {"altitude": fields.get("Alt")}
    if name == "CTUN":  # the CTUN of a Plane or a Rover has none of these columns
        climb_rate = fields.get("CRt", fields.get("CRate"))
        units_per_metre = 100 if isinstance(climb_rate, int) else 1  # an integer column is in cm/s
        sink_rate = None if climb_rate is None else -climb_rate / units_per_metre
        return {"height": fields.get("Alt", fields.get("BarAlt")), "sink_rate": sink_rate}
    if "Lat" not in fields or not has_3d_fix(fields):
        return {}
    position = (fields["Lat"], fields["Lng"], fields["Alt"])
    return {
        "position": position if is_valid_position(position) else None,
        "height": fields.get("RelHomeAlt", fields.get("RelAlt")),
        "sink_rate": fields.get("VZ"),
        "ground_speed": fields.get("Spd"),
    }
