"""A loopback TCP proxy that simulates stalled and dropped connections to Redis."""

import contextlib
import select
import socket
import threading


class Proxy(contextlib.AbstractContextManager):
    def __init__(self, target_port):
        # The next EVALSHA that contains these bytes is forwarded, and its connection is closed before the reply.
        self.cut_after = None
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"redis://127.0.0.1:{self.port}"
        self._peers = {}  # maps each socket to the socket that its data is forwarded to
        self._frozen_sockets = set()
        self._is_running = True
        self._thread = threading.Thread(target=self._serve_connections, daemon=True)
        self._thread.start()

    def __exit__(self, *_):
        self._is_running = False
        self._thread.join()
        for open_socket in (self._listener, *self._peers):
            open_socket.close()

    def freeze(self):
        """Discard all further data of the open connections, without closing them. New connections work."""
        self._frozen_sockets = set(self._peers)

    def _serve_connections(self):
        while self._is_running:
            readable_sockets, _, _ = select.select([self._listener, *self._peers], [], [], 0.05)
            for source in readable_sockets:
                if source is self._listener:
                    self._accept_connection()
                elif source in self._peers and not self._forward_data(source):
                    self._close_connection(source)

    def _accept_connection(self):
        client, _ = self._listener.accept()
        server = socket.create_connection(self._target)
        self._peers |= {client: server, server: client}

    def _close_connection(self, source):
        for open_socket in (self._peers[source], source):
            del self._peers[open_socket]
            open_socket.close()

    def _forward_data(self, source):
        """Forward the available data, and return whether the connection stays open."""
        try:
            data = source.recv(1 << 20)
            if source not in self._frozen_sockets:
                self._peers[source].sendall(data)
        except OSError:
            return False
        if self.cut_after and self.cut_after in data and b"EVALSHA" in data:
            self.cut_after = None
            return False
        return bool(data)
