"""A serial link. Two readers of a port each get part of its bytes, and the other reader may be flying the drone.

- A port that another process has open is not opened. Opening alone would flush it and change its settings.
- If another process opens the port later, the link closes it until that process has closed it.
"""

import asyncio
import errno
import os
import stat
import termios
from pathlib import Path

import serial

from mavevents.errors import ConfigurationError
from mavevents_workers.bridge.links.link import Link, LinkBusyError, LinkDownError, PeerPath, format_cause
from mavevents_workers.bridge.links.port_owners import describe_process, find_device_owner, watch_device_opens
from mavevents_workers.bridge.links.serial_reader import SerialReader

_HINT_BY_ERRNO = {errno.EACCES: "Add your user to the 'dialout' group.", errno.ENOENT: "Is it plugged in?"}


class SerialLink(Link):
    _owner_pid: int | None = None  # the other process that had the device open at the last check

    async def _open_transport(self) -> None:
        port = self._resources.enter_context(await self._open_port())
        self._is_disconnected = False
        self._device_changed = asyncio.Event()
        self._resources.enter_context(watch_device_opens(self.address.host_or_device, self._device_changed.set))
        path = PeerPath(self, lambda data: port.is_open and os.write(port.fileno(), data))
        self.remote_path = path
        loop = asyncio.get_running_loop()
        record_data = self.options.record_data
        reader = SerialReader(
            port.fileno(),
            self._urgent_ids,
            on_batch=lambda data: loop.call_soon_threadsafe(self._on_batch, path, data),
            on_read=(lambda data: record_data(path, data, False)) if record_data else None,
        )
        self._resources.callback(reader.close)

    async def _open_port(self) -> serial.Serial:
        device = self.address.host_or_device
        try:
            self._device_status = Path(device).stat()
            if not _may_be_serial_port(self._device_status):
                raise ConfigurationError(f"cannot open {device}: not a usable serial port (not a terminal device)")
            await self._check_exclusive_access()
            # The lock excludes a second bridge that /proc does not show, such as one in another container.
            return serial.Serial(
                device, self.address.port_or_baud, timeout=0, rtscts=self.address.flow_control, exclusive=True
            )
        except (OSError, ValueError, termios.error) as error:
            raise self._translate_open_error(error) from None

    async def _monitor_transport(self) -> None:
        self._mark_up()
        while not self._is_disconnected:
            await self._check_exclusive_access()
            await self._device_changed.wait()
            self._device_changed.clear()
        raise LinkDownError("the device was disconnected")

    async def _check_exclusive_access(self) -> None:
        """Raise `LinkBusyError` if another process has the device open."""
        if self.options.shares_serial_port:
            return
        self._owner_pid = await asyncio.to_thread(find_device_owner, self._device_status, self._owner_pid)
        if self._owner_pid:
            raise LinkBusyError(
                f"{describe_process(self._owner_pid)} has the port open, and would lose the bytes that we read. "
                "Put a MAVLink router on the port, or override this with --share-serial."
            )

    def _translate_open_error(self, error: Exception) -> Exception:
        error_number = _get_errno(error)
        if error_number in (errno.EAGAIN, errno.EBUSY):
            return LinkBusyError("another program has locked the port")
        cause = format_cause(OSError(error_number, "")) if error_number else str(error)
        if error_number in (errno.ENOTTY, errno.EINVAL) or isinstance(error, ValueError):
            return ConfigurationError(f"cannot open {self.address.host_or_device}: not a usable serial port ({cause})")
        if error_number in _HINT_BY_ERRNO:
            return LinkDownError(f"{cause}. {_HINT_BY_ERRNO[error_number]}")
        return LinkDownError(cause)

    def _on_batch(self, path: PeerPath, data: bytes) -> None:
        if path is not self.remote_path:  # the port was closed after this call was scheduled
            return
        if data:
            self._on_stream_data(path, data)
        else:
            self._is_disconnected = True
            self._device_changed.set()


def _may_be_serial_port(status: os.stat_result) -> bool:
    """Return False if the file's status rules out a serial port. The file is not opened."""
    if not stat.S_ISCHR(status.st_mode) or status.st_rdev == Path(os.devnull).stat().st_rdev:
        return False
    subsystem = Path(f"/sys/dev/char/{os.major(status.st_rdev)}:{os.minor(status.st_rdev)}/subsystem")
    return not subsystem.exists() or subsystem.resolve().name == "tty"


def _get_errno(error: Exception) -> int | None:
    """pyserial raises or wraps `termios.error`, which is not an `OSError` and has its errno in `args`."""
    for candidate in (error.__context__, error):
        if isinstance(candidate, termios.error):
            return int(candidate.args[0])
    return getattr(error, "errno", None)
