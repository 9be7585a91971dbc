"""/metrics, /healthz, /readyz and the live page.

Requests are served on threads, and hand over to the event loop only to read the service's state.
"""

import asyncio
import errno
import gzip
import ipaddress
import socket
import socketserver
import sys
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from typing import Any, NamedTuple, TypeVar
from urllib.parse import parse_qs, urlsplit

import orjson

from fusiond.config.schema import address
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.endpoint import join_address, reachable
from fusiond.daemon.service import Service
from fusiond.daemon.web import metrics
from fusiond.daemon.web.live import Live
from fusiond.daemon.web.recorder import Recorder, recording
from fusiond.errors import RunError

T = TypeVar("T")

MAX_CONNECTIONS = 64
PATIENCE = 10.0  # seconds for a client to send its request, and for the event loop to answer
_FILES = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    **{
        f"/{script.name}": (script.name, "text/javascript")
        for script in (files("fusiond.daemon.web") / "page").iterdir()
        if script.name.endswith(".js")
    },
}
_POLICY = "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
# How the names of headers begin that a proxy adds, or a browser for the page that makes it send a request.
_FOREIGN_HEADERS = ("origin", "forwarded", "x-forwarded-", "x-real-ip", "via")


class _Reply(NamedTuple):
    status: int
    body: bytes
    type: str = "text/plain"


def _json(content: object) -> _Reply:
    return _Reply(200, orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY), "application/json")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.removeprefix("::ffff:")).is_loopback
    except ValueError:
        return False


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = sys.platform != "win32"  # there it would let two servers share the port
    daemon_threads = True
    request_queue_size = MAX_CONNECTIONS
    recorder: Recorder

    def __init__(self, host: str, port: int, service: Service, live: Live) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.host = host
        self.service = service
        self.live = live
        self.scraping = threading.Lock()  # one at a time bounds the memory that scrapes take
        self._loop = asyncio.get_running_loop()
        self._open: set[object] = set()
        super().__init__((host, port), _Handler)

    def wait(self, job: Coroutine[Any, Any, T]) -> T:
        answer = asyncio.run_coroutine_threadsafe(job, self._loop)
        try:
            return answer.result(PATIENCE)
        finally:
            answer.cancel()  # or abandoned scrapes would add to an overload

    def ask(self, question: Callable[[], T]) -> T:
        async def answer() -> T:
            return question()

        return self.wait(answer())

    def verify_request(self, request: Any, client_address: Any) -> bool:
        self._open.add(request)
        return len(self._open) <= MAX_CONNECTIONS

    def close_request(self, request: Any) -> None:
        self._open.discard(request)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), OSError) and not self._loop.is_closed():
            log.exception("cannot answer an HTTP request; please report it", extra=about("error"))


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = PATIENCE

    def do_GET(self) -> None:
        try:
            self._send(self._get())
        except TimeoutError:
            self._send(_Reply(503, b"the event loop does not answer\n"))

    do_HEAD = do_GET

    def do_POST(self) -> None:
        if self.path == "/reload":
            return self._send(self._reload())
        workshop = self.server.live.workshop
        if workshop is None or self.path != "/fault":
            return self._send(_Reply(404, b"not found\n"))
        try:
            length = int(self.headers.get("Content-Length", 0))
            # A page of another site cannot send this content type without asking first.
            if self.headers.get_content_type() != "application/json" or not 0 < length < 10_000:
                raise ValueError
            order = orjson.loads(self.rfile.read(length))
            self.server.ask(lambda: workshop.set_fault(order["group"], order["sensor"], order["fault"]))
        except (ValueError, KeyError, TypeError):
            return self._send(_Reply(400, b"send JSON with a known group, sensor and fault\n"))
        return self._send(_Reply(200, b"ok\n"))

    def _reload(self) -> _Reply:
        if not self._is_from_local_program():
            return _Reply(
                403, b"only a program on this machine may ask for a reload, and not through a proxy\n"
            )
        self.server.ask(self.server.service.reload)
        return _Reply(202, b"reloading\n")

    def _is_from_local_program(self) -> bool:
        """A proxy on this machine connects from loopback too, so any trace of one refuses a request."""
        if not _is_loopback(self.client_address[0]):
            return False
        if any(name.lower().startswith(_FOREIGN_HEADERS) for name in self.headers):
            return False
        if self.request_version == "HTTP/1.0":  # which is all that gives away nginx with a bare `proxy_pass`
            return False
        try:
            named = urlsplit(f"//{self.headers.get('Host', '')}")
            port = named.port or 80
        except ValueError:
            return False
        own = named.hostname in ("localhost", "0.0.0.0", "::", self.server.host.lower())
        return port == self.server.server_address[1] and (own or _is_loopback(named.hostname or ""))

    def _get(self) -> _Reply:
        server = self.server
        try:
            url = urlsplit(self.path)
            query = {key: values[0] for key, values in parse_qs(url.query).items()}
            page = int(query.get("page", 0))
        except ValueError:
            return _Reply(400, b"bad request\n")
        match url.path:
            case "/healthz":
                return server.ask(lambda: _Reply(200, b"ok\n"))
            case "/readyz":
                why = server.ask(lambda: server.service.unready)
                return _Reply(200, b"ready\n") if why is None else _Reply(503, f"{why}\n".encode())
            case "/metrics":
                with server.scraping:
                    text = server.wait(metrics.scrape(server.service, server.live.places))
                return _Reply(200, text, "text/plain; version=0.0.4")
            case "/live.json":
                return _json(server.wait(server.live.view(query.get("search", ""), page, query.get("group"))))
            case "/day.json" if day := server.wait(server.recorder.day(query.get("group", ""))):
                return _json(day)
            case path if path in _FILES:
                name, kind = _FILES[path]
                return _Reply(200, (files("fusiond.daemon.web") / "page" / name).read_bytes(), kind)
        return _Reply(404, b"not found\n")

    def _send(self, reply: _Reply) -> None:
        body = reply.body
        self.send_response(reply.status)
        if len(body) > 100_000 and "gzip" in self.headers.get("Accept-Encoding", ""):
            body = gzip.compress(body, compresslevel=1)
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Type", f"{reply.type}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def version_string(self) -> str:
        return "fusiond"

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged: probes and the page make several a second."""


@asynccontextmanager
async def serve(listen: str, service: Service, live: Live, spare_ports: int = 0) -> AsyncIterator[str]:
    """Serve at `listen`, or at the first free one of the `spare_ports` after it. Yields the URL."""
    host, port = address(listen)
    server = _bind(host, range(port, min(port + spare_ports, 65535) + 1), service, live)
    url = f"http://{join_address(reachable(host), server.socket.getsockname()[1])}"
    async with recording(service) as server.recorder:
        threading.Thread(target=server.serve_forever, name="http", daemon=True).start()
        log.info("the live page and metrics are at %s", url, extra=about("http"))
        try:
            yield url
        finally:
            await asyncio.to_thread(server.shutdown)
            server.server_close()


def _bind(host: str, ports: range, service: Service, live: Live) -> _Server:
    for port in ports:
        try:
            return _Server(host, port, service, live)
        except (OSError, TypeError) as error:  # TypeError: a host name that cannot be encoded
            in_use = getattr(error, "errno", None) == errno.EADDRINUSE
            if not in_use or port == ports[-1]:
                reason = "the port is in use" if in_use else getattr(error, "strerror", None) or error
                raise RunError(
                    f"cannot serve HTTP on {join_address(host, ports[0])}: {reason}. "
                    "Choose another address with --http or the `http` key"
                ) from None
    raise AssertionError("there is always a port to try")
