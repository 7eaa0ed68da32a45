"""A benchmark's result, and its row in the table of docs/performance.md."""

import platform
import re
from pathlib import Path
from typing import NamedTuple

_ROW = re.compile(r"^(\| `([^`]+)` \|.*\|)[^|]*\|$", re.MULTILINE)
_METHOD_LINE = re.compile(r"^Measured with .*$", re.MULTILINE)


class Figure(NamedTuple):
    name: str  # the first cell of its row
    result: str
    meets_target: bool = True  # also true without a target


def get_processor_name():
    match = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return f"{match[1]} ({platform.machine()})" if match else platform.machine()


def update_page(page, figures, method_line):
    """Return `page` with each figure in the last cell of its row, and `method_line` in place of the previous one."""
    results = {figure.name: figure.result + ("" if figure.meets_target else " **Missed.**") for figure in figures}
    row_names = [row[2] for row in _ROW.finditer(page)]
    if missing := [name for name in results if name not in row_names]:
        raise ValueError(f"the table has no row for {', '.join(missing)}")
    page = _ROW.sub(lambda row: f"{row[1]} {results.get(row[2], 'Not measured.')} |", page)
    return _METHOD_LINE.sub(lambda _: method_line, page)
