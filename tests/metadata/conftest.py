"""An HTTPS server on loopback, for the tests of metadata downloads."""

import http.server
import ssl
import threading

import pytest
import trustme


class _PageHandler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requested_paths.append(self.path)
        page = self.server.pages.get(self.path)
        if page is None:
            self.send_response(404)
        elif isinstance(page, str):
            self.send_response(302)
            self.send_header("Location", page)
        else:
            self.send_response(200)
        self.end_headers()
        if isinstance(page, bytes):
            self.wfile.write(page)


@pytest.fixture
def https_server(tmp_path, monkeypatch):
    """Serves `pages` by path. A value in bytes is the content, and a string is the target of a redirect."""
    authority = trustme.CA()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "ca.pem"))
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), _PageHandler)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    server.host = f"127.0.0.1:{server.server_port}"
    server.url = f"https://{server.host}"
    server.pages = {}
    server.requested_paths = []
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()
