"""The default topics."""

from fusiond.config.group import Group, Sensor, Source

_ESCAPES = str.maketrans({"%": "%25", "+": "%2B", "#": "%23", "/": "%2F"})


def escape(name: str) -> str:
    """A name as one level of a topic."""
    return name.translate(_ESCAPES)


def sensor_topic(group_name: str, sensor_name: str, sensor: Sensor) -> str:
    return sensor.topic or f"fusiond/{escape(group_name)}/sensor/{escape(sensor_name)}"


def input_topic(group_name: str, input: Source) -> str:
    return input.topic or f"fusiond/{escape(group_name)}/input"


def estimate_topic(group_name: str, group: Group) -> str:
    return group.output.topic or f"fusiond/{escape(group_name)}/estimate"


def local_topic(group_name: str, sensor_name: str) -> str:
    return f"fusiond/{escape(group_name)}/local/{escape(sensor_name)}"


def total_topic(group_name: str) -> str:
    return f"fusiond/{escape(group_name)}/total"


def parameters_topic(group_name: str) -> str:
    return f"fusiond/{escape(group_name)}/parameters"


def revised_topic(group_name: str) -> str:
    return f"fusiond/{escape(group_name)}/revised"


def summary_topic(group_name: str, duration: str) -> str:
    return f"fusiond/{escape(group_name)}/summary/{duration}"


def alarm_topic(group_name: str, alarm_name: str) -> str:
    return f"fusiond/{escape(group_name)}/alarm/{escape(alarm_name)}"


def members_topic(group_name: str) -> str:
    return f"fusiond/{escape(group_name)}/members"


def is_output(topic: str, group_name: str, group: Group) -> bool:
    """Whether the group's own estimates, or something made of them, are published there."""
    made = revised_topic(group_name), summary_topic(group_name, ""), alarm_topic(group_name, "")
    return topic == estimate_topic(group_name, group) or topic == made[0] or topic.startswith(made[1:])
