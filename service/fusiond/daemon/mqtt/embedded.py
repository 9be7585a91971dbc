"""The broker that runs inside fusiond when the configuration names none."""

import errno
import hmac
import ipaddress
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from amqtt.errors import BrokerError
from amqtt.plugins.base import BaseAuthPlugin

from fusiond.config.schema import Embedded, address
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt.embedded_limits import BoundedBroker
from fusiond.daemon.mqtt.endpoint import read_password
from fusiond.errors import ConfigError, RunError


class OneAccount(BaseAuthPlugin):  # type: ignore[misc, unused-ignore]
    """Admits the configured user, or everyone where there is none."""

    @dataclass
    class Config:
        username: str | None = None
        password: str = field(default="", repr=False)

    async def authenticate(self, *, session: Any) -> bool:
        account: Any = self.config
        if account.username is None:
            return True
        known = hmac.compare_digest((session.password or "").encode(), account.password.encode())
        if known and session.username == account.username:
            return True
        text = "the embedded broker refused a client at %s: wrong user name or password"
        log.warning(text, session.remote_address, extra=about("broker"))
        return False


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
    for chatty in ("amqtt", "transitions"):  # they log each client's hang-up, and can quote its password
        logging.getLogger(chatty).setLevel(logging.CRITICAL + 1)
    account = {"username": settings.username, "password": read_password(settings, "embedded") or ""}
    broker = BoundedBroker(
        {
            "listeners": {"default": {"type": "tcp", "bind": settings.listen}},
            "plugins": {f"{__name__}.{OneAccount.__name__}": account},
            "session_expiry_interval": 3600,
        }
    )
    try:
        await broker.start()
    except BrokerError as error:
        raise RunError(_explain(settings.listen, error.__cause__)) from None
    log.info("the embedded broker listens at mqtt://%s", settings.listen, extra=about("broker"))
    try:
        yield
    finally:
        await broker.shutdown()


def _is_loopback(host: str) -> bool:
    try:
        found = socket.getaddrinfo(host, None)
    except (OSError, UnicodeError):
        return False
    return all(ipaddress.ip_address(entry[4][0]).is_loopback for entry in found)


def _explain(listen: str, cause: BaseException | None) -> str:
    start = f"the embedded broker cannot listen on {listen}"
    if isinstance(cause, OSError) and cause.errno == errno.EADDRINUSE:
        return (
            f"{start}: the port is in use. If a broker runs there, add `broker: mqtt://{listen}` to the "
            "configuration; otherwise choose another port with `embedded: {listen: HOST:PORT}`"
        )
    return f"{start}: {getattr(cause, 'strerror', None) or cause}. Change embedded.listen"
