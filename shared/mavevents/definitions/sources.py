"""Finds events metadata in a source that a user names: the file itself, a `.px4` firmware file or a build directory.

Data from a vehicle must not come here. It goes to `read_document` as bytes, so it is never treated as a path or
searched for embedded files.
"""

from pathlib import Path

from mavevents.definitions import firmware
from mavevents.definitions.document import read_json
from mavevents.errors import DefinitionsError
from mavevents.files import FileOrBytes, read_bytes

_FILE_NAMES = ("all_events.json.xz", "all_events.json")
# From the directory of the file, over one board's build directory, to the root of the source tree.
_DIRECTORY_PATTERNS = ("", "events/", "etc/extras/", "extras/", "*/events/", "build/*/events/")
# The first pattern with a match is used.
_SEARCH_PATTERNS = (*(directory + name for directory in _DIRECTORY_PATTERNS for name in _FILE_NAMES), "*.px4")


def find_metadata(source: FileOrBytes, name: str) -> bytes:
    """Return the events metadata file in `source` as it is stored there, plain or xz."""
    if not isinstance(source, bytes) and Path(source).is_dir():
        source = find_metadata_file(Path(source))
        name = str(source)
    content = read_bytes(source, name)
    tree = read_json(content, name)
    if tree.get("magic") == firmware.MAGIC:
        return firmware.extract_metadata(tree, name)
    return content


def find_metadata_file(directory: Path) -> Path:
    """Return the path of the events metadata file, or the firmware file, in a build directory."""
    for pattern in _SEARCH_PATTERNS:
        paths = sorted(path for path in directory.glob(pattern) if path.is_file())
        if len({read_bytes(path, str(path)) for path in paths}) > 1:
            raise DefinitionsError(f"{directory} contains several builds. Specify one of {', '.join(map(str, paths))}.")
        if paths:
            return paths[0]
    raise DefinitionsError(f"{directory} is a directory without all_events.json.xz. A PX4 build has it in events/.")
