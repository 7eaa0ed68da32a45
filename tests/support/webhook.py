"""A loopback HTTP server that records JSON posts, as a mock of a webhook or of ntfy."""

import http.server
import json
import threading


class WebhookServer(http.server.ThreadingHTTPServer):
    """A context manager. It records only the posts that it answers with status 200."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"json://127.0.0.1:{self.server_port}"
        self.status = 200
        self.request_count = 0
        self.payloads = []
        self.last_headers = None
        self.responses_enabled = threading.Event()  # while it is clear, each request hangs
        self.responses_enabled.set()
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()

    def __exit__(self, *_):
        self.responses_enabled.set()
        self.shutdown()
        self.server_close()

    def get_titles(self):
        return [payload["title"] for payload in self.payloads]

    def get_first_lines(self):
        return [payload["message"].splitlines()[0] for payload in self.payloads]


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        payload = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.status
        self.server.request_count += 1
        self.server.responses_enabled.wait()
        if status == 200:
            self.server.last_headers = self.headers
            self.server.payloads.append(payload)
        self.send_response(status)
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, *_):
        pass
