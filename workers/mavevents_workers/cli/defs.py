"""The `defs` commands: tools for authors of event definitions."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated
lazy import lzma

import orjson
import typer

from mavevents.definitions.document import read_document, read_text
from mavevents.definitions.model import SUB_ID_MASK, Definitions, EventDefinition
from mavevents.definitions.validation import PX4_ARGUMENT_BYTES, validate_definitions
from mavevents.errors import DefinitionsError, MavEventsError
from mavevents.logs.metadata import extract_log_metadata, load_definitions, read_metadata
from mavevents.presentation.terminal import escape_controls, escape_line
from mavevents_workers.cli.app import Application, format_examples
from mavevents_workers.cli.diagnostics import print_warning
from mavevents_workers.cli.output_file import (
    EVENTS_METADATA,
    GENERATED_MODULE,
    STANDARD_OUTPUT,
    FileFormat,
    OutputFile,
    prepare_output,
)
lazy from mavevents.definitions.codegen import generate_module
lazy from mavevents.definitions.combine import combine_documents
lazy from mavevents.definitions.sources import find_metadata_file

_LABEL_WIDTH = 12
_SOURCE_HELP = "Metadata file (plain or xz), .px4 firmware file, build directory, or log."

SourceArgument = Annotated[Path, typer.Argument(metavar="FILE", help=_SOURCE_HELP)]
SourcesArgument = Annotated[list[Path], typer.Argument(metavar="FILE", help=_SOURCE_HELP)]
OutputOption = Annotated[
    Path,
    typer.Option("--output", "-o", metavar="FILE", help="Output file, compressed if it ends in .xz. - is stdout."),
]

app = Application()


@app.command("validate", epilog=format_examples("defs validate spray.json"))
def validate_files(
    sources: SourcesArgument,
    max_argument_bytes: Annotated[
        int,
        typer.Option(min=0, max=40, metavar="BYTES", help="Maximum size of an event's arguments. MAVLink allows 40."),
    ] = PX4_ARGUMENT_BYTES,
) -> None:
    """Print each error with its JSON path. Exit with status 1 if there is any."""
    has_errors = False
    for source in sources:
        messages = _list_validation_errors(source, max_argument_bytes)
        if messages:
            has_errors = True
        for message in messages or [f"{source}: valid"]:
            print(escape_line(message))
    if has_errors:
        raise typer.Exit(1)


@app.command("combine", epilog=format_examples("defs combine all_events.json.xz spray.json -o fleet.json"))
def combine_files(sources: SourcesArgument, output_path: OutputOption = STANDARD_OUTPUT) -> None:
    """Merge metadata files into one. Nothing is written if their definitions conflict."""
    output = _prepare_output(output_path, EVENTS_METADATA, sources)
    document = combine_documents([extract_log_metadata(source) for source in sources])
    json_options = orjson.OPT_INDENT_2 | orjson.OPT_SORT_KEYS | orjson.OPT_APPEND_NEWLINE
    _write_output(output, orjson.dumps(document, option=json_options))


@app.command("extract", epilog=format_examples("defs extract px4_fmu-v6x_default.px4 -o events.json.xz"))
def extract_metadata(source: SourceArgument, output_path: OutputOption = STANDARD_OUTPUT) -> None:
    """Extract the events metadata from a firmware file, a build directory or a log."""
    output = _prepare_output(output_path, EVENTS_METADATA, [source])
    content = read_metadata(source, str(source))
    read_document(content, str(source))  # raises unless the content is events metadata
    _write_output(output, read_text(content, str(source)).encode())


@app.command("generate", epilog=format_examples("defs generate spray.json -o spray_events.py"))
def generate_code(source: SourceArgument, output_path: OutputOption = STANDARD_OUTPUT) -> None:
    """Generate a typed Python module with ids, enums, and an encoder and a decoder for each event."""
    output = _prepare_output(output_path, GENERATED_MODULE, [source])
    _write_output(output, generate_module(_load_with_warnings(source)).encode())


@app.command("show", epilog=format_examples("defs show flight.ulg battery", "defs show spray.json 0x2a000002"))
def show_events(
    source: SourceArgument,
    query: Annotated[
        str, typer.Argument(metavar="QUERY", help="Event name, 32-bit or 24-bit id, or search terms.")
    ] = "",
) -> None:
    """Print the definitions of the events that match a query, or of all events."""
    events = _load_with_warnings(source).search(query)
    if not events:
        raise MavEventsError(f"{source} has no event that matches {query!r}")
    print(escape_controls("\n\n".join(map(_format_definition, events))))


def _list_validation_errors(source: Path, max_argument_bytes: int) -> list[str]:
    try:
        errors = validate_definitions(extract_log_metadata(source), max_argument_bytes=max_argument_bytes)
    except DefinitionsError as error:
        return [str(error)]
    return [f"{source}: {error}" for error in errors]


def _load_with_warnings(source: Path) -> Definitions:
    definitions = load_definitions(source)
    for warning in definitions.warnings:
        print_warning(warning)
    return definitions


def _prepare_output(path: Path, file_format: FileFormat, sources: Sequence[Path]) -> OutputFile:
    input_paths = [find_metadata_file(source) if source.is_dir() else source for source in sources]
    return prepare_output(path, file_format, input_paths)


def _write_output(output: OutputFile, content: bytes) -> None:
    output.write(lzma.compress(content) if output.path.suffix == ".xz" else content)


def _format_definition(event: EventDefinition) -> str:
    rows = {
        "id": f"{event.id} (0x{event.id:08x}), sub id {event.id & SUB_ID_MASK}",
        "group": f"{event.group}, type {event.type}" if event.type else event.group,
        "message": event.message,
        "description": event.description,
    }
    for number, argument in enumerate(event.arguments, 1):
        text = f"{argument.name}: {argument.base_type}"
        if argument.enum:
            text += f", {argument.enum.name}"
            text += "".join(f"\n{value} {entry.name}" for value, entry in argument.enum.entries.items())
        rows[f"{{{number}}}"] = text
    lines = [f"{event.namespace}::{event.name}"]
    for label, text in rows.items():
        if text:
            indented_text = text.replace("\n", "\n" + " " * (_LABEL_WIDTH + 4))
            lines.append(f"  {label:<{_LABEL_WIDTH}}{indented_text}")
    return "\n".join(lines)
