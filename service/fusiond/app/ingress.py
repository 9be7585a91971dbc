"""The page in Home Assistant's sidebar. Ingress strips its prefix, so every link is relative.

Home Assistant has checked who is asking, so only the Supervisor is answered.
"""

import socketserver
import sys
import threading
import urllib.error
from collections.abc import Iterator
from contextlib import contextmanager
from http.client import HTTPException
from http.server import BaseHTTPRequestHandler
from typing import Any
from urllib.parse import parse_qs

from jinja2 import Environment, PackageLoader

from fusiond.app.runner import Runner
from fusiond.app.supervisor import direct
from fusiond.errors import RunError

_PATIENCE = 15.0  # seconds for a request, and for the daemon's answer
_HTML = "text/html; charset=utf-8"
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-src 'self'; form-action 'self'"
_PAGES = Environment(loader=PackageLoader("fusiond", "app"), autoescape=True)


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = 64  # the live page asks for all its scripts at once
    peer: str
    runner: Runner

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError):
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = _PATIENCE

    def do_GET(self) -> None:
        (path, _, query), runner = self.path.partition("?"), self.server.runner
        if self.client_address[0] != self.server.peer:
            self._send(403, b"Open fusiond from Home Assistant's sidebar.\n")
        elif path == "/":
            runs = runner.port is not None
            self._page(200, runner.notice, runs=runs, groups=runner.groups() if runs else [], waits=not runs)
        elif path == "/look":
            try:
                self._send(
                    200, runner.first_look(parse_qs(query).get("group", [""])[0].replace("\0", "")), _HTML
                )
            except RunError as error:
                self._page(502, f"There is no report: {error}")
        elif path.startswith("/live/"):
            self._pass_on(runner.port, self.path.removeprefix("/live"))
        else:
            self._send(404, b"not found\n")

    def _pass_on(self, port: int | None, path: str) -> None:
        try:
            if port is None:
                raise ConnectionRefusedError
            try:
                answer = direct().open(f"http://127.0.0.1:{port}{path}", timeout=_PATIENCE)
            except urllib.error.HTTPError as error:
                answer = error
            with answer:
                body, headers = answer.read(), answer.headers
        except (OSError, HTTPException, ValueError):
            return self._page(503, self.server.runner.notice or "fusiond is starting.", waits=True)
        return self._send(answer.status, body, headers["Content-Type"], headers["Content-Security-Policy"])

    def _page(self, status: int, notice: str, **values: object) -> None:
        text = _PAGES.get_template("page.html").render(notice=notice, **values)
        self._send(status, text.encode(errors="replace"), _HTML)

    def _send(self, status: int, body: bytes, kind: str = "text/plain", policy: str | None = None) -> None:
        self.send_response(status)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", policy or _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged: the page makes several a second."""


@contextmanager
def serving(listen: tuple[str, int], peer: str, runner: Runner) -> Iterator[None]:
    with _Server(listen, _Handler) as server:
        server.peer, server.runner = peer, runner
        threading.Thread(target=server.serve_forever, name="ingress", daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
