"""Adds logs to the sources of events metadata that `definitions.sources` supports."""

from pathlib import Path

import orjson

from mavevents.definitions import loader
from mavevents.definitions.combine import combine_documents
from mavevents.definitions.document import read_json
from mavevents.definitions.model import Definitions
from mavevents.definitions.sources import find_metadata
from mavevents.definitions.style import Style
from mavevents.errors import DefinitionsError, LogError
from mavevents.files import FileOrBytes

# The readers import pymavlink, which is slow.
lazy from mavevents.logs.opening import NotALog, open_log
lazy from mavevents.logs.recording import LogOptions


def load_definitions(
    source: FileOrBytes | None = None, *, style: Style | None = None, translation: FileOrBytes | None = None
) -> Definitions:
    """Load events metadata.

    Args:
        source: A metadata file, plain or xz, as a path or as bytes; a `.px4` firmware file; a build directory; or the
            path of a log that contains metadata. If it is None, only the namespace `common` is defined.
        style: The profile, markup and units for which the templates are compiled.
        translation: A Qt `.ts` file, plain or xz.
    """
    if source is not None:
        source = extract_log_metadata(source)
    return loader.load_definitions(source, style=style, translation=translation)


def read_metadata(source: FileOrBytes, name: str) -> bytes:
    """Return the events metadata file, plain or xz, of any source that `load_definitions` accepts."""
    return find_metadata(extract_log_metadata(source), name)


def extract_log_metadata(source: FileOrBytes) -> FileOrBytes:
    """Return the metadata in the log if `source` is the path of one. Return any other source unchanged."""
    if isinstance(source, bytes) or not Path(source).is_file() or _is_json_file(Path(source)):
        return source
    warnings: list[str] = []
    try:
        recording = open_log(Path(source), LogOptions(warn=warnings.append))
    except NotALog:
        return source
    except LogError as error:
        raise DefinitionsError(str(error)) from None
    files = list(dict.fromkeys(recording.metadata.values()))
    if not files or not recording.has_firmware_metadata:
        raise DefinitionsError("; ".join([f"{source} is a log that contains no events metadata", *warnings]))
    if len(files) == 1:
        return files[0]
    try:
        return orjson.dumps(combine_documents(files))
    except DefinitionsError:
        raise DefinitionsError(
            f"{source} contains conflicting metadata of {len(files)} firmware builds. Use a log of a single build."
        ) from None


def _is_json_file(path: Path) -> bool:
    try:
        read_json(path, str(path))
    except DefinitionsError:
        return False
    return True
