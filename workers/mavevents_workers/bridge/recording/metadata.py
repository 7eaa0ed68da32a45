"""Copies each component's metadata from Redis to the recorder.

Events cannot be decoded without it, and a tlog seldom contains its download.
"""

import asyncio
from collections.abc import Mapping

from mavevents.bus.redis.connection import Connection
from mavevents.bus.storage import routes
from mavevents.bus.storage.session import parse_payload
from mavevents.models.link import MetadataState
from mavevents_workers.bridge.recording.recorder import Recorder
from mavevents_workers.bridge.tracked_vehicle import TrackedVehicle
from mavevents_workers.runtime.worker import WorkerContext

_POLL_INTERVAL_S = 0.5


class MetadataCopier:
    def __init__(self, recorder: Recorder, vehicles: Mapping[int, TrackedVehicle]) -> None:
        self._recorder = recorder
        self._vehicles = vehicles
        self._content_by_key: dict[str, bytes] = {}

    async def run(self, context: WorkerContext) -> None:
        """Run for one session. Each component's metadata state is read once per boot, and whenever it changes."""
        copied_boot_ids: dict[tuple[str, int], str] = {}  # by drone id and component id

        def on_metadata_changed(state: MetadataState) -> None:
            copied_boot_ids.pop((state.drone_id, state.component_id), None)

        await context.subscribe_model(routes.METADATA_CHANGED, MetadataState, on_metadata_changed)
        # A separate connection, so that a large file on a slow network does not delay a commit.
        connection = await context.session.open_connection()
        while True:
            for tracked in list(self._vehicles.values()):
                vehicle = tracked.vehicle
                for component, source in list(vehicle.sources.items()):
                    sender = (vehicle.drone_id, component)
                    if copied_boot_ids.get(sender) == source.boot_id:
                        continue
                    copied_boot_ids[sender] = source.boot_id
                    state_key = context.session.build_key(routes.METADATA, *sender)
                    content = await self._read_metadata(connection, state_key, source.boot_id)
                    self._recorder.set_metadata(vehicle.system, component, content)
            await asyncio.sleep(_POLL_INTERVAL_S)

    async def _read_metadata(self, connection: Connection, state_key: str, boot_id: str) -> bytes | None:
        state = parse_payload(MetadataState, await connection.execute("GET", state_key), f"value of {state_key}")
        if state is None or state.key is None or state.boot_id != boot_id:
            return None
        if state.key not in self._content_by_key:
            content = await connection.execute("GET", state.key)
            if content:
                self._content_by_key[state.key] = content
        return self._content_by_key.get(state.key)
