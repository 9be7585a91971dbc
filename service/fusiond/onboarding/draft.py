"""What `init` writes: the list of fields found, and a commented configuration."""

import json
import re
from typing import Any

from fusiond.formats import paths
from fusiond.formats.readings import printable
from fusiond.onboarding.fields import Field
from fusiond.onboarding.proposal import Proposal

_MAX_LISTED, _MAX_SPARE = 200, 50


def listing(fields: list[Field]) -> str:
    rows = [("topic", "field", "last value", "every")]
    for field in fields[:_MAX_LISTED]:
        sender = "".join(f" {key}={value}" for key, value in field.match.items())
        pace = f"{field.interval:.3g} s" if field.interval else "seen once" if field.arrivals else "retained"
        path = paths.spell(field.steps) if field.steps else "(the payload)"
        rows.append(
            (printable(field.topic + sender)[:80], printable(path)[:60], f"{field.values[-1]:.8g}", pace)
        )
    widths = [max(len(row[column]) for row in rows) for column in range(4)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(lines + ([f"and {len(fields) - _MAX_LISTED:,} more"] if fields[_MAX_LISTED:] else []))


def active(proposals: list[Proposal]) -> list[Proposal]:
    """A lone sensor has nothing to be fused with, so it is proposed only where there is nothing better."""
    return [proposal for proposal in proposals if len(proposal.sensors) > 1] or proposals[:_MAX_SPARE]


def configuration(broker: dict[str, str] | None, proposals: list[Proposal]) -> str:
    """The values of `broker` are written as they are, so that one may be a ${VARIABLE}."""
    lines = [
        "# Written by `fusiond init`. Sensors were grouped by field name and value: keep together only those",
        "# that measure the same thing in the same place. Noise and offsets are learned.",
        "# `fusiond check --listen FILE` tests this file against live traffic.",
    ]
    if broker is None:
        lines.append("# With no `broker`, fusiond runs its own on 127.0.0.1:1883.")
    elif len(broker) == 1:
        lines.append(f"broker: {broker['url']}")
    else:
        lines += ["broker:", *(f"  {key}: {value}" for key, value in broker.items())]
    lines += ["# home_assistant: true  # announce the estimates to Home Assistant", "groups:"]
    chosen = active(proposals)
    for proposal in chosen:
        lines += _group(proposal)
    if spare := proposals[len(chosen) :][:_MAX_SPARE]:
        lines += ["", "# These were heard from one sensor only. Remove the first # of each line to use one."]
        lines += [f"#{line}" for proposal in spare for line in _group(proposal)]
    return "\n".join(lines) + "\n"


def _group(proposal: Proposal) -> list[str]:
    period = proposal.period
    measured = any(sensor.field.interval for sensor in proposal.sensors)
    lines = [
        f"  {flow(proposal.name)}:  # published on fusiond/{proposal.name}/estimate",
        f"    period: {f'{period * 1000:g}ms' if period < 1 else f'{period:g}s'}  # "
        + ("near the sensors' own interval" if measured else "a guess: no sensor was heard twice"),
        *([f"    model: {flow(proposal.model)}"] if proposal.model else []),
        "    sensors:",
    ]
    for sensor in proposal.sensors:
        remark = f"; {sensor.remark}" if sensor.remark else ""
        lines.append(
            f"      {flow(sensor.name)}: {flow(sensor.keys)}  # {sensor.field.values[-1]:.8g}{remark}"
        )
    return lines


def flow(value: Any) -> str:
    """YAML on one line. A topic that holds `${NAME}` stays text, and never reads the environment."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{flow(key)}: {flow(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(flow, value)) + "]"
    if not isinstance(value, str):
        return str(value)
    if re.fullmatch(r"[A-Za-z_][\w./@-]*", value) and not re.fullmatch(
        "(?i)null|true|false|yes|no|on|off", value
    ):
        return value
    return json.dumps(value, ensure_ascii=False).replace("$", "\\u0024")
