"""The spool's SQLite database. Each Redis server, database number and prefix has a separate directory.

- Bridges with the same data directory share the database. Each backlog records the process that writes it.
- A process holds a lock on `<process id>.lock` while it has backlogs. A backlog without a held lock is an orphan,
  which any bridge may store and delete.
- Lock files are created and deleted only within a write transaction, which serializes that between processes.

All methods block. Except for `may_have_orphans`, they must be called on a single thread, and raise `SpoolError`.
"""

import contextlib
import fcntl
import hashlib
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple
lazy import sqlite3

import orjson

from mavevents.bus.redis.locator import ServerLocator
from mavevents.errors import ConfigurationError, MavEventsError
from mavevents.models.events import LossNotice, RawEvent
from mavevents.models.status import VehicleStatus
from mavevents_workers.bridge.file_locks import is_file_locked
from mavevents_workers.bridge.links.link import format_cause
from mavevents_workers.bridge.spool.backlog import Backlog, BacklogHeader
from mavevents_workers.bridge.storage.outbox import Item
from mavevents_workers.runtime.data_directory import PRIVATE_MODE, create_data_directory
from mavevents_workers.runtime.logs import log
from mavevents_workers.runtime.settings import Settings

_DATABASE_NAME = "spool.sqlite3"
_DAMAGED_NAME = "damaged.sqlite3"
_LOCK_SUFFIX = ".lock"
_NO_PROCESS = "abandoned"  # its lock is never held
_FILE_MODE = 0o600
_BUSY_TIMEOUT_S = 2.0
_SCHEMA_VERSION = 1
_SCHEMA = (
    "CREATE TABLE backlogs (id TEXT PRIMARY KEY, process TEXT NOT NULL, header BLOB NOT NULL)",
    "CREATE TABLE items (backlog TEXT NOT NULL, serial INTEGER NOT NULL, kind TEXT NOT NULL, data BLOB NOT NULL,"
    " PRIMARY KEY (backlog, serial))",
    f"PRAGMA user_version = {_SCHEMA_VERSION}",
)
_MODELS: dict[str, type[Item]] = {"event": RawEvent, "status": VehicleStatus, "loss": LossNotice}
_KINDS = {model: kind for kind, model in _MODELS.items()}

# An item's model, and the item or its JSON. A row is rewritten only if the second element is a different object.
type Row = tuple[type[Item], Item | bytes]


class SpoolError(MavEventsError):
    """The spool cannot be read or written."""


class Snapshot(NamedTuple):
    """The current content of a backlog that this process writes."""

    header: BacklogHeader
    rows: dict[int, Row]  # by serial


class SpoolDatabase:
    """Creates no file until the first backlog is written."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._process_id = secrets.token_hex(8)
        self._lock_descriptor: int | None = None
        self._written_rows: dict[str, dict[int, Row]] = {}  # by backlog id
        self._is_scanned = False
        self._directory: Path | None = None
        with contextlib.suppress(ConfigurationError):  # the first write raises it again
            self._directory = settings.get_data_directory() / "spool" / _get_fleet_id(settings.build_locator())

    @property
    def written_ids(self) -> set[str]:
        """The ids of the backlogs that this process has on disk."""
        return set(self._written_rows)

    def may_have_orphans(self) -> bool:
        """A quick test that does not open the database."""
        if self._directory is None:
            return False
        try:
            names = os.listdir(self._directory)
        except OSError:
            return False
        if not self._is_scanned:  # a power cut can lose a lock file and keep its backlogs
            return _DATABASE_NAME in names
        return any(name.endswith(_LOCK_SUFFIX) and not is_file_locked(self._directory / name) for name in names)

    def write_snapshots(self, snapshots: dict[str, Snapshot], deleted_ids: set[str], abandoned_ids: set[str]) -> None:
        """Update this process's backlogs in one transaction. Those in `abandoned_ids` become orphans."""
        with self._open_transaction() as connection:
            self._acquire_lock()
            for backlog_id, snapshot in snapshots.items():
                self._write_snapshot(connection, backlog_id, snapshot)
            for backlog_id in deleted_ids:
                _delete_backlog(connection, backlog_id)
            for backlog_id in abandoned_ids:
                connection.execute("UPDATE backlogs SET process = ? WHERE id = ?", (_NO_PROCESS, backlog_id))
                self._get_lock_path(_NO_PROCESS).touch(_FILE_MODE)
            if not connection.execute("SELECT 1 FROM backlogs WHERE process = ?", (self._process_id,)).fetchone():
                self._get_lock_path(self._process_id).unlink(missing_ok=True)
        self._written_rows |= {backlog_id: snapshot.rows for backlog_id, snapshot in snapshots.items()}
        for backlog_id in deleted_ids | abandoned_ids:
            self._written_rows.pop(backlog_id, None)

    def list_orphans(self) -> dict[str, BacklogHeader]:
        """Return the headers by backlog id, oldest first."""
        self._is_scanned = True
        with self._open_transaction() as connection:
            return self._list_orphans(connection)

    def read_backlog(self, backlog_id: str) -> Backlog | None:
        """Returns None if another bridge has deleted it."""
        with self._open_transaction() as connection:
            return _read_backlog(connection, backlog_id)

    def replace_backlog(self, backlog: Backlog) -> None:
        with self._open_transaction() as connection:
            _replace_backlog(connection, backlog)

    def delete_backlog(self, backlog_id: str) -> None:
        with self._open_transaction() as connection:
            _delete_backlog(connection, backlog_id)
            self._list_orphans(connection)  # deletes the lock file that has no backlog left

    def merge_orphans(self, merge_backlogs: Callable[[Backlog, Backlog], Backlog]) -> None:
        """Merge each vehicle's orphans whose writers never reached Redis, so that restarts do not grow the spool."""
        with self._open_transaction() as connection:
            merged: dict[int, Backlog] = {}  # by system id
            for backlog_id, header in self._list_orphans(connection).items():
                backlog = _read_backlog(connection, backlog_id) if header.role == "unknown" else None
                if backlog is None:
                    continue
                if earlier := merged.get(header.link.system_id):
                    backlog = merge_backlogs(earlier, backlog)
                    _replace_backlog(connection, backlog)
                    _delete_backlog(connection, backlog_id)
                merged[header.link.system_id] = backlog

    def close(self) -> None:
        """Release the lock, which makes this process's backlogs orphans."""
        if self._lock_descriptor is not None:
            os.close(self._lock_descriptor)
            self._lock_descriptor = None

    @contextlib.contextmanager
    def _open_transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            path = self._create_files()
        except ConfigurationError as error:
            raise SpoolError(str(error)) from None
        except OSError as error:
            raise SpoolError(f"cannot create {error.filename}: {format_cause(error)}") from None
        try:
            with contextlib.closing(sqlite3.connect(path, timeout=_BUSY_TIMEOUT_S, autocommit=True)) as connection:
                connection.execute("PRAGMA auto_vacuum = FULL")  # the file shrinks when backlogs are deleted
                connection.execute("PRAGMA secure_delete = ON")  # and keeps no deleted positions
                connection.execute("BEGIN IMMEDIATE")
                _prepare_schema(connection, path)
                yield connection
                connection.execute("COMMIT")
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB):
                with contextlib.suppress(OSError):
                    path.replace(path.with_name(_DAMAGED_NAME))
                    raise SpoolError(f"{path} is damaged ({error}), and was renamed to {_DAMAGED_NAME}") from None
            raise SpoolError(f"cannot use {path}: {error}") from None
        except Exception as error:  # no content of the spool may stop the bridge
            raise SpoolError(f"cannot use {path.parent}: {format_cause(error)}") from None

    def _create_files(self) -> Path:
        """Create the directories and the database with private modes, and return the database's path."""
        if self._directory is None or not self._directory.is_dir():
            create_data_directory(self._settings)
            assert self._directory
            self._directory.parent.mkdir(PRIVATE_MODE, exist_ok=True)
            self._directory.mkdir(PRIVATE_MODE, exist_ok=True)
        path = self._directory / _DATABASE_NAME
        with contextlib.suppress(FileExistsError):
            path.touch(_FILE_MODE, exist_ok=False)  # SQLite gives its journal the same mode
        return path

    def _get_lock_path(self, process_id: str) -> Path:
        assert self._directory
        return self._directory / f"{process_id}{_LOCK_SUFFIX}"

    def _acquire_lock(self) -> None:
        path = self._get_lock_path(self._process_id)
        if self._lock_descriptor is None or not path.exists():
            self.close()
            self._lock_descriptor = os.open(path, os.O_CREAT | os.O_RDWR, _FILE_MODE)
            fcntl.flock(self._lock_descriptor, fcntl.LOCK_EX)

    def _write_snapshot(self, connection: sqlite3.Connection, backlog_id: str, snapshot: Snapshot) -> None:
        header = snapshot.header.model_dump_json()
        written_rows = self._written_rows.get(backlog_id, {})
        if not connection.execute("UPDATE backlogs SET header = ? WHERE id = ?", (header, backlog_id)).rowcount:
            connection.execute("INSERT INTO backlogs VALUES (?, ?, ?)", (backlog_id, self._process_id, header))
            written_rows = {}  # the backlog is new, or the database was deleted
        removed_keys = [(backlog_id, serial) for serial in written_rows.keys() - snapshot.rows.keys()]
        connection.executemany("DELETE FROM items WHERE backlog = ? AND serial = ?", removed_keys)
        changed_rows = (
            (serial, row)
            for serial, row in snapshot.rows.items()
            if serial not in written_rows or written_rows[serial][1] is not row[1]
        )
        _insert_rows(connection, backlog_id, changed_rows)

    def _list_orphans(self, connection: sqlite3.Connection) -> dict[str, BacklogHeader]:
        """Also delete unreadable orphans, and leave an unheld lock file for exactly the processes with orphans."""
        assert self._directory
        orphans = {}
        orphan_lock_paths = set()
        rows = connection.execute("SELECT id, process, header FROM backlogs ORDER BY rowid").fetchall()
        for backlog_id, process_id, header in rows:
            lock_path = self._get_lock_path(process_id)
            if is_file_locked(lock_path):
                continue
            try:
                orphans[backlog_id] = BacklogHeader.model_validate_json(header)
            except ValueError:
                log.error("deleted the spooled backlog %s in %s: its header is invalid", backlog_id, self._directory)
                _delete_backlog(connection, backlog_id)
                continue
            orphan_lock_paths.add(lock_path)
            lock_path.touch(_FILE_MODE)
        for lock_path in set(self._directory.glob(f"*{_LOCK_SUFFIX}")) - orphan_lock_paths:
            if not is_file_locked(lock_path):
                lock_path.unlink(missing_ok=True)
        return orphans


def _get_fleet_id(locator: ServerLocator) -> str:
    """Return a directory name for the Redis server, database and prefix. Credentials and options do not affect it."""
    address = locator.address
    nodes = sorted(("127.0.0.1" if host == "localhost" else host, port) for host, port in address.nodes)
    identity = [nodes, address.options.get("path"), address.sentinel_service, address.database, locator.prefix]
    return hashlib.sha256(orjson.dumps(identity)).hexdigest()[:16]


def _prepare_schema(connection: sqlite3.Connection, path: Path) -> None:
    (version,) = connection.execute("PRAGMA user_version").fetchone()
    if version == 0:
        for statement in _SCHEMA:
            connection.execute(statement)
    elif version != _SCHEMA_VERSION:
        raise SpoolError(f"{path} has schema version {version}: expected {_SCHEMA_VERSION}. Upgrade mavevents.")


def _read_backlog(connection: sqlite3.Connection, backlog_id: str) -> Backlog | None:
    header_row = connection.execute("SELECT header FROM backlogs WHERE id = ?", (backlog_id,)).fetchone()
    if header_row is None:
        return None
    backlog = Backlog(backlog_id, BacklogHeader.model_validate_json(header_row[0]), [])
    query = "SELECT serial, kind, data FROM items WHERE backlog = ? ORDER BY serial"
    for serial, kind, data in connection.execute(query, (backlog_id,)):
        try:
            backlog.entries.append((serial, _MODELS[kind].model_validate_json(data)))
        except KeyError, ValueError:
            log.error("skipped the invalid spooled item %d of %s", serial, backlog.header.link.drone_id)
    return backlog


def _replace_backlog(connection: sqlite3.Connection, backlog: Backlog) -> None:
    connection.execute("UPDATE backlogs SET header = ? WHERE id = ?", (backlog.header.model_dump_json(), backlog.id))
    connection.execute("DELETE FROM items WHERE backlog = ?", (backlog.id,))
    _insert_rows(connection, backlog.id, ((serial, (type(item), item)) for serial, item in backlog.entries))


def _delete_backlog(connection: sqlite3.Connection, backlog_id: str) -> None:
    connection.execute("DELETE FROM backlogs WHERE id = ?", (backlog_id,))
    connection.execute("DELETE FROM items WHERE backlog = ?", (backlog_id,))


def _insert_rows(connection: sqlite3.Connection, backlog_id: str, rows: Iterable[tuple[int, Row]]) -> None:
    values = (
        (backlog_id, serial, _KINDS[model], content if isinstance(content, bytes) else content.to_json())
        for serial, (model, content) in rows
    )
    connection.executemany("INSERT OR REPLACE INTO items VALUES (?, ?, ?, ?)", values)
