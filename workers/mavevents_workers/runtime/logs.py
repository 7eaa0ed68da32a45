"""The workers' log, which goes to stderr and to the `log:` channels."""

import asyncio
import logging
import sys
import time
from collections import deque
from typing import override

from mavevents.bus.storage import routes
from mavevents.bus.storage.session import Session
from mavevents.models.workers import LogLine
from mavevents.presentation.terminal import escape_controls, escape_line

log = logging.getLogger("mavevents")

_MAX_LINES_PER_SECOND = 50
_MAX_PENDING_LINES = 200


def configure_logging(label: str = "", level: str = "info") -> None:
    """Send the log to stderr, with `label` at the start of each line."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_TerminalFormatter(f"{label}: " if label else ""))
    log.handlers = [handler]
    log.filters = [_RateLimitFilter()]
    log.propagate = False
    log.setLevel(level.upper())


class _TerminalFormatter(logging.Formatter):
    """Escapes control characters, because a message can contain text from a vehicle."""

    def __init__(self, prefix: str) -> None:
        super().__init__()
        self._prefix = prefix

    @override
    def format(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        line = f"{self._prefix}{level}{escape_line(record.getMessage())}"
        if record.exc_info:
            line += "\n" + escape_controls(self.formatException(record.exc_info))
        return line


class _RateLimitFilter(logging.Filter):
    """Limits the lines per second, so that a high rate of invalid input does not fill the log."""

    def __init__(self) -> None:
        super().__init__()
        self._current_second = 0
        self._line_count = 0

    @override
    def filter(self, record: logging.LogRecord) -> bool:
        second = int(time.monotonic())
        if second != self._current_second:
            self._current_second = second
            self._line_count = 0
        self._line_count += 1
        if self._line_count == _MAX_LINES_PER_SECOND:
            record.msg = f"{record.msg} (further lines in this second are suppressed)"
        return self._line_count <= _MAX_LINES_PER_SECOND


class LogRelay(logging.Handler):
    """Publishes log records on Redis. The newest `_MAX_PENDING_LINES` of an outage are published after it."""

    def __init__(self, label: str) -> None:
        super().__init__(logging.INFO)
        self._label = label
        self._pending_lines: deque[LogLine] = deque(maxlen=_MAX_PENDING_LINES)
        self._loop = asyncio.get_running_loop()
        self._line_added = asyncio.Event()

    @override
    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage().encode(errors="replace").decode()  # JSON cannot contain lone surrogates
        line = LogLine(label=self._label, level=record.levelname.lower(), message=message, timestamp=record.created)
        self._pending_lines.append(line)
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._line_added.set)

    async def publish_lines(self, session: Session) -> None:
        """Publish pending and future lines until cancelled."""
        while True:
            self._line_added.clear()
            while self._pending_lines:
                line = self._pending_lines.popleft()
                await session.publish(routes.LOG, line, line.level, line.label)
            await self._line_added.wait()
