"""Merges metadata files into one document. Two definitions of the same item are an error."""

from collections.abc import Sequence

from mavevents.definitions.document import Json, get_object, read_document
from mavevents.definitions.sources import find_metadata
from mavevents.errors import DefinitionsError
from mavevents.files import FileOrBytes, get_source_name

_MAX_VERSION = 2


def combine_documents(sources: Sequence[FileOrBytes]) -> Json:
    """Return the merged document, with the first `version` and the first `translation` of the sources.

    The message of the `DefinitionsError` lists every collision.
    """
    merger = _DocumentMerger()
    for number, source in enumerate(sources, 1):
        name = get_source_name(source, f"input {number}")
        merger.add_document(read_document(find_metadata(source, name), name), name)
    if merger.collisions:
        raise DefinitionsError("\n".join(["the files collide:", *merger.collisions]))
    return merger.result


class _DocumentMerger:
    def __init__(self) -> None:
        self.result: Json = {"components": {}}
        self.collisions: list[str] = []
        self._first_sources: dict[str, str] = {}  # the name of the source that first defined each item

    def add_document(self, document: Json, source_name: str) -> None:
        if document["version"] > _MAX_VERSION:
            raise DefinitionsError(f"{source_name} has version {document['version']}; only 1 and 2 can be combined")
        for field in ("version", "translation"):
            if field in document:
                self.result.setdefault(field, document[field])
        for key, component in document["components"].items():
            if not isinstance(component, dict) or not isinstance(component.get("namespace"), str):
                raise DefinitionsError(f"{source_name}: /components/{key} has no namespace")
            self._add_component(key, component, source_name)

    def _add_component(self, key: str, component: Json, source_name: str) -> None:
        path = f"/components/{key}"
        namespace = component["namespace"]
        merged = self.result["components"].setdefault(key, {"namespace": namespace})
        first_source = self._first_sources.setdefault(path, source_name)
        if merged["namespace"] != namespace:
            self.collisions.append(
                f"{path}/namespace: {merged['namespace']!r} in {first_source} but {namespace!r} in {source_name}"
            )
        if "navigation_mode_groups" in component:
            self._register_item(f"{path}/navigation_mode_groups", source_name)
            merged["navigation_mode_groups"] = component["navigation_mode_groups"]
        protocols = component.get("supported_protocols")
        if isinstance(protocols, list):
            merged["supported_protocols"] = sorted({*merged.get("supported_protocols", []), *map(str, protocols)})
        for enum_name, enum in get_object(component, "enums").items():
            self._register_item(f"{path}/enums/{enum_name}", source_name)
            merged.setdefault("enums", {})[enum_name] = enum
        for group_name, group in get_object(component, "event_groups").items():
            merged_group = merged.setdefault("event_groups", {}).setdefault(group_name, {"events": {}})
            self._add_events(f"{path}/event_groups/{group_name}", group, merged_group, source_name)

    def _add_events(self, group_path: str, group: object, merged_group: Json, source_name: str) -> None:
        for sub_id, event in get_object(group, "events").items():
            self._register_item(f"{group_path}/events/{sub_id}", source_name)
            if isinstance(event, dict):
                self._register_item(f"{group_path}, the event name {event.get('name')!r}", source_name)
            merged_group["events"][sub_id] = event

    def _register_item(self, item: str, source_name: str) -> None:
        if item in self._first_sources:
            self.collisions.append(f"{item}: in both {self._first_sources[item]} and {source_name}")
        else:
            self._first_sources[item] = source_name
