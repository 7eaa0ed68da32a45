"""Selects the frames of a tlog that carry new information. Most do not, and processing each of them would be slow.

A run is a sequence of equivalent frames without a gap. Its first frame, its last frame and one per period suffice.

- A sender's clock readings form a run while they advance in step with the timestamps. Positions are clock readings too,
  and are preferred to the others.
- The positions that distinguish a fall from a landing are always kept; see `_keep_positions`.
- Its heartbeats, and each other state message, form a run while they are equal. They are dropped only while its clock
  readings show that the link is up, and not shortly after a change or a discontinuity of its clock.
- Its GPS readings form a run while their fix is equal, and its home positions while they are equal.
- A ground station's heartbeats only show that time passes, which any sender's clock readings show too.

A variable named `rows`, or ending in `_rows`, holds ascending row indices of the `FrameHeaders`.
"""

import numpy as np

from mavevents.logs.tlog.frame_headers import Array, FrameHeaders, build_id_mask
from mavevents.logs.tlog.timestamps import DAY_US
from mavevents.mavlink import messages
from mavevents.models.status import CRITICAL, DIVE_SINK_RATE_M_S, ON_GROUND
from mavevents.vehicles.vehicle import CLOCK_MESSAGES

# The action for a frame.
DROP = 0
KEEP = 1
REPEAT = 2  # it only shows that an unchanged state message is still being received

LOCAL_POSITION_NED = 32
GLOBAL_POSITION_INT = 33
# The order matters: the meaning of those after HEARTBEAT depends on it, so they are kept when it changes.
STATE_MESSAGES = (
    messages.EXTENDED_SYS_STATE,
    messages.MISSION_CURRENT,
    messages.HEARTBEAT,
    messages.SYS_STATUS,
    messages.CURRENT_MODE,
)
_IS_CLOCK = build_id_mask(message_id for message_id, field in CLOCK_MESSAGES.items() if not field.start)
_IS_EVENT_TRAFFIC = build_id_mask([messages.EVENT, messages.CURRENT_EVENT_SEQUENCE, messages.STATUSTEXT])

# Offsets in a payload. The first 12 bytes of a state message have all that matters but the battery percentage.
_STATE_OFFSETS = np.arange(12)
_READING_OFFSETS = {
    messages.GPS_RAW_INT: np.arange(28, 29),
    messages.GPS2_RAW: np.arange(32, 33),
    messages.HOME_POSITION: np.arange(12),
}
_GLOBAL_HEIGHT_OFFSETS = np.arange(16, 20)
_GLOBAL_VZ_OFFSETS = np.arange(24, 26)
_LOCAL_Z_OFFSETS = np.arange(12, 16)
_LOCAL_VZ_OFFSETS = np.arange(24, 28)
_HEARTBEAT_TYPE_OFFSETS = np.arange(4, 5)
_HEARTBEAT_BASE_MODE_OFFSET = 6
_HEARTBEAT_STATUS_OFFSET = 7
_LANDED_STATE_OFFSET = 1

_MAX_GROUND_HEIGHT_M = 1.0
_MAX_SINK_RATE_M_S = 999
# A period plus a gap is shorter than the time for which `Vehicle` trusts such a message.
_CLOCK_PERIOD_US = 1_000_000
_MAX_CLOCK_GAP_US = 400_000
_MAX_KEPT_CLOCK_GAP_US = _CLOCK_PERIOD_US + _MAX_CLOCK_GAP_US
_STATE_PERIOD_US = 3_400_000
_MAX_STATE_GAP_US = 1_500_000
_STABILIZATION_US = 2_500_000  # longer than the sensor bits take to become valid after a change
_FALL_WINDOW_US = 4_500_000  # longer than `MotionTracker` monitors a vehicle that may fall


def choose_actions(headers: FrameHeaders) -> Array:
    """Return `DROP`, `KEEP` or `REPEAT` for each row."""
    actions = np.full(len(headers), KEEP, np.uint8)
    is_clock = _IS_CLOCK[headers.message_ids] & (headers.payload_sizes >= 4)
    station_rows = _find_redundant_station_heartbeats(headers)
    for sender in np.flatnonzero(np.bincount(headers.senders[is_clock]) > 2):
        is_sender = headers.senders == sender
        clock_rows = np.flatnonzero(is_sender & is_clock)
        is_continuous = _thin_clock_readings(headers, actions, clock_rows)
        is_link_up = np.zeros(len(headers), bool)
        is_link_up[clock_rows[0] : clock_rows[-1]] = np.repeat(is_continuous, np.diff(clock_rows))
        actions[station_rows[is_link_up[station_rows]]] = DROP
        # A discontinuity is a reboot or an outage.
        discontinuity_rows = np.concatenate([clock_rows[:1], clock_rows[1:][~is_continuous]])
        change_rows = _thin_state_messages(headers, actions, is_sender, is_link_up, discontinuity_rows)
        event_rows = np.flatnonzero(is_sender & np.isin(headers.message_ids, (messages.EVENT, messages.STATUSTEXT)))
        _keep_positions(headers, actions, clock_rows, change_rows, event_rows)
        _thin_readings(headers, actions, is_sender)
    return actions


def _thin_readings(headers: FrameHeaders, actions: Array, is_sender: Array) -> None:
    """Drop one sender's redundant readings. Those shortly after a change stay, because `Vehicle` may defer it."""
    for message_id, offsets in _READING_OFFSETS.items():
        rows = np.flatnonzero(is_sender & (headers.message_ids == message_id))
        values = headers.get_payload_bytes(rows, offsets)
        is_unchanged = (values[1:] == values[:-1]).all(axis=1)
        change_rows = np.concatenate([rows[:1], rows[1:][~is_unchanged]])
        last_change_rows = change_rows[np.searchsorted(change_rows, rows, "right") - 1]
        timestamps_us = headers.timestamps_us[rows]
        is_stable = timestamps_us - headers.timestamps_us[last_change_rows] > _STABILIZATION_US
        is_inside_run = _is_inside_run(is_unchanged & _follows_within(timestamps_us, _STATE_PERIOD_US))
        is_redundant = is_stable[1:-1] & is_inside_run & _is_in_previous_period(timestamps_us, _STATE_PERIOD_US)
        actions[rows[1:-1][is_redundant]] = DROP


def _thin_clock_readings(headers: FrameHeaders, actions: Array, clock_rows: Array) -> Array:
    """Drop one sender's redundant readings. Return for each but the first whether it continues the previous one."""
    timestamps_us = headers.timestamps_us[clock_rows]
    drift_us = np.diff(headers.first_uint32s[clock_rows]) * 1000 - np.diff(timestamps_us)
    is_in_step = np.abs(drift_us) < _CLOCK_PERIOD_US
    is_inside_run = _is_inside_run(is_in_step & _follows_within(timestamps_us, _MAX_CLOCK_GAP_US))
    inner_rows = clock_rows[1:-1]
    position_rows = _select_message(headers, clock_rows, GLOBAL_POSITION_INT)
    is_covered_by_positions = _is_bracketed(headers, inner_rows, position_rows, _MAX_CLOCK_GAP_US)
    is_redundant = _is_in_previous_period(timestamps_us, _CLOCK_PERIOD_US) | is_covered_by_positions
    actions[inner_rows[is_inside_run & is_redundant]] = DROP
    return is_in_step & _follows_within(timestamps_us, _MAX_KEPT_CLOCK_GAP_US)


def _thin_state_messages(
    headers: FrameHeaders, actions: Array, is_sender: Array, is_link_up: Array, discontinuity_rows: Array
) -> Array:
    """Mark one sender's unchanged state messages as `DROP` or `REPEAT`. Return the rows at which a state changes."""
    all_change_rows = []
    for message_id in STATE_MESSAGES:
        rows = np.flatnonzero(is_sender & (headers.message_ids == message_id))
        states = headers.get_payload_bytes(rows, _STATE_OFFSETS)
        timestamps_us = headers.timestamps_us[rows]
        is_unchanged = (states[1:] == states[:-1]).all(axis=1)
        change_rows = np.concatenate([rows[:1], rows[1:][~is_unchanged]])
        all_change_rows.append(change_rows)

        reset_rows = np.sort(np.concatenate([discontinuity_rows, change_rows]))
        last_reset_rows = reset_rows[np.searchsorted(reset_rows, rows, "right") - 1]
        is_stable = is_link_up[rows] & (timestamps_us - headers.timestamps_us[last_reset_rows] > _STABILIZATION_US)
        is_repeat = is_stable[1:-1] & _is_inside_run(is_unchanged & _follows_within(timestamps_us, _STATE_PERIOD_US))
        is_dense = _is_inside_run(_follows_within(timestamps_us, _MAX_STATE_GAP_US))
        is_redundant = is_dense & _is_in_previous_period(timestamps_us, _STATE_PERIOD_US)
        actions[rows[1:-1][is_repeat]] = np.where(is_redundant, DROP, REPEAT)[is_repeat]
        if message_id == messages.HEARTBEAT:
            discontinuity_rows = reset_rows
    return np.concatenate(all_change_rows)


def _keep_positions(
    headers: FrameHeaders, actions: Array, clock_rows: Array, change_rows: Array, event_rows: Array
) -> None:
    """Keep one position per second, each with a new sink rate, and the last one before a state change or an event.

    Keep all positions during a dive, and shortly after the vehicle reports that it is disarmed or on the ground while
    its height is not that of home.
    """
    grounded_rows = _find_grounded_rows(headers, change_rows)
    for rows, heights, sink_rates in _decode_vertical_motion(headers, clock_rows):
        is_kept = np.diff(headers.timestamps_us[rows] // _CLOCK_PERIOD_US, prepend=-1) != 0
        is_kept |= np.diff(sink_rates.round(), prepend=0) != 0
        is_kept |= _is_in_fall_window(headers, rows, rows[sink_rates >= DIVE_SINK_RATE_M_S])
        is_kept |= _is_in_fall_window(headers, rows, grounded_rows) & (np.abs(heights) > _MAX_GROUND_HEIGHT_M)
        actions[rows[is_kept]] = KEEP
        if len(rows):
            actions[rows[np.searchsorted(rows, np.concatenate([change_rows, event_rows])) - 1]] = KEEP


def _decode_vertical_motion(headers: FrameHeaders, clock_rows: Array) -> list[tuple[Array, Array, Array]]:
    """Return the rows, the vertical distances from home and the sink rates of the global and the local positions."""
    global_rows = _select_message(headers, clock_rows, GLOBAL_POSITION_INT)
    heights_mm = headers.get_payload_bytes(global_rows, _GLOBAL_HEIGHT_OFFSETS).view("<i4")[:, 0]
    sink_rates_cm_s = headers.get_payload_bytes(global_rows, _GLOBAL_VZ_OFFSETS).view("<i2")[:, 0]
    # A local position is used only while there is no global one.
    local_rows = _select_message(headers, clock_rows, LOCAL_POSITION_NED)
    local_rows = local_rows[~_is_bracketed(headers, local_rows, global_rows, _MAX_KEPT_CLOCK_GAP_US)]
    local_z = np.nan_to_num(headers.get_payload_bytes(local_rows, _LOCAL_Z_OFFSETS).view("<f4")[:, 0])
    local_vz = np.nan_to_num(headers.get_payload_bytes(local_rows, _LOCAL_VZ_OFFSETS).view("<f4")[:, 0])
    return [
        (global_rows, heights_mm / 1000, sink_rates_cm_s / 100),
        (local_rows, local_z, local_vz.clip(-_MAX_SINK_RATE_M_S, _MAX_SINK_RATE_M_S)),
    ]


def _find_grounded_rows(headers: FrameHeaders, change_rows: Array) -> Array:
    """Return those of the unsorted `change_rows` that report a disarm, an emergency or a landing."""
    message_ids = headers.message_ids[change_rows]
    states = headers.get_payload_bytes(change_rows, _STATE_OFFSETS)
    is_disarmed = states[:, _HEARTBEAT_BASE_MODE_OFFSET] < messages.ARMED_FLAG
    is_emergency = states[:, _HEARTBEAT_STATUS_OFFSET] > CRITICAL
    is_stopped = (message_ids == messages.HEARTBEAT) & (is_disarmed | is_emergency)
    is_landed = (message_ids == messages.EXTENDED_SYS_STATE) & (states[:, _LANDED_STATE_OFFSET] == ON_GROUND)
    return np.sort(change_rows[is_stopped | is_landed])


def _find_redundant_station_heartbeats(headers: FrameHeaders) -> Array:
    """Return the rows of all heartbeats but the first of each ground station whose system sends no events or texts."""
    rows = np.flatnonzero(headers.message_ids == messages.HEARTBEAT)
    rows = rows[headers.get_payload_bytes(rows, _HEARTBEAT_TYPE_OFFSETS)[:, 0] == messages.TYPE_GCS]
    # Payload data that only looks like a header has no plausible timestamp before it.
    median_us = np.median(headers.timestamps_us[rows]) if len(rows) else 0
    has_plausible_timestamp = np.abs(headers.timestamps_us - median_us) < DAY_US
    system_sends_events = np.zeros(256, bool)
    system_sends_events[headers.senders[_IS_EVENT_TRAFFIC[headers.message_ids] & has_plausible_timestamp] & 0xFF] = True
    rows = rows[~system_sends_events[headers.senders[rows] & 0xFF]]
    _, first_indices = np.unique(headers.senders[rows], return_index=True)
    return np.delete(rows, first_indices)


def _select_message(headers: FrameHeaders, rows: Array, message_id: int) -> Array:
    return rows[headers.message_ids[rows] == message_id]


def _is_in_fall_window(headers: FrameHeaders, rows: Array, trigger_rows: Array) -> Array:
    """Return for each of `rows` whether it is less than `_FALL_WINDOW_US` after one of `trigger_rows`."""
    trigger_times_us = np.concatenate([[-DAY_US], headers.timestamps_us[trigger_rows]])
    last_trigger_us = trigger_times_us[np.searchsorted(trigger_rows, rows, "right")]
    return np.abs(headers.timestamps_us[rows] - last_trigger_us) < _FALL_WINDOW_US


def _is_bracketed(headers: FrameHeaders, rows: Array, bracket_rows: Array, max_gap_us: int) -> Array:
    """Return for each of `rows` whether it lies between two of `bracket_rows` that are less than `max_gap_us` apart."""
    is_short_gap = np.concatenate([[False], _follows_within(headers.timestamps_us[bracket_rows], max_gap_us), [False]])
    return is_short_gap[np.searchsorted(bracket_rows, rows)]


def _follows_within(timestamps_us: Array, max_gap_us: int) -> Array:
    """Return for each timestamp but the first whether it is less than `max_gap_us` after the previous one."""
    gaps_us = np.diff(timestamps_us)
    return (gaps_us >= 0) & (gaps_us < max_gap_us)


def _is_inside_run(continues_run: Array) -> Array:
    """Given a flag for each element but the first, return a flag for each element but the first and the last."""
    return continues_run[:-1] & continues_run[1:]


def _is_in_previous_period(timestamps_us: Array, period_us: int) -> Array:
    """Return for each timestamp but the first and the last whether it is in the same period as the previous one."""
    return timestamps_us[1:-1] // period_us == timestamps_us[:-2] // period_us
