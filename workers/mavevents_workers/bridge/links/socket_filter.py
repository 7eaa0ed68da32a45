"""A classic BPF socket filter, with which Linux drops datagrams without waking the process. It needs no privileges.

A datagram is dropped only if all of these hold:

- It is exactly one MAVLink 2 frame, from a sender that has a rule.
- Its message id is neither urgent nor among the rule's `passed_ids`.
- Its sequence number is not a multiple of the rule's stride.
- It is not a position whose time is within the rule's window. The window applies to the global position, or to the
  local position if the rule selects that; every global position then passes.
- It is not a GPS_RAW_INT whose time is in the first quarter of a period of 1.05 s.

A filter is stateless, so it cannot measure intervals. But a position's payload starts with the low byte of the
sender's time in milliseconds, and that byte is within the window about four times per second.
"""

import ctypes
import socket
import struct
import sys
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from mavevents.mavlink.frames import SIGNATURE_BYTES
from mavevents.mavlink.messages import GLOBAL_POSITION_INT, GPS_RAW_INT, LOCAL_POSITION_NED, START_V2

FULL_WINDOW_MS = 256

_SO_ATTACH_FILTER = 26

# Offsets in the packet, which starts with the UDP header.
_FRAME_OFFSET = 8
_PAYLOAD_SIZE_OFFSET = _FRAME_OFFSET + 1
_FLAGS_OFFSET = _FRAME_OFFSET + 2
_SEQUENCE_OFFSET = _FRAME_OFFSET + 4
_SENDER_OFFSET = _FRAME_OFFSET + 5
_MESSAGE_ID_OFFSET = _FRAME_OFFSET + 7
_PAYLOAD_OFFSET = _FRAME_OFFSET + 10
_OVERHEAD_BYTES = _PAYLOAD_OFFSET + 2  # both headers and the CRC

# The third byte of `time_usec` counts units of 65.5 ms. The bits of the mask are clear for 4 of every 16 units.
_GPS_TIME_OFFSET = _PAYLOAD_OFFSET + 2
_GPS_TIME_MASK = 0x0C

# Opcodes from linux/filter.h. A is the accumulator, and X is the index register.
_LOAD_CONSTANT = 0x00
_LOAD_LENGTH = 0x80
_LOAD_BYTE = 0x30
_LOAD_HALFWORD = 0x28
_LOAD_MEMORY = 0x60
_STORE_MEMORY = 0x02
_ADD = 0x04
_ADD_X = 0x0C
_MULTIPLY = 0x24
_MODULO = 0x94
_COPY_A_TO_X = 0x07
_JUMP_IF_EQUAL = 0x15
_JUMP_IF_EQUAL_X = 0x1D
_JUMP_IF_GREATER = 0x25
_JUMP_IF_ANY_BIT = 0x45
_RETURN = 0x06

# Slots in the filter's scratch memory.
_MESSAGE_ID_SLOT = 0
_SEQUENCE_SLOT = 1
_TIME_SLOTS = {GLOBAL_POSITION_INT: 2, LOCAL_POSITION_NED: 3}


class Rule(NamedTuple):
    """Selects the frames of one sender that pass, in addition to the urgent messages."""

    stride: int
    passed_ids: frozenset[int]
    position_window_ms: int = FULL_WINDOW_MS  # out of every 256 ms
    position_id: int = GLOBAL_POSITION_INT  # the message to which the window applies


class _Instruction(NamedTuple):
    opcode: int
    operand: int = 0
    jump_if_true: int = 0
    jump_if_false: int = 0


_PASS = _Instruction(_RETURN, 0xFFFFFFFF)
_DROP = _Instruction(_RETURN, 0)


def attach_filter(udp_socket: socket.socket, urgent_ids: Iterable[int], rules: Mapping[bytes, Rule]) -> bool:
    """Replace the socket's filter, and return False if the system rejects it.

    The keys of `rules` are two bytes: the sender's system id and component id.
    """
    if sys.platform != "linux":
        return False
    program = _compile_program(urgent_ids, rules) if rules else [_PASS]
    code = b"".join(
        struct.pack("HBBI", opcode, jump_if_true, jump_if_false, operand)
        for opcode, operand, jump_if_true, jump_if_false in program
    )
    code_buffer = ctypes.create_string_buffer(code)
    sock_fprog = struct.pack("HP", len(program), ctypes.addressof(code_buffer))
    try:
        udp_socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, sock_fprog)
    except OSError:
        return False
    return True


def _compile_program(urgent_ids: Iterable[int], rules: Mapping[bytes, Rule]) -> list[_Instruction]:
    program = [
        *_compile_single_frame_check(),
        _Instruction(_LOAD_BYTE, _SEQUENCE_OFFSET),
        _Instruction(_STORE_MEMORY, _SEQUENCE_SLOT),
        _Instruction(_LOAD_HALFWORD, _MESSAGE_ID_OFFSET),
        _Instruction(_STORE_MEMORY, _MESSAGE_ID_SLOT),
        *_pass_messages(urgent_ids),
        *_compile_gps_window(),
        *_compile_time_slots(),
        _Instruction(_LOAD_HALFWORD, _SENDER_OFFSET),
    ]
    for sender, rule in rules.items():
        body = _compile_rule(rule)
        program.append(_Instruction(_JUMP_IF_EQUAL, int.from_bytes(sender, "big"), jump_if_false=len(body)))
        program += body
    return [*program, _PASS]


def _compile_single_frame_check() -> list[_Instruction]:
    """Pass every datagram that is not exactly one MAVLink 2 frame."""
    return [
        _Instruction(_LOAD_LENGTH),
        *_pass_unless(_JUMP_IF_GREATER, _OVERHEAD_BYTES),
        _Instruction(_LOAD_BYTE, _FRAME_OFFSET),
        *_pass_unless(_JUMP_IF_EQUAL, START_V2),
        # The expected length is the payload, the overhead, and a signature if the flags are 1.
        _Instruction(_LOAD_BYTE, _FLAGS_OFFSET),
        _Instruction(_MULTIPLY, SIGNATURE_BYTES),
        _Instruction(_COPY_A_TO_X),
        _Instruction(_LOAD_BYTE, _PAYLOAD_SIZE_OFFSET),
        _Instruction(_ADD_X),
        _Instruction(_ADD, _OVERHEAD_BYTES),
        _Instruction(_COPY_A_TO_X),
        _Instruction(_LOAD_LENGTH),
        *_pass_unless(_JUMP_IF_EQUAL_X),
    ]


def _compile_gps_window() -> list[_Instruction]:
    """The offset is within every frame that reaches this point, because the CRC follows the payload."""
    body = [_Instruction(_LOAD_BYTE, _GPS_TIME_OFFSET), *_pass_unless(_JUMP_IF_ANY_BIT, _GPS_TIME_MASK)]
    return [
        _Instruction(_LOAD_MEMORY, _MESSAGE_ID_SLOT),
        _Instruction(_JUMP_IF_EQUAL, _to_halfword(GPS_RAW_INT), jump_if_false=len(body)),
        *body,
    ]


def _compile_time_slots() -> list[_Instruction]:
    """Store the values that rules compare with their window. 0 is within every window, `FULL_WINDOW_MS` in none."""
    store_global = _Instruction(_STORE_MEMORY, _TIME_SLOTS[GLOBAL_POSITION_INT])
    store_local = _Instruction(_STORE_MEMORY, _TIME_SLOTS[LOCAL_POSITION_NED])
    load_time = _Instruction(_LOAD_BYTE, _PAYLOAD_OFFSET)
    bodies = {
        GLOBAL_POSITION_INT: [load_time, store_global, _Instruction(_LOAD_CONSTANT, 0), store_local],
        LOCAL_POSITION_NED: [load_time, store_local],
    }
    program = [_Instruction(_LOAD_CONSTANT, FULL_WINDOW_MS), store_global, store_local]
    for message_id, body in bodies.items():
        program.append(_Instruction(_LOAD_MEMORY, _MESSAGE_ID_SLOT))
        program.append(_Instruction(_JUMP_IF_EQUAL, _to_halfword(message_id), jump_if_false=len(body)))
        program += body
    return program


def _compile_rule(rule: Rule) -> list[_Instruction]:
    return [
        *_pass_messages(rule.passed_ids),
        _Instruction(_LOAD_MEMORY, _SEQUENCE_SLOT),
        _Instruction(_MODULO, rule.stride),
        *_pass_if(_JUMP_IF_EQUAL, 0),
        _Instruction(_LOAD_MEMORY, _TIME_SLOTS[rule.position_id]),
        *_pass_unless(_JUMP_IF_GREATER, rule.position_window_ms - 1),
        _DROP,
    ]


def _pass_messages(message_ids: Iterable[int]) -> list[_Instruction]:
    program = [_Instruction(_LOAD_MEMORY, _MESSAGE_ID_SLOT)]
    for halfword in sorted(map(_to_halfword, message_ids)):
        program += _pass_if(_JUMP_IF_EQUAL, halfword)
    return program


def _pass_if(jump_opcode: int, operand: int = 0) -> list[_Instruction]:
    return [_Instruction(jump_opcode, operand, jump_if_false=1), _PASS]


def _pass_unless(jump_opcode: int, operand: int = 0) -> list[_Instruction]:
    return [_Instruction(jump_opcode, operand, jump_if_true=1), _PASS]


def _to_halfword(message_id: int) -> int:
    """Return the two low bytes of `message_id` as the filter loads them, which is big-endian."""
    return int.from_bytes((message_id & 0xFFFF).to_bytes(2, "little"), "big")
