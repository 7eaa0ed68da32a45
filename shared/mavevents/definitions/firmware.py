"""Extracts the events metadata from a `.px4` firmware file, whose image contains a compressed file system (CROMFS)."""

import base64
import re
import struct
import zlib

from mavevents.definitions.document import Json
from mavevents.errors import DefinitionsError
from mavevents.files import MAX_FILE_BYTES, XZ_MAGIC

MAGIC = "PX4FWv1"
_MAX_IMAGE_BYTES = 32 << 20
# The file name also occurs as an ordinary string. Only in the file's node is it followed by a block.
_NODE_NAME = re.compile(rb"all_events\.json\.xz\0{1,4}(?=ZV[\0\1])")
_NODE_HEADER = struct.Struct("<8xI8x")  # precedes the name, and has the size of the file
_BLOCK_MAGIC = b"ZV"
_BLOCK_HEADER = struct.Struct(">2xBH")  # whether the block is compressed, and the size of its data
_UNCOMPRESSED_SIZE_BYTES = 2  # follows the header of a compressed block
_LZF_EXTENDED_LENGTH = 7


def extract_metadata(firmware: Json, name: str) -> bytes:
    """Return the xz-compressed events metadata in `firmware`, the parsed content of a `.px4` file."""
    image = _decode_image(firmware, name)
    match = _NODE_NAME.search(image, _NODE_HEADER.size)
    if not match:
        raise DefinitionsError(
            f"{name} is PX4 firmware without events metadata: it is older than v1.13, or for a board with little "
            "flash memory. Use its build directory, or the same version's firmware for another board."
        )
    (size,) = _NODE_HEADER.unpack_from(image, match.start() - _NODE_HEADER.size)
    try:
        content = _read_blocks(image, match.end(), min(size, MAX_FILE_BYTES))
    except IndexError, ValueError, struct.error:
        content = b""
    if len(content) != size or not content.startswith(XZ_MAGIC):
        raise DefinitionsError(f"{name} is a PX4 firmware file whose events metadata is corrupt")
    return content


def _decode_image(firmware: Json, name: str) -> bytes:
    decompressor = zlib.decompressobj()
    try:
        image = decompressor.decompress(base64.b64decode(firmware["image"]), _MAX_IMAGE_BYTES)
    except KeyError, TypeError, ValueError, zlib.error:
        raise DefinitionsError(f"{name} is a PX4 firmware file whose image is corrupt") from None
    if not decompressor.eof:
        limit_mib = _MAX_IMAGE_BYTES >> 20
        raise DefinitionsError(f"{name} is a PX4 firmware file whose image is truncated or larger than {limit_mib} MiB")
    return image


def _read_blocks(image: bytes, offset: int, size: int) -> bytes:
    """Concatenate the blocks from `offset` on, until their content has at least `size` bytes."""
    content = bytearray()
    while len(content) < size and image.startswith(_BLOCK_MAGIC, offset):
        is_compressed, data_size = _BLOCK_HEADER.unpack_from(image, offset)
        offset += _BLOCK_HEADER.size + (_UNCOMPRESSED_SIZE_BYTES if is_compressed else 0)
        data = image[offset : offset + data_size]
        content += _decompress_lzf(data) if is_compressed else data
        offset += data_size
    return bytes(content)


def _decompress_lzf(data: bytes) -> bytearray:
    """Each token is either up to 32 literal bytes, or the length and the distance of a copy from the output."""
    output = bytearray()
    index = 0
    while index < len(data):
        length, low_bits = divmod(data[index], 32)
        index += 1
        if length == 0:
            literal_count = low_bits + 1
            output += data[index : index + literal_count]
            index += literal_count
            continue
        if length == _LZF_EXTENDED_LENGTH:
            length += data[index]
            index += 1
        distance = (low_bits << 8 | data[index]) + 1
        index += 1
        for _ in range(length + 2):  # byte by byte, because the source may overlap the destination
            output.append(output[-distance])
    return output
