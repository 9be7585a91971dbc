"""A stand-in for the Supervisor: the broker's address, the core's socket, and ingress without its prefix."""

import http.client
import json
import select
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

PREFIX = "/api/hassio_ingress/session"
PEER = "127.0.0.2"  # from which ingress connects


class Supervisor(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, home, app_port):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.home, self.app_port, self.mqtt = home, app_port, None
        self.url = f"http://127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        if self.path == "/core/websocket":
            self._tunnel()
        elif self.path.startswith(f"{PREFIX}/"):
            self._ingress()
        elif self.path != "/services/mqtt":
            self._send(404)
        elif self.headers["Authorization"] != f"Bearer {self.server.home.token}":
            self._send(401)
        elif self.server.mqtt is None:
            self._send(400, json.dumps({"result": "error", "message": "Service not enabled"}).encode())
        else:
            self._send(200, json.dumps({"result": "ok", "data": self.server.mqtt}).encode())

    def _tunnel(self):
        with socket.create_connection(("127.0.0.1", self.server.home.port)) as core:
            headers = "".join(f"{name}: {value}\r\n" for name, value in self.headers.items())
            core.sendall(f"GET /api/websocket HTTP/1.1\r\n{headers}\r\n".encode())
            other = {core: self.connection, self.connection: core}
            while data := (ready := select.select(other, [], [])[0][0]).recv(65536):
                other[ready].sendall(data)

    def _ingress(self):
        app = http.client.HTTPConnection("127.0.0.1", self.server.app_port, source_address=(PEER, 0))
        try:
            app.request("GET", self.path.removeprefix(PREFIX), headers={"X-Ingress-Path": PREFIX})
            answer = app.getresponse()
            self._send(answer.status, answer.read(), answer.getheaders())
        except OSError:
            self._send(502)
        finally:
            app.close()

    def _send(self, status, body=b"", headers=()):
        self.send_response_only(status)
        for header in headers:
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass
