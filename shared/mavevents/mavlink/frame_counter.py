"""Counts the received and the lost frames of one sender, from sequence numbers that wrap around.

- A skipped sequence number counts as lost, unless its frame arrives later.
- A frame with a sequence number that was already received is a duplicate, and is not counted.
- A sequence number far ahead may belong to a very late frame. It is accepted only if the next frame confirms it.
- If only old sequence numbers arrive during two `collect_counts` periods, the sender has restarted its numbering.
"""

# Frames that arrive after being reported as lost offset later losses. Each period keeps this share of the offset.
_LATE_CREDIT_DECAY = 0.8
_STALLED_PERIODS_BEFORE_RESTART = 2


class FrameCounter:
    """Sequence numbers wrap at `modulus`.

    `position` is the next expected sequence number, unwrapped. As a fast path, a caller may increment it for a frame
    with exactly that number instead of calling `count_frame`.
    """

    __slots__ = (
        "_gap_anchor",
        "_gap_bits",
        "_last_old_sequence",
        "_missing_at_period_start",
        "_missing_count",
        "_modulus",
        "_pending_jump",
        "_position_at_period_start",
        "_stalled_periods",
        "position",
    )

    def __init__(self, first_sequence: int, modulus: int = 256) -> None:
        self.position = first_sequence
        self._modulus = modulus
        self._missing_count = 0
        self._gap_bits = 0  # bit n is set if the frame at `_gap_anchor - 1 - n` is missing
        self._gap_anchor = first_sequence
        self._pending_jump: tuple[int, int] | None = None  # `position` at an unconfirmed jump, and its distance
        self._last_old_sequence: int | None = None
        self._stalled_periods = 0
        self._position_at_period_start = first_sequence
        self._missing_at_period_start = 0

    def count_frame(self, sequence: int) -> None:
        modulus = self._modulus
        distance = (sequence - self.position) % modulus
        pending_jump = self._pending_jump
        self._pending_jump = None
        if distance <= modulus // 8:
            self._advance_position(distance)
            return
        if pending_jump:
            jump_position, jump_distance = pending_jump
            if jump_position == self.position and jump_distance < distance <= jump_distance + modulus // 4:
                self._advance_position(jump_distance)
                self._advance_position(distance - jump_distance - 1)
                return
        gap_bit = self._gap_anchor - 1 - (self.position + distance - modulus)
        if gap_bit >= 0 and self._gap_bits >> gap_bit & 1:
            self._gap_bits ^= 1 << gap_bit
            self._missing_count -= 1
            return
        self._last_old_sequence = sequence
        if 2 * distance < modulus:
            self._pending_jump = (self.position, distance)

    def collect_counts(self) -> tuple[int, int]:
        """End the current period, and return the numbers of frames received and lost.

        A frame is lost if it was missing at the previous call and still is.
        """
        newly_missing = self._missing_count - self._missing_at_period_start
        received_count = self.position - self._position_at_period_start - newly_missing
        lost_count = max(0, min(self._missing_count, self._missing_at_period_start))
        self._missing_count -= lost_count
        if self._missing_count < 0:
            self._missing_count = int(self._missing_count * _LATE_CREDIT_DECAY)
        if self.position != self._position_at_period_start:
            self._stalled_periods = 0
        elif self._last_old_sequence is not None:
            self._stalled_periods += 1
            if self._stalled_periods == _STALLED_PERIODS_BEFORE_RESTART:
                self._restart_at(self._last_old_sequence + 1)
        self._position_at_period_start = self.position
        self._missing_at_period_start = self._missing_count
        self._last_old_sequence = None
        return received_count, lost_count

    def _restart_at(self, position: int) -> None:
        self.position = position
        self._gap_anchor = position
        self._gap_bits = 0
        self._stalled_periods = 0

    def _advance_position(self, skipped_count: int) -> None:
        """Count a frame that arrived `skipped_count` sequence numbers after the expected one."""
        self.position += skipped_count + 1
        shift = min(self.position - self._gap_anchor, self._modulus)
        older_gaps = (self._gap_bits << shift) & ((1 << self._modulus) - 1)
        new_gaps = ((1 << skipped_count) - 1) << 1
        self._gap_bits = older_gaps | new_gaps
        self._gap_anchor = self.position
        self._missing_count += skipped_count
