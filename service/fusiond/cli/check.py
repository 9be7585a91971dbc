"""`fusiond check`: what a configuration would do, and optionally what its sensors yield."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from fusiond.errors import RunError

if TYPE_CHECKING:
    from fusiond.config.group import Group, Source
    from fusiond.config.schema import Config
    from fusiond.engine.role import Role


def command(
    config: Annotated[Path, Argument(help="The configuration.")],
    listen: Annotated[bool, Option("--listen", help="Also listen, and say what each sensor yields.")] = False,
    seconds: Annotated[float, Option(min=0, help="How long to listen; Ctrl-C ends it early.")] = 15,
) -> None:
    """Validate a configuration; say what is subscribed to and learned."""
    from fusiond.config.load import load_config, located
    from fusiond.config.templates import fixed, sampled, templates
    from fusiond.daemon.mqtt import connection
    from fusiond.engine.centre import Centre
    from fusiond.hass import needs

    settings = load_config(config)
    with located(config):
        Centre(shown := fixed(sampled(settings).groups))
        if settings.broker is not None:
            connection.check(settings.broker)
        elif settings.embedded.model_fields_set:
            from fusiond.daemon.mqtt import embedded

            embedded.check(settings.embedded)
        if settings.home_broker is not None:
            connection.check(settings.home_broker, "home_assistant.")
        needs.check(settings)
    broker = (
        ", ".join(settings.broker.urls) if settings.broker else f"embedded, on {settings.embedded.listen}"
    )
    print(f"broker: {broker}")
    _describe_brokers(settings)
    for name, template in templates(settings.groups).items():
        print(f"template {name}: it makes groups such as {template.sample()[0]}")
    for name, group in shown.items():
        _describe(name, group)
        for caution in needs.cautions(group):
            print(f"  warning: {caution}")
    print(f"{config} is valid", flush=True)
    if listen:
        with located(config):
            _listen(settings, Centre(fixed(settings.groups)), seconds)


def _describe_brokers(settings: "Config") -> None:
    from fusiond.config.topics import estimate_topic
    from fusiond.daemon.mqtt.spelling import is_doubtful

    topics = [estimate_topic(name, group) for name, group in settings.groups.items()]
    if settings.broker is not None and (topic := next(filter(is_doubtful, topics), None)):
        print(f"  on NATS, a topic such as {topic} has %20 for a space and, before NATS 2.10, %2E for a dot")
    if settings.home_assistant and settings.home_assistant.url:
        print(f"Home Assistant: {settings.home_assistant.url}")
    if settings.home_broker is not None:
        print(f"Home Assistant's broker: {', '.join(settings.home_broker.urls)}")


def _describe(name: str, group: "Group") -> None:
    from fusiond.config.inputs import covariates_of, streams
    from fusiond.config.states import value_names
    from fusiond.config.topics import estimate_topic, input_topic, sensor_topic
    from fusiond.config.units import conversions, wanted_of
    from fusiond.engine.design import cautions
    from fusiond.model.group import GroupModel
    from fusiond.model.lowering import cubature_reason

    blueprint = GroupModel(group)
    states = f"{blueprint.states} state{'' if blueprint.states == 1 else 's'}"
    method = (
        f"{states}, {blueprint.fusion} fusion" if group.formula is None else f"the formula {group.formula}"
    )
    print(f"group {name}: every {group.period:g} s, {method}")
    if blueprint.equations is not None:
        print(f"  uses the cubature filter, for {cubature_reason(blueprint.group)}")
    elif isinstance(group.model.states, dict):
        print("  its equations are linear, and use the exact filters")
    if follows := _follows(blueprint.group):
        print(f"  follows {follows}")
    converted = conversions(group)
    for key, sensor in group.sensors.items():
        if not sensor.enabled:
            print(f"  sensor {key} is not enabled")
            continue
        print(f"  sensor {key} {_place(sensor, sensor_topic(name, key, sensor))}")
        if sensor.availability is not None:
            print(f"    and to {sensor.availability} for its availability")
        for what, place in (
            ("the distance from", sensor.distance_from),
            ("the signal strength at", sensor.signal_at),
            ("the bearing from", sensor.bearing_from),
        ):
            if place:
                print(f"    it reads {what} [{', '.join(f'{number:.10g}' for number in place)}]")
        if sensor.reads:
            print(f"    it reads {', '.join(sensor.reads)}")
        if sensor.covariance:
            print(f"    it is a track, with its covariance in {sensor.covariance}")
        if sensor.reference == "spot":
            print("    it is a reference that visits, and each of its readings corrects the offset")
        if sensor.calibration is not None:
            print(f"    it has a calibration, with an error of {sensor.calibration.error:.3g}")
        if covariates := covariates_of(group, key, name):
            print(f"    it is corrected by {', '.join(covariates)}")
        if key in converted:
            print(f"    its {sensor.unit} are converted to {wanted_of(group, sensor)}")
    for stream in streams(blueprint.group, name):
        if stream.kind in ("control", "other"):
            title = "the input" if stream.name == "input" else f"input {stream.name}"
            print(f"  {title} {_place(stream.source, input_topic(name, stream.source))}")
    learned = ", ".join(".".join(map(str, key)) for key in blueprint.learned)
    print(f"  learns {learned or 'nothing'}")
    print(f"  publishes {estimate_topic(name, group)}")
    if names := value_names(group):
        print(f"    with the values {', '.join(names)}")
    for caution in cautions(group):
        print(f"  warning: {caution}")


def _follows(resolved: "Group") -> str | None:
    from fusiond.config.states import coordinate_names

    model, names = resolved.model, coordinate_names(resolved)
    if model.preset == "location":
        return "a latitude and a longitude in degrees, with errors in metres"
    height = "" if model.height is None else f", at a height of {model.height:g} m"
    return f"a position in metres ({', '.join(names)}){height}" if names else None


def _place(source: "Source", topic: str) -> str:
    return (f"reads the entity {source.entity}" if source.entity else f"subscribes to {topic}") + _paths(
        source
    )


def _paths(source: "Source") -> str:
    keys = source.model_dump(include={"value", "time", "readings"}, exclude_none=True)
    parts = [f"{key} {value if isinstance(value, str) else ' '.join(value)}" for key, value in keys.items()]
    parts += [f"where {path} is {' or '.join(texts)}" for path, texts in (source.match or {}).items()]
    return f" ({', '.join(parts)})" if parts else ""


def _listen(settings: "Config", engine: "Role", seconds: float) -> None:
    from fusiond.onboarding.diagnosis import Diagnosis
    from fusiond.onboarding.listen import listen

    diagnosis = Diagnosis(settings, engine)
    broker = settings.broker or settings.embedded
    listen(
        broker,
        diagnosis.subscriptions,
        seconds,
        diagnosis.hear,
        overhear=diagnosis.overhear,
        home=settings.home_assistant,
        entities=diagnosis.entities,
    )
    verdicts = diagnosis.verdicts()
    for name, yields, text in verdicts:
        print(f"{'ok     ' if yields else 'nothing'}  {name}: {text}", flush=True)
    for warning in diagnosis.warnings():
        print(f"warning  {warning}", flush=True)
    if quiet := sum(not yields for _, yields, _ in verdicts):
        raise RunError(f"no reading from {quiet} of {len(verdicts)} sensors")
