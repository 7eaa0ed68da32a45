"""A loopback TCP proxy that simulates a slow link to Redis. All connections share its bandwidth."""

import contextlib
import queue
import socket
import threading
import time

_MIN_READ_BYTES = 1400


def _start_thread(target, *arguments):
    threading.Thread(target=target, args=arguments, daemon=True).start()


def _shut_down_sockets(*sockets):
    for open_socket in sockets:
        with contextlib.suppress(OSError):
            open_socket.shutdown(socket.SHUT_RDWR)


class Modem(contextlib.AbstractContextManager):
    """`bytes_per_second` and `delay_s` apply to each direction, and may be changed at any time."""

    def __init__(self, target_port, bytes_per_second=10**7, delay_s=0.0):
        self.bytes_per_second = bytes_per_second
        self.delay_s = delay_s
        self.uploaded_bytes = 0
        self.connection_count = 0
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"redis://127.0.0.1:{self.port}"
        self._sockets = []
        self._is_disconnected = False
        self._bandwidth_locks = {"up": threading.Lock(), "down": threading.Lock()}
        _start_thread(self._accept_connections)

    def __exit__(self, *_):
        self._sockets.append(self._listener)
        self.disconnect()
        for open_socket in self._sockets:
            open_socket.close()

    def disconnect(self):
        """Close all connections, and reject new ones until `reconnect`."""
        self._is_disconnected = True
        _shut_down_sockets(*self._sockets)

    def reconnect(self):
        self._is_disconnected = False

    def _accept_connections(self):
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                if self._is_disconnected:
                    client.close()
                    continue
                server = socket.create_connection(self._target)
                self._sockets += client, server
                self.connection_count += 1
                self._start_relay(client, server, "up")
                self._start_relay(server, client, "down")

    def _start_relay(self, source, destination, direction):
        destination.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        packets = queue.SimpleQueue()
        _start_thread(self._throttle_packets, source, packets, direction)
        _start_thread(self._deliver_packets, packets, source, destination)

    def _throttle_packets(self, source, packets, direction):
        with contextlib.suppress(OSError):
            while True:
                data = source.recv(max(_MIN_READ_BYTES, self.bytes_per_second // 100))
                if not data or self._is_disconnected:
                    break
                with self._bandwidth_locks[direction]:
                    if direction == "up":
                        self.uploaded_bytes += len(data)
                    time.sleep(len(data) / self.bytes_per_second)
                packets.put((time.monotonic() + self.delay_s, data))
        packets.put(None)

    def _deliver_packets(self, packets, source, destination):
        with contextlib.suppress(OSError):
            for delivery_time, data in iter(packets.get, None):
                time.sleep(max(0, delivery_time - time.monotonic()))
                destination.sendall(data)
        _shut_down_sockets(source, destination)
