"""`fusiond init`: a configuration from what the broker carries."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from fusiond.errors import InputError, RunError

if TYPE_CHECKING:
    from fusiond.config.schema import Broker, HomeAssistant

_PASSWORD = "FUSIOND_PASSWORD"
_TOKEN = "HOME_ASSISTANT_TOKEN"


def command(
    broker: Annotated[
        str | None, Option(help="Such as mqtt://host:1883. Default: this host's, or else an embedded one.")
    ] = None,
    output: Annotated[Path, Option("--output", "-o", help="- is standard output.")] = Path("fusiond.yaml"),
    seconds: Annotated[float, Option(min=0, help="How long to listen; Ctrl-C ends it early.")] = 20,
    topic: Annotated[list[str] | None, Option(help="Listen only here; repeatable. Default: #.")] = None,
    username: Annotated[str | None, Option(help=f"The password is read from {_PASSWORD}.")] = None,
    password_file: Annotated[Path | None, Option(help="Read the password from this file.")] = None,
    ca_file: Annotated[Path | None, Option(help="Certificates to trust.")] = None,
    home_assistant: Annotated[
        str | None,
        Option(metavar="URL", help=f"Take Home Assistant's entities too. The token is read from {_TOKEN}."),
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Listen to a broker, and write a configuration for its sensors."""
    from fusiond.config.schema import Embedded
    from fusiond.config.values import topic_filter
    from fusiond.daemon.loop import run_loop
    from fusiond.formats.files import replacing
    from fusiond.hass import registry
    from fusiond.onboarding import draft, entities
    from fusiond.onboarding.fields import Survey
    from fusiond.onboarding.listen import listen, say
    from fusiond.onboarding.proposal import propose

    if output.is_file() and output.stat().st_size and not force:
        raise InputError(f"{output}: already exists; give --force to replace it, or another name with -o")
    try:
        filters = [topic_filter(name) for name in topic or ["#"]]
    except ValueError as error:
        raise InputError(f"--topic {error}") from None
    settings = _settings(broker, username, password_file, ca_file)
    home, survey = None if home_assistant is None else _home(home_assistant), Survey()
    known = run_loop(registry.entities(home)) if home else []
    with replacing(output) as file:
        say(f"looking for sensors for {seconds:g} s; Ctrl-C ends it early")
        listen(settings or Embedded(), filters, seconds, survey.hear)
        fields = entities.combined(survey.fields(), known) if home else survey.fields()
        show = say if str(output) == "-" else print
        if fields:
            show(draft.listing(fields))
        if not (proposals := propose(fields)):
            raise RunError(
                f"heard {survey.messages} messages and no sensor among them, so nothing was written; "
                "many devices report only every few minutes: try --seconds 600"
            )
        file.write(
            draft.configuration(
                _written(settings) if settings else None, proposals, home.url if home else None
            ).encode()
        )
    show("")
    for proposal in draft.active(proposals):
        sensors = ", ".join(sensor.name for sensor in proposal.entered)
        show(f"group {proposal.name}: {proposal.remark if proposal.fleet else sensors}")
    for line in draft.tally(fields, proposals):
        show(line)
    if home:
        show(entities.tally(known))
        if settings is None:
            show("Home Assistant shows the estimates only if `broker` is that of its MQTT integration")
    if survey.is_full:
        show("there was more traffic than `init` keeps, so some topics were passed over; --topic narrows it")
    if str(output) != "-":
        needed = [_PASSWORD] * bool(settings and settings.password) + [_TOKEN] * bool(home)
        secret = f", set {' and '.join(needed)}" if needed else ""
        show(f"Wrote {output}. Check its groups{secret}, then: fusiond run {output}")


def _home(url: str) -> "HomeAssistant":
    from fusiond.config.entities import address
    from fusiond.config.schema import HomeAssistant

    try:
        url = address(url)
    except ValueError as error:
        raise InputError(f"--home-assistant {error}") from None
    if not (token := os.environ.get(_TOKEN, "").strip()):
        raise InputError(
            f"--home-assistant needs a token in the variable {_TOKEN}. Create a long-lived access token in "
            "Home Assistant, under your profile's Security tab"
        )
    return HomeAssistant.model_validate({"url": url, "token": token})


def _settings(
    url: str | None, username: str | None, password: Path | None, ca: Path | None
) -> "Broker | None":
    from pydantic import ValidationError

    from fusiond.config.mistakes import explain
    from fusiond.config.schema import Broker

    given = {
        "username": username,
        "password_file": password and password.absolute(),
        "ca_file": ca and ca.absolute(),
    }
    keys: dict[str, object] = {key: value for key, value in given.items() if value}
    if url is None and not keys:
        return None
    try:
        broker = Broker.model_validate({"url": url or "localhost", **keys})
        if broker.username and not (broker.password or password) and os.environ.get(_PASSWORD):
            broker = Broker.model_validate(
                {"url": url or "localhost", **keys, "password": os.environ[_PASSWORD]}
            )
    except ValidationError as error:
        raise InputError(f"--broker {explain(error, Broker)}") from None
    return broker


def _written(broker: "Broker") -> dict[str, str]:
    """The broker's keys as YAML. The password stays out of the file."""
    from fusiond.onboarding.draft import flow

    keys = {"url": broker.urls[0]}
    for key in ("username", "password_file", "ca_file"):
        if getattr(broker, key):
            keys[key] = flow(str(getattr(broker, key)))
    if broker.password:
        keys["password"] = f'"${{{_PASSWORD}:-}}"'
    return keys
