"""Wraps text and lays out tables with rich. The results are lists of lines, so callers can count them."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderResult
from rich.table import Table
from rich.text import Text

from mavevents.presentation.terminal import apply_color, escape_line, should_use_color

_MIN_TERMINAL_WIDTH = 60
_COLUMN_GAP = 2
_MIN_LAST_COLUMN_WIDTH = 24
_HANGING_INDENT = "  "

# The last cell of a row may be a sequence of texts, each of which starts a new line.
type Row = Sequence[str | Sequence[str]]

_WRAPPING_CONSOLE = Console()


def get_terminal_width() -> int:
    return max(_MIN_TERMINAL_WIDTH, shutil.get_terminal_size().columns)


def wrap_text(text: str, width: int) -> list[str]:
    """Wrap `text` at spaces into lines of at most `width` terminal cells."""
    return [line.plain.rstrip() for line in Text(text).wrap(_WRAPPING_CONSOLE, max(width, 2))]


def wrap_line(
    text: str, width: int | None = None, indent: str = "", hanging_indent: str = _HANGING_INDENT
) -> list[str]:
    """Escape and wrap one line of text. The hanging indent keeps a continuation from looking like a separate text."""
    text_width = (width or get_terminal_width()) - len(indent)
    text = escape_line(text).strip()
    if cell_len(text) > text_width:
        text_width -= len(hanging_indent)
    lines = [line for line in wrap_text(text, text_width) if line]
    return [indent + (hanging_indent if index else "") + line for index, line in enumerate(lines)]


@dataclass(frozen=True)
class _WrappedTexts:
    """A rich renderable that wraps each text with a hanging indent."""

    texts: Sequence[str]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        yield Text("\n".join(line for text in self.texts for line in wrap_line(text, options.max_width)))


def format_table(headings: Sequence[str], rows: Sequence[Row], styles: Mapping[str, str] | None = None) -> list[str]:
    """Format a table for the terminal's width. Only the last column wraps.

    A first cell that would make the last column too narrow, such as a long drone name, gets a line of its own.

    Args:
        styles: The `colorize` style for each value of the second column.
    """
    terminal_width = get_terminal_width()
    use_color = should_use_color()
    all_rows = [headings, *rows]
    max_name_width = max(_measure_first_column_limit(all_rows, terminal_width), cell_len(headings[0]))
    table = Table.grid(padding=(0, _COLUMN_GAP), expand=True)
    for _ in headings[:-1]:
        table.add_column(no_wrap=True)
    table.add_column(ratio=1)
    long_names = []
    for row in all_rows:
        name, second_cell, *other_cells = (escape_line(str(cell)) for cell in row[:-1])
        if cell_len(name) > max_name_width:
            table.add_row()  # a cell cannot span columns, so this empty line is replaced by the name
            long_names.append(name)
            name = ""
        style = styles.get(second_cell, "") if styles else ""
        styled_cell = Text.from_ansi(apply_color(second_cell, style, use_color))
        table.add_row(Text(name), styled_cell, *map(Text, other_cells), _WrappedTexts(_get_last_texts(row)))
    console = Console(width=terminal_width, height=1, color_system="standard" if use_color else None)
    with console.capture() as capture:
        console.print(table)
    return [line.rstrip() or long_names.pop(0) for line in capture.get().splitlines()]


def _measure_first_column_limit(rows: Sequence[Row], terminal_width: int) -> int:
    middle_columns = list(zip(*(row[1:-1] for row in rows), strict=True))
    middle_width = sum(max(cell_len(str(cell)) for cell in column) + _COLUMN_GAP for column in middle_columns)
    longest_text_width = max(cell_len(text) for row in rows for text in _get_last_texts(row))
    return terminal_width - middle_width - _COLUMN_GAP - min(longest_text_width, _MIN_LAST_COLUMN_WIDTH)


def _get_last_texts(row: Row) -> Sequence[str]:
    last_cell = row[-1]
    return [last_cell] if isinstance(last_cell, str) else last_cell
