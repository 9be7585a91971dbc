"""One broker address, with all that a client needs to connect to it."""

import ssl
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from fusiond.config.schema import Broker, Config, Credentials, address
from fusiond.errors import InputError


@dataclass(frozen=True)
class Endpoint:
    scheme: str
    host: str
    port: int
    path: str
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None

    @property
    def websocket(self) -> bool:
        return self.scheme in ("ws", "wss")

    def __str__(self) -> str:
        """The URL without credentials. The path goes too: some services put a token there."""
        return f"{self.scheme}://{join_address(self.host, self.port)}"


def broker_of(config: Config) -> Broker:
    """With none configured, the embedded one."""
    if config.broker is not None:
        return config.broker
    host, port = address(config.embedded.listen)
    credentials = {key: getattr(config.embedded, key) for key in ("username", "password", "password_file")}
    return Broker.model_validate({"url": f"mqtt://{join_address(reachable(host), port)}", **credentials})


def endpoint(broker: Broker, url: str) -> Endpoint:
    """Files are read at each call, so that a rotated password or certificate is picked up."""
    parts = urlsplit(url)
    assert parts.hostname and parts.port  # the schema completes each URL
    if broker.client == "gmqtt" and parts.scheme in ("ws", "wss"):
        raise InputError("broker.client: gmqtt cannot use WebSockets. Use aiomqtt, or an mqtt:// URL")
    return Endpoint(
        scheme=parts.scheme,
        host=parts.hostname,
        port=parts.port,
        path=(parts.path or "/mqtt") + (f"?{parts.query}" if parts.query else ""),
        username=broker.username,
        password=read_password(broker, "broker"),
        tls=_tls(broker) if parts.scheme in ("mqtts", "wss") else None,
    )


def read_password(credentials: Credentials, section: str) -> str | None:
    password, file = credentials.password, credentials.password_file
    if file is None:
        return None if password is None else password.get_secret_value()
    try:
        return file.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise InputError(f"{section}.password_file: cannot read {file}: {_cause(error)}") from None
    except UnicodeDecodeError:
        raise InputError(f"{section}.password_file: {file} is not UTF-8 text") from None


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def reachable(host: str) -> str:
    """The address at which this machine reaches a server of its own that listens on `host`."""
    return {"0.0.0.0": "127.0.0.1", "": "127.0.0.1", "::": "::1"}.get(host, host)


def _tls(broker: Broker) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=broker.ca_file)
    except OSError as error:
        raise InputError(f"broker.ca_file: cannot load {broker.ca_file}: {_cause(error)}") from None
    if broker.ca_file is not None:
        # Python 3.13 demands RFC 5280's profile, which a home-made authority seldom has: Mosquitto's own
        # recipe leaves out the key usage. Signatures, dates and the host name are verified all the same.
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if broker.cert_file is not None:
        try:
            # Without a password, OpenSSL would stop at a prompt for an encrypted key.
            context.load_cert_chain(broker.cert_file, broker.key_file, password="")
        except OSError as error:
            files = " and ".join(str(file) for file in (broker.cert_file, broker.key_file) if file)
            raise InputError(f"broker.cert_file: cannot load {files}: {_cause(error)}") from None
    return context


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return "expected unencrypted PEM, with a key that belongs to the certificate"
    if isinstance(error, PermissionError):
        return (
            f"{error.strerror}. Let the user that runs fusiond read it. Under systemd, pass it with "
            "LoadCredential= and name it as ${CREDENTIALS_DIRECTORY}/NAME"
        )
    return str(error.strerror)
