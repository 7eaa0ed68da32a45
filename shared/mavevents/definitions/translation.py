"""Applies a Qt `.ts` translation to a metadata document, string by string."""

import copy
from dataclasses import dataclass
from typing import Self
lazy from xml.etree import ElementTree

from mavevents.definitions import syntax
from mavevents.definitions.document import Json, get_object, read_json
from mavevents.errors import DefinitionsError
from mavevents.files import FileOrBytes, decompress_xz, describe_encoding_error, get_source_name, read_bytes

_TRANSLATABLE_FIELDS = ("message", "description")


@dataclass(frozen=True)
class Translation:
    strings: dict[tuple[str, str], str]  # the finished translations, by JSON path and source text

    @classmethod
    def from_source(cls, source: FileOrBytes) -> Self:
        """Read a `.ts` file, plain or xz. Raise `DefinitionsError` if it is invalid."""
        name = get_source_name(source, "the translation")
        root = _parse_ts_file(decompress_xz(read_bytes(source, name), name), name)
        strings = {}
        for context in root.iterfind("context"):
            path = context.findtext("name", "").strip()
            for message in context.iterfind("message"):
                element = message.find("translation")
                # Any `type` (unfinished, vanished, obsolete) marks a translation that must not be used.
                if element is None or element.get("type"):
                    continue
                if element.text and element.text.strip():
                    strings[path, message.findtext("source", "")] = element.text
        return cls(strings)

    def translate_document(self, document: Json) -> Json:
        """Return a copy of `document` in which each text that still equals its source text is translated."""
        document = copy.deepcopy(document)
        for (path, source_text), translated_text in self.strings.items():
            *parent_keys, field = path.removeprefix("/").split("/")
            node = document
            for key in parent_keys:
                node = get_object(node, key)
            is_current = field in _TRANSLATABLE_FIELDS and node.get(field) == source_text
            if is_current and not syntax.describe_exceeded_limit(translated_text):
                node[field] = translated_text
        return document


def find_locale_url(summary: bytes, locale: str) -> str:
    """Return the URL for `locale` in a translation summary. `de-DE`, `de_DE.UTF-8` and `de` all match `de_DE`."""
    entries = read_json(summary, "the translation summary")
    normalized_locale = locale.partition(".")[0].replace("-", "_").casefold()
    exact_matches = [name for name in entries if name.casefold() == normalized_locale]
    language_matches = [name for name in entries if name.casefold().startswith(f"{normalized_locale}_")]
    for name in exact_matches or language_matches:
        url = get_object(entries, name).get("url")
        if isinstance(url, str):
            return url
    raise DefinitionsError(f"there is no translation for {locale}, only for {', '.join(sorted(entries))}")


def _parse_ts_file(content: bytes, name: str) -> ElementTree.Element:
    # Entities can expand to any size. Without its zero bytes, the keyword is the same in UTF-16.
    if b"<!ENTITY" in content.replace(b"\0", b""):
        raise DefinitionsError(f"{name} declares XML entities, which are not allowed in a translation file")
    try:
        root = ElementTree.fromstring(content.lstrip())
    except (ElementTree.ParseError, LookupError, ValueError) as error:  # the last two for the declared encoding
        encoding_error = describe_encoding_error(content)
        hint = f". It {encoding_error}" if encoding_error else ""
        raise DefinitionsError(f"{name} is not a Qt .ts file: {error}{hint}") from None
    if root.tag != "TS":
        raise DefinitionsError(f"{name} is not a Qt .ts file: its root is <{root.tag}>, expected <TS>")
    return root
