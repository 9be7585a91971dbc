"""The schema of a whole configuration file."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import unquote, urlsplit

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ModelWrapValidatorHandler,
    SecretStr,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from fusiond.config.entities import Url
from fusiond.config.group import Group
from fusiond.config.mistakes import explain
from fusiond.config.values import Duration, Name, Section, TopicName, Whole, Zone, whole

VERSION = 1
_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_SCHEME_ALIASES = {"tcp": "mqtt", "ssl": "mqtts", "tls": "mqtts"}


def address(text: str) -> tuple[str, int]:
    """The host and the port of `host:port`. A port alone is on loopback."""
    host, _, port = text.strip().rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65535) or "/" in host:
        raise ValueError("must be host:port, such as 127.0.0.1:9464, with a port up to 65535")
    return host.strip("[]") or "127.0.0.1", int(port)


def _host_and_port(value: Any) -> str:
    host, port = address(str(value))
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("is not a usable path")
    try:
        return Path((info.context or {}).get("folder", "")) / path.expanduser()
    except RuntimeError:
        raise ValueError("starts with the home folder of an unknown user") from None


def _split_url(text: Any) -> tuple[str, str | None, str | None]:
    """The URL without credentials, which is safe to log, then the user name and the password."""
    # The URL may hold a password, so no message quotes any part of it.
    mistake = ValueError(
        "needs a URL such as mqtt://host:1883 (mqtt, mqtts, ws or wss); percent-encode a password in it"
    )
    if not isinstance(text, str):
        raise mistake
    try:
        parts = urlsplit(text.strip() if "://" in text else f"mqtt://{text.strip()}")
        port, host = parts.port, parts.hostname or ""
        host.encode("idna")
    except ValueError:
        raise mistake from None
    scheme = _SCHEME_ALIASES.get(parts.scheme, parts.scheme)
    rest = parts.path + (f"?{parts.query}" if parts.query else "")
    if scheme not in _PORTS or not host or " " in host or port == 0 or parts.fragment or "@" in rest:
        raise mistake
    host = f"[{host}]" if ":" in host else host
    return (
        f"{scheme}://{host}:{port or _PORTS[scheme]}{rest}",
        unquote(parts.username) if parts.username else None,
        unquote(parts.password) if parts.password else None,
    )


Address = Annotated[str, BeforeValidator(_host_and_port, json_schema_input_type=str | int)]
File = Annotated[Path, AfterValidator(_beside_the_file)]


class Credentials(Section):
    username: str | None = Field(default=None, description="The user name.")
    password: SecretStr | None = Field(
        default=None, description="The password; ${NAME} reads the environment."
    )
    password_file: File | None = Field(default=None, description="A file that holds the password.")

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.password is not None and self.password_file is not None:
            raise ValueError("has both `password` and `password_file`; keep one")
        if self.username is None and (self.password is not None or self.password_file is not None):
            raise ValueError("has a password but no `username`")
        return self


class Broker(Credentials):
    """The MQTT broker to connect to."""

    urls: list[str] = Field(alias="url", min_length=1, description="A URL, or a list to fail over among.")
    ca_file: File | None = Field(default=None, description="Certificates to trust. Default: the system's.")
    cert_file: File | None = Field(default=None, description="A client certificate.")
    key_file: File | None = Field(default=None, description="The client certificate's key.")
    qos: Annotated[Literal[0, 1], BeforeValidator(whole)] = Field(
        default=0, description="QoS of subscriptions."
    )
    persistent: bool = Field(
        default=False, description="Ask the broker to keep the session while fusiond is away."
    )
    client_id: Name | None = Field(default=None, description="The MQTT client identifier.")
    keepalive: Duration = Field(default=15.0, description="Time between signs of life.")
    protocol: Annotated[
        Literal["3.1.1", "5"], BeforeValidator(str, json_schema_input_type=Literal["3.1.1", "5", 5])
    ] = Field(default="3.1.1", description="The MQTT version.")
    client: Literal["aiomqtt", "gmqtt"] = Field(default="aiomqtt", description="The client library.")
    confirm: bool = Field(
        default=True, description="Check that what is published comes back from the broker."
    )

    @model_validator(mode="before")
    @classmethod
    def _from_any_form(cls, value: Any) -> Any:
        keys = dict(value) if isinstance(value, dict) else {"url": value}
        if "urls" in keys and "url" not in keys:
            keys["url"] = keys.pop("urls")
        if "url" not in keys:
            return keys
        split = [_split_url(url) for url in (keys["url"] if isinstance(keys["url"], list) else [keys["url"]])]
        keys["url"] = [url for url, _, _ in split]
        for index, key in ((1, "username"), (2, "password")):
            stated = {parts[index] for parts in split} - {None}
            if len(stated) > 1 or (stated and keys.get(key) is not None):
                raise ValueError(f"has more than one {key}; state it once, for all its URLs")
            if stated:
                keys[key] = stated.pop()
        return keys

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        if self.key_file is not None and self.cert_file is None:
            raise ValueError("has a `key_file` but no `cert_file`")
        if (self.ca_file or self.cert_file) and any(url.startswith(("mqtt:", "ws:")) for url in self.urls):
            raise ValueError("has TLS files but a URL without TLS; write mqtts:// or wss://")
        if not 1 <= self.keepalive <= 65535:
            raise ValueError("needs a `keepalive` from 1 to 65535 seconds")
        return self


class Embedded(Credentials):
    """The broker that fusiond starts when `broker` is left out."""

    listen: Address = Field(default="127.0.0.1:1883", description="host:port.")
    allow_anonymous: bool = Field(default=False, description="Listen beyond loopback without credentials.")


class HomeAssistant(Section):
    """Home Assistant's MQTT discovery, and its API for the sources that are entities."""

    url: Url | None = Field(default=None, description="Its address, such as http://homeassistant.local:8123.")
    token: SecretStr | None = Field(
        default=None, description="A long-lived access token; ${NAME} reads the environment."
    )
    token_file: File | None = Field(default=None, description="A file that holds the token.")
    prefix: TopicName = Field(default="homeassistant", description="The discovery prefix.")
    broker: Broker | None = Field(
        default=None, description="Home Assistant's broker, if it is not the one that has the readings."
    )

    @field_validator("broker")
    @classmethod
    def _only_publishes(cls, broker: Broker | None) -> Broker | None:
        for key in ("qos", "persistent", "client_id", "confirm"):
            if broker is not None and key in broker.model_fields_set:
                raise ValueError(f"has `{key}`, which applies only to the broker that has the readings")
        return broker

    @model_validator(mode="after")
    def _has_one_token(self) -> Self:
        if self.token is not None and self.token_file is not None:
            raise ValueError("has both `token` and `token_file`; keep one")
        if self.url is None and (self.token is not None or self.token_file is not None):
            raise ValueError("has a token but no `url`")
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _quotes_no_password(cls, value: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        """A mistake under `broker` is explained as one at the top level is, without its value."""
        try:
            return handler(value)
        except ValidationError as error:
            if isinstance(value, dict) and "broker" in value:
                raise explain(error, cls) from None
            raise


def _switch(value: Any) -> bool | None:
    """True or False for the YAML spellings of each, else None."""
    word = str(value).lower()
    return True if word in ("true", "yes", "on") else False if word in ("false", "no", "off") else None


def _section_or_switch(value: Any) -> Any:
    return {True: {}, False: None, None: value}[_switch(value)]


def _version(value: Any) -> int:
    version = whole(value)
    if version != VERSION:
        raise ValueError(f"is {version}, but this fusiond reads version {VERSION}; upgrade fusiond")
    return version


class Config(Section):
    """A fusiond configuration."""

    version: Annotated[Whole, BeforeValidator(_version)] = Field(
        default=VERSION, description="Of this format."
    )
    broker: Broker | None = Field(
        default=None, description="A URL, a list of URLs or a map. Default: embedded."
    )
    embedded: Embedded = Field(
        default=Embedded(), description="The broker started when `broker` is left out."
    )
    http: Annotated[
        Address | None,
        BeforeValidator(
            lambda value: None if _switch(value) is False else value,
            json_schema_input_type=str | int | Literal[False] | None,
        ),
    ] = Field(
        default="127.0.0.1:9464", description="host:port of metrics, health and the live page, or false."
    )
    state: Literal["disk", "broker"] = Field(
        default="disk", description="Keep checkpoints in `state_dir`, or as retained messages."
    )
    state_dir: File | None = Field(
        default=None, description="Where checkpoints live. Default: the platform's."
    )
    checkpoint_interval: Duration = Field(default=60.0, description="Time between checkpoints.")
    home_assistant: Annotated[
        HomeAssistant | None,
        BeforeValidator(_section_or_switch, json_schema_input_type=bool | HomeAssistant | None),
    ] = Field(default=None, description="Announce estimates to Home Assistant.")
    timezone: Zone | None = Field(
        default=None, description="The zone of stamps that name none. Default: the host's."
    )
    log_format: Literal["text", "json"] = Field(default="text", description="The format of log lines.")
    max_groups: Annotated[Whole, Field(ge=1, le=10**7)] = Field(
        default=10_000, description="The most groups that templates may make."
    )
    groups: dict[Name, Group] = Field(min_length=1, description="The estimated states, by name.")

    @property
    def home_broker(self) -> Broker | None:
        return self.home_assistant.broker if self.home_assistant else None

    @field_validator("state")
    @classmethod
    def _outlasts_the_process(cls, state: str, info: ValidationInfo) -> str:
        if state == "broker" and info.data.get("broker", "invalid") is None:
            raise ValueError("is `broker`, but the embedded broker forgets all when it stops; set `broker`")
        return state


def json_schema() -> dict[str, Any]:
    """The JSON Schema that editors complete and check a configuration with."""
    schema = Config.model_json_schema()
    urls = [{"type": "string"}, {"type": "array", "items": {"type": "string"}, "minItems": 1}]
    url = schema["$defs"]["Broker"]["properties"]["url"]
    schema["$defs"]["Broker"]["properties"]["url"] = {"anyOf": urls, "description": url["description"]}
    for section in (schema, schema["$defs"]["HomeAssistant"]):
        section["properties"]["broker"]["anyOf"] += urls
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **schema,
        "title": "fusiond configuration",
        "patternProperties": {"^x-": {"description": "Ignored: a place for YAML anchors."}},
    }
