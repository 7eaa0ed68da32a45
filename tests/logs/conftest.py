"""The fixtures of the log tests."""

import numpy as np
import pytest

from mavevents import Change, ParsedEvent, Style
from mavevents.logs.decode import derive_changes
from mavevents.logs.opening import open_log
from mavevents.logs.recording import LogOptions
from mavevents.logs.rendering import MetadataResolver, Renderer
from mavevents.logs.tlog import thinning
from mavevents.models.link import MetadataState
from mavevents.models.status import VehicleStatus


class DecodedLog:
    """The outputs of every stage of decoding one file."""

    def __init__(self, path, metadata):
        self.warnings = []
        recording = open_log(path, LogOptions(warn=self.warnings.append))
        self.statuses = [item for item in recording.iter_items() if isinstance(item, VehicleStatus)]
        rendered = list(Renderer(recording, MetadataResolver(recording, metadata), Style(), None))
        self.metadata_states = [item for item in rendered if isinstance(item, MetadataState)]
        self.items = list(derive_changes(rendered))
        self.events = [item for item in self.items if isinstance(item, ParsedEvent)]
        self.messages = [event.message for event in self.events]
        self.displayed_names = [event.name for event in self.events if event.display]

    def get_changes(self, *kinds):
        """Return the changes of the given kinds or, without any, all changes."""
        return [item for item in self.items if isinstance(item, Change) and (item.kind in kinds or not kinds)]

    def get_kinds(self, *kinds):
        return [change.kind for change in self.get_changes(*kinds)]

    def get_kinds_and_times(self, *kinds, origin=0):
        return [(change.kind, round(change.timestamp - origin, 1)) for change in self.get_changes(*kinds)]


@pytest.fixture(scope="session")
def decode(tmp_path_factory):
    """A function from the content of a log to its `DecodedLog`. The file is named "decoded"."""
    path = tmp_path_factory.mktemp("logs") / "decoded"

    def decode_content(content, metadata=None):
        path.write_bytes(content)
        return DecodedLog(path, metadata)

    return decode_content


@pytest.fixture
def decode_unthinned(decode):
    """Like `decode`, but processes every frame of a tlog."""

    def decode_content(content, metadata=None):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(thinning, "choose_actions", lambda headers: np.full(len(headers), thinning.KEEP))
            return decode(content, metadata)

    return decode_content
