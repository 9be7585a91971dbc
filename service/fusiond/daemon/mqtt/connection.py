"""Connecting to a broker, and saying plainly why that failed."""

import secrets
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fusiond.config.schema import Broker
from fusiond.daemon.mqtt.client import Client, RefusedError, Session
from fusiond.daemon.mqtt.endpoint import Endpoint, endpoint
from fusiond.daemon.mqtt.inbox import Inbox
from fusiond.daemon.mqtt.spelling import Spelling
from fusiond.errors import InputError, RunError

__all__ = ["Client", "RebuffedError", "check", "connect", "open_client"]


class RebuffedError(RunError):
    """The broker is at work, but refused this connection or hung up on it. It may accept a plainer one."""


@asynccontextmanager
async def connect(broker: Broker, name: str = "fusiond") -> AsyncIterator[Client]:
    """A connection to the first of the broker's URLs that accepts one.

    The session is clean and has its own client id, so a tool never takes over a running daemon's.
    """
    session = Session(f"{name}-{secrets.token_hex(6)}")
    failures = []
    for url in broker.urls:
        try:
            client = await open_client(broker, url, session, Inbox())
            break
        except RunError as error:
            failures.append(str(error))
    else:
        raise RunError("; ".join(failures))
    try:
        yield client
    finally:
        try:
            await client.flush()
        finally:
            await client.close()


async def open_client(
    broker: Broker, url: str, session: Session, inbox: Inbox, spelling: Spelling | None = None
) -> Client:
    """An open connection that delivers into `inbox`. The caller closes it."""
    client = _library(broker)(broker, endpoint(broker, url), session, inbox, spelling or Spelling())
    try:
        await client.open()
    except BaseException as error:
        await client.close()
        if isinstance(error, OSError | RefusedError | UnicodeError):
            reason = _explain(error, client.endpoint)
            failure = RebuffedError if _is_rebuff(error) else RunError
            raise failure(f"cannot connect to the broker at {client.endpoint}: {reason}") from None
        raise
    return client


def check(broker: Broker, parent: str = "") -> None:
    """Raise InputError for what no retry can mend: a missing file, a client that is not installed.

    `parent` leads to this `broker` key, if it is not at the top of the configuration.
    """
    try:
        _library(broker)
        for url in broker.urls:
            endpoint(broker, url)
    except InputError as error:
        raise InputError(f"{parent}{error}") from None


def _library(broker: Broker) -> type[Client]:
    if broker.client == "aiomqtt":
        from fusiond.daemon.mqtt.client_aiomqtt import AiomqttClient

        return AiomqttClient
    try:
        from fusiond.daemon.mqtt.client_gmqtt import GmqttClient
    except ImportError:
        raise InputError("broker.client: gmqtt is not installed. Install fusiond's `fast` extra") from None
    return GmqttClient


def _is_rebuff(error: BaseException) -> bool:
    if isinstance(error, RefusedError):
        return not any(word in str(error).lower() for word in ("unavailable", "busy", "password"))
    return isinstance(error, ConnectionResetError | BrokenPipeError)


def _explain(error: BaseException, where: Endpoint) -> str:
    if isinstance(error, RefusedError):
        text = str(error).lower()
        if "password" in text or "authori" in text:
            return f"it refused the user name or password ({text}). Check broker.username and the password"
        if "protocol" in text:
            return f"it refused the connection ({text}). Try the other broker.protocol"
        return f"it refused the connection ({text})"
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message.rstrip('.')}). broker.ca_file must hold "
            "the authority that signed it, and the URL must use a host name that it lists"
        )
    if isinstance(error, ssl.SSLError):
        return f"the TLS handshake failed ({error.reason}). Check that this port speaks TLS"
    if isinstance(error, socket.gaierror | UnicodeError):
        return "the host name is not known"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused. Check that a broker is running there"
    if isinstance(error, TimeoutError | ConnectionError):
        need = "a client certificate (broker.cert_file)" if where.tls else "TLS or another scheme"
        return f"it did not answer, or closed the connection. Check the port, and whether it needs {need}"
    return str(getattr(error, "strerror", None) or error)
