"""Writes the generated parts of the docs: `.venv/bin/python scripts/generate_docs.py`.

A generated part is between `<!-- generated: NAME -->` and `<!-- end -->`. Its sources are the route table, the payload
models, the settings, and the captured payloads in docs/samples.json. The JSON Schemas and the TypeScript declarations
are generated in whole.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Literal, TypeAliasType, TypeGuard, Union, get_args, get_origin, get_type_hints

from mavevents.bus.storage import routes
from mavevents.bus.storage.routes import ROUTES, Route
from mavevents.models.base import Payload
from mavevents.models.levels import Level
from mavevents_workers.runtime.settings import Settings, get_flag_name, get_variable_name
from typescript_declarations import generate_declarations

ROOT = Path(__file__).resolve().parent.parent
SAMPLES_PATH = ROOT / "docs/samples.json"
PAGES = ("EVENT_FLOW.md", "docs/payloads.md", "docs/internal-routes.md", "docs/configuration.md")
PUBLIC_MODELS = {route.model.__name__: route.model for route in ROUTES if route.model and route.is_public}
REQUEST_MODELS = {route.model for route in ROUTES if route.model and routes.USER_SERVICES in route.writers}
# The routes that most services need come first. The others keep the order of the route table.
LEADING_ROUTES = (routes.CHANGES_STREAM, routes.FLIGHT, routes.ARMING, routes.HEALTH, routes.PARSED_STREAM)
JSON_TYPES = {str: "string", bytes: "string", int: "integer", float: "number", bool: "boolean", type(None): "null"}
SAMPLE_WIDTH = 110


def format_table(headings: Sequence[str], rows: Iterable[Iterable[str]]) -> str:
    separators = ["---"] * len(headings)
    return "".join(f"| {' | '.join(row)} |\n" for row in (headings, separators, *rows))


def get_anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def is_payload_class(annotation: object) -> TypeGuard[type[Payload]]:
    return isinstance(annotation, type) and issubclass(annotation, Payload)


def format_type(annotation: object) -> str:
    if isinstance(annotation, TypeAliasType):
        return format_type(annotation.__value__)
    if annotation == Level:
        return "[level](#levels)"
    if is_payload_class(annotation):
        return f"[{annotation.__name__}](#{get_anchor(annotation.__name__)})"
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is Annotated:
        return format_type(arguments[0])
    if origin is Union:
        return " or ".join(map(format_type, arguments))
    if origin is tuple:
        return f"list of {format_type(arguments[0])}"
    if origin is dict:
        return f"object of {format_type(arguments[1])}"
    if origin is Literal:
        return ", ".join(f"`{value}`" for value in arguments)
    return JSON_TYPES.get(annotation, "any") if isinstance(annotation, type) else "any"


def iter_payload_classes(annotation: object) -> Iterator[type[Payload]]:
    """Yield the payload classes in `annotation`, and those nested in their fields."""
    if is_payload_class(annotation):
        yield annotation
        children = [field.annotation for field in annotation.model_fields.values()]
    else:
        children = list(get_args(annotation))
    for child in children:
        yield from iter_payload_classes(child)


def load_samples() -> dict[str, dict[str, object]]:
    """Return the captured payloads by model name. A field that is newer than its sample gets its default."""
    return {
        name: json.loads(PUBLIC_MODELS[name].model_validate_json(json.dumps(sample)).to_json())
        for name, sample in json.loads(SAMPLES_PATH.read_text()).items()
        if name in PUBLIC_MODELS
    }


def format_sample(sample: dict[str, object]) -> str:
    """Return compact JSON that is wrapped between members."""
    one_member_per_line = json.dumps(sample, indent=0, ensure_ascii=False)
    members = [member.replace("\n", "") for member in re.split(r"(?<=,)\n", one_member_per_line)]
    lines = [members[0]]
    for member in members[1:]:
        if len(lines[-1]) + len(member) >= SAMPLE_WIDTH:
            lines.append("")
        lines[-1] += f" {member}"
    return "\n".join(lines)


def group_public_routes() -> list[list[Route]]:
    """Group the routes that carry the same payload from the same publisher, such as a stream and its channel."""
    groups = defaultdict(list)
    for route in dict.fromkeys([*LEADING_ROUTES, *ROUTES]):
        if route.is_public:
            groups[route.model, route.writers].append(route)
    return list(groups.values())


def format_publishers(route: Route) -> str:
    return "every worker" if route.writers == routes.WORKERS else ", ".join(route.writers)


def format_receivers(group: Iterable[Route]) -> str:
    names = {reader.name for route in group for reader in route.readers}
    return ", ".join(sorted(names))


def format_kind(route: Route) -> str:
    return "key" if route.kind == "string" else route.kind


def generate_overview() -> str:
    rows = []
    for group in group_public_routes():
        route = group[0]
        link = f"[`{route.pattern}`](#{get_anchor(route.pattern)})"
        kinds = ", ".join(dict.fromkeys(map(format_kind, group)))
        rows.append((link, kinds, format_publishers(route), format_receivers(group), route.purpose))
    return format_table(("name", "type", "publisher", "receivers", "purpose"), rows)


def format_route_item(route: Route) -> str:
    actions = [f"*{reader.name}:* {reader.action}" for reader in route.readers if reader.action]
    sentences = filter(None, [route.purpose, route.notes, *actions])
    return f"- {format_kind(route).capitalize()} `{route.pattern}`. {' '.join(sentences)}\n"


def generate_event_sections() -> str:
    samples = load_samples()
    sections = []
    for group in group_public_routes():
        section = f"### `{group[0].pattern}`\n\n" + "".join(map(format_route_item, group))
        if model := group[0].model:
            name = model.__name__
            section += f"- Payload: [{name}](docs/payloads.md#{get_anchor(name)}).\n"
            section += f"\n```json\n{format_sample(samples[name])}\n```\n"
        sections.append(section)
    return "\n".join(sections)


def generate_internal_routes() -> str:
    rows = [
        (
            f"`{route.pattern}`",
            format_kind(route),
            format_publishers(route),
            format_receivers([route]),
            f"{route.purpose} {route.notes}".strip(),
        )
        for route in ROUTES
        if not route.is_public
    ]
    return format_table(("name", "type", "writer", "readers", "purpose"), rows)


def format_payload_section(model: type[Payload], base: type[Payload] | None) -> str:
    inherited_fields = base.model_fields if base else {}
    rows = [
        (f"`{name}`", format_type(field.annotation), field.description or "")
        for name, field in model.model_fields.items()
        if name not in inherited_fields
    ]
    for name, computed_field in model.model_computed_fields.items():
        annotation = get_type_hints(computed_field.wrapped_property.fget)["return"]
        rows.append((f"`{name}`", format_type(annotation), computed_field.description or ""))
    summary = (model.__doc__ or "").partition("\n\n")[0].strip()
    if base:
        summary = f"{summary} It has all fields of {format_type(base)}, and:".strip()
    paragraphs = filter(None, [f"## {model.__name__}", summary, format_table(("field", "type", "meaning"), rows)])
    return "\n\n".join(paragraphs)


def generate_payload_reference() -> str:
    models = dict.fromkeys(model for group in group_public_routes() for model in iter_payload_classes(group[0].model))
    sections = []
    for model in models:
        base = next((parent for parent in model.__mro__[1:] if is_payload_class(parent) and parent in models), None)
        sections.append(format_payload_section(model, base))
    return "\n".join(sections)


def format_setting_row(name: str) -> tuple[str, ...]:
    field = Settings.model_fields[name]
    flag = f"`{get_flag_name(name)}`"
    default = field.default
    if field.annotation == list[str]:
        flag += " (repeats)"
        default = ",".join(default)
    elif default is False:
        default = "off"
    return flag, f"`{get_variable_name(name)}`", f"`{default}`" if default else "", field.description or ""


def generate_settings() -> str:
    return format_table(("flag", "variable", "default", "meaning"), map(format_setting_row, Settings.model_fields))


GENERATORS: dict[str, Callable[[], str]] = {
    "overview": generate_overview,
    "events": generate_event_sections,
    "internal routes": generate_internal_routes,
    "payloads": generate_payload_reference,
    "settings": generate_settings,
}


def generate_schema(model: type[Payload]) -> str:
    """A computed field is not required, because a payload that an earlier release stored may lack it."""
    schema = model.model_json_schema(mode="serialization")
    if model.model_computed_fields:
        schema["required"] = [name for name in schema["required"] if name not in model.model_computed_fields]
    return json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema, indent=2) + "\n"


def generate_typescript() -> str:
    return generate_declarations(PUBLIC_MODELS.values(), REQUEST_MODELS)


def generate_files() -> dict[Path, str]:
    """Return the expected content of each file that is generated in whole or in part."""
    files = {SAMPLES_PATH: json.dumps(load_samples(), indent=2, ensure_ascii=False) + "\n"}
    for page in PAGES:
        files[ROOT / page] = re.sub(
            r"(<!-- generated: ([\w ]+) -->\n).*?(<!-- end -->)",
            lambda match: f"{match[1]}\n{GENERATORS[match[2]]()}\n{match[3]}",
            (ROOT / page).read_text(),
            flags=re.DOTALL,
        )
    for name, model in PUBLIC_MODELS.items():
        files[ROOT / f"docs/schemas/{name}.json"] = generate_schema(model)
    files[ROOT / "examples/mavevents.d.ts"] = generate_typescript()
    return files


if __name__ == "__main__":
    for path, content in generate_files().items():
        path.write_text(content)
