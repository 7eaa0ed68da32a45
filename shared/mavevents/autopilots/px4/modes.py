"""PX4's modes. The names are those of its metadata, where that has one."""

from typing import NamedTuple

from mavevents.models.flight import Activity


class ModeRow(NamedTuple):
    nav_state: int
    name: str
    main_mode: int
    sub_mode: int
    activity: Activity

    @property
    def custom_mode(self) -> int:
        return self.main_mode << 16 | self.sub_mode << 24


_ROWS = (
    ModeRow(0, "manual", 1, 0, "manual"),
    ModeRow(1, "altctl", 2, 0, "manual"),
    ModeRow(2, "posctl", 3, 0, "manual"),
    ModeRow(3, "mission", 4, 4, "mission"),
    ModeRow(4, "loiter", 4, 3, "hold"),
    ModeRow(5, "rtl", 4, 5, "return"),
    ModeRow(6, "position_slow", 3, 2, "manual"),
    ModeRow(7, "guided_course", 4, 19, "guided"),
    ModeRow(8, "altitude_cruise", 11, 0, "manual"),
    ModeRow(10, "acro", 5, 0, "manual"),
    ModeRow(13, "termination", 10, 0, "other"),
    ModeRow(14, "offboard", 6, 0, "guided"),
    ModeRow(15, "stab", 7, 0, "manual"),
    ModeRow(17, "takeoff", 4, 2, "takeoff"),
    ModeRow(18, "land", 4, 6, "land"),
    ModeRow(19, "follow_target", 4, 8, "guided"),
    ModeRow(20, "precland", 4, 9, "land"),
    ModeRow(21, "orbit", 3, 1, "guided"),
    ModeRow(22, "vtol_takeoff", 4, 10, "takeoff"),
    *(ModeRow(22 + slot, f"external{slot}", 4, 10 + slot, "other") for slot in range(1, 9)),
)
_DESCEND_NAV_STATE = 12  # sent as Land

MODE_ROWS = {row.custom_mode: row for row in _ROWS}
PX4_MODES = {row.name: row.custom_mode for row in _ROWS}
MODE_OF_NAV_STATE = {row.nav_state: row.custom_mode for row in _ROWS} | {_DESCEND_NAV_STATE: PX4_MODES["land"]}
STICK_MODES = {row.name for row in _ROWS if row.activity == "manual"}
MODES_WITHOUT_POSITION = STICK_MODES - {"posctl", "position_slow"}
# The metadata has no group for these. Their bit in a report's masks is the `nav_state`.
UNGROUPED_MODES = ("position_slow", "guided_course", "altitude_cruise")
# A report shows that one of these cannot arm only while it is selected.
UNARMABLE_MODES = ("rtl", "land", "termination", "follow_target", "precland", "orbit")
MODE_LABELS = {
    "altctl": "Altitude",
    "posctl": "Position",
    "loiter": "Hold",
    "rtl": "RTL",
    "stab": "Stabilized",
    "precland": "Precision Landing",
    "vtol_takeoff": "VTOL Takeoff",
}
