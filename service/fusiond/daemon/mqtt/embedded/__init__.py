"""The broker that runs inside fusiond when the configuration names none: MQTT 3.1 to 5, in memory."""

import asyncio
import errno
import hmac
import ipaddress
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fusiond.config.schema import Embedded, address
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.embedded.connection import Connection
from fusiond.daemon.mqtt.embedded.server import Server
from fusiond.daemon.mqtt.endpoint import read_password
from fusiond.errors import ConfigError, RunError


def check(settings: Embedded) -> None:
    password = read_password(settings, "embedded")
    if settings.username is not None and not password:
        raise ConfigError(("embedded", "username"), "needs a `password` or `password_file` that is not empty")
    if not (password or settings.allow_anonymous or _is_loopback(address(settings.listen)[0])):
        raise ConfigError(
            ("embedded", "listen"),
            "is beyond loopback, so it needs `username` and `password`, or `allow_anonymous: true`",
        )


@asynccontextmanager
async def serve(settings: Embedded) -> AsyncIterator[None]:
    check(settings)
    secret = (read_password(settings, "embedded") or "").encode()

    def admits(username: str | None, password: bytes) -> bool:
        known = hmac.compare_digest(password, secret) and username == settings.username
        return known or settings.username is None

    server, loop = Server(admits), asyncio.get_running_loop()
    try:
        listener = await loop.create_server(lambda: Connection(server), *address(settings.listen))
    except (OSError, UnicodeError) as error:
        raise RunError(_explain(settings.listen, error)) from None
    log.info("the embedded broker listens at mqtt://%s", settings.listen, extra=about("broker"))
    sweeper = asyncio.create_task(server.sweep())
    try:
        yield
    finally:
        listener.close()
        sweeper.cancel()
        await asyncio.wait([sweeper])


def _is_loopback(host: str) -> bool:
    try:
        found = socket.getaddrinfo(host, None)
    except (OSError, UnicodeError):
        return False
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)


def _explain(listen: str, cause: Exception) -> str:
    start = f"the embedded broker cannot listen on {listen}"
    if isinstance(cause, OSError) and cause.errno == errno.EADDRINUSE:
        return (
            f"{start}: the port is in use. If a broker runs there, add `broker: mqtt://{listen}` to the "
            "configuration; otherwise choose another port with `embedded: {listen: HOST:PORT}`"
        )
    return f"{start}: {getattr(cause, 'strerror', None) or cause}. Change embedded.listen"
