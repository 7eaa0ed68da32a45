"""Finds the shell commands of the manual, and what tests each.

- A comment with "needs a vehicle", "needs Docker" or "needs your own" excludes its line. On a line of its own, it
  excludes the rest of its block.
- `<!-- run by tests/x/test_y.py -->` directly above a block names the files that run it.
- tests/project/test_manual.py runs all other commands.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from support.rig import REPOSITORY_ROOT

PAGES = [*sorted(REPOSITORY_ROOT.glob("*.md")), *sorted(REPOSITORY_ROOT.glob("docs/*.md"))]
_CODE_BLOCK = re.compile(r"^(?: *<!-- run by ([^\n]*?) -->\n+)?( *)```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
_SHELL_LANGUAGES = ("", "sh", "bash", "shell", "console")
_EXCLUSION = re.compile(r"(?:^|\s)#.*\bneeds (?:a vehicle|Docker|your own)", re.IGNORECASE)
_COMMENT = re.compile(r"(?:^|\s+)#(?:\s.*)?$", re.MULTILINE)
_CONTINUATION = re.compile(r"(?:\\|&&|\|)$")


@dataclass(frozen=True)
class ShellBlock:
    page: Path
    line_number: int
    commands: list[str]  # those that are not excluded, without comments
    run_by: list[str]

    def __str__(self):
        return f"{self.page.name}:{self.line_number}"


def read_page(name):
    return (REPOSITORY_ROOT / name).read_text()


def find_code_blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def parse_shell_blocks(text, page):
    for match in _CODE_BLOCK.finditer(text):
        run_by, indent, language, body = match.groups()
        if language in _SHELL_LANGUAGES:
            lines = (line.removeprefix(indent) for line in body.splitlines())
            commands = list(_iter_commands(lines, has_prompts=language == "console"))
            yield ShellBlock(page, text.count("\n", 0, match.start(4)), commands, (run_by or "").split())


def _iter_commands(lines, *, has_prompts):
    for line in lines:
        if has_prompts and not line.startswith("$ "):
            continue
        text = line.removeprefix("$ ")
        while _CONTINUATION.search(_COMMENT.sub("", text)):
            text += "\n" + next(lines)
        command = _COMMENT.sub("", text).strip()
        is_excluded = _EXCLUSION.search(text)
        if is_excluded and not command:
            return
        if command and not is_excluded:
            yield command


def list_shell_blocks():
    return [block for page in PAGES for block in parse_shell_blocks(page.read_text(), page)]
