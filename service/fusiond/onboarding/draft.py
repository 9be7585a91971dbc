"""What `init` writes: the list of fields found, and a commented configuration."""

import json
import re
from collections import Counter
from typing import Any

from fusiond.config.entities import TOKEN_VARIABLE
from fusiond.formats import paths
from fusiond.formats.readings import printable
from fusiond.onboarding.candidates import candidates, left_out
from fusiond.onboarding.fields import Field
from fusiond.onboarding.proposal import Proposal

_MAX_LISTED, _MAX_SPARE = 200, 50


def listing(fields: list[Field]) -> str:
    """The fields that may be measurements, and a count of the others."""
    reasons = [left_out(field) for field in fields]
    fields = [field for field, reason in zip(fields, reasons, strict=True) if reason is None]
    rows = [("topic", "field", "last value", "every")]
    for field in fields[:_MAX_LISTED]:
        sender = "".join(f" {key}={value}" for key, value in field.match.items())
        heard = "seen once" if field.live else "retained" if field.values else "announced"
        heard = "on change" if field.entity else heard
        pace = f"{field.interval:.3g} s" if field.interval else heard
        path = paths.spell(field.steps) if field.steps else "(the state)" if field.entity else "(the payload)"
        last = f"{field.values[-1]:.8g}" if field.values else "-"
        rows.append((printable(field.entity or field.topic + sender)[:80], printable(path)[:60], last, pace))
    widths = [max(len(row[column]) for row in rows) for column in range(4)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if fields[_MAX_LISTED:]:
        lines.append(f"and {len(fields) - _MAX_LISTED:,} more")
    if counts := Counter(filter(None, reasons)):
        lines.append(
            "fields left out: " + ", ".join(f"{count:,} {why}" for why, count in counts.most_common())
        )
    return "\n".join(lines)


def active(proposals: list[Proposal]) -> list[Proposal]:
    return [proposal for proposal in proposals if not proposal.doubt]


def _spare(proposals: list[Proposal]) -> list[Proposal]:
    return [proposal for proposal in proposals if proposal.doubt][:_MAX_SPARE]


def tally(fields: list[Field], proposals: list[Proposal]) -> list[str]:
    """Sentences on the sensors that were found and are not entered."""
    entered = {id(each.field) for one in active(proposals) for each in one.fleet or one.entered}
    written = {id(each.field) for one in active(proposals) + _spare(proposals) for each in one.sensors}
    known = entered | written
    absent = [
        each.field.entity or each.field.topic for each in candidates(fields) if id(each.field) not in known
    ]
    lines = (
        [f"commented out, each with the reason: {count:,} more"] if (count := len(written - entered)) else []
    )
    if absent:
        lines.append(
            f"not in the file: {len(absent):,} more, such as {printable(absent[0])[:80]}; "
            "--topic narrows the search, and a template covers many like devices"
        )
    return lines


def configuration(broker: dict[str, str] | None, proposals: list[Proposal], home: str | None = None) -> str:
    """The values of `broker` are written as they are, so that one may be a ${VARIABLE}.

    `home` is the address of Home Assistant.
    """
    lines = [
        "# Written by `fusiond init`. A group is for sensors that measure the same thing in the same place.",
        "# Noise and offsets are learned. `fusiond check --listen FILE` tests it against live traffic.",
    ]
    if broker is None:
        lines.append("# With no `broker`, fusiond runs its own on 127.0.0.1:1883.")
    elif len(broker) == 1:
        lines.append(f"broker: {broker['url']}")
    else:
        lines += ["broker:", *(f"  {key}: {value}" for key, value in broker.items())]
    if home is None:
        lines.append("# home_assistant: true  # announce the estimates to Home Assistant")
    else:
        lines += ["home_assistant:", f"  url: {flow(home)}", f'  token: "${{{TOKEN_VARIABLE}:-}}"']
    lines.append("groups:")
    for proposal in active(proposals):
        lines += _group(proposal)
    if spare := _spare(proposals):
        lines += [
            "",
            "# These are left out, each for the reason given. Remove the first # of each line to use one.",
        ]
        lines += [f"#{line}" for proposal in spare for line in _group(proposal)]
    return "\n".join(lines) + "\n"


def _group(proposal: Proposal) -> list[str]:
    period = proposal.period
    note = proposal.doubt or proposal.remark or f"published on fusiond/{proposal.name}/estimate"
    lines = [
        f"  {flow(proposal.name)}:  # {printable(note)}",
        f"    period: {f'{period * 1000:g}ms' if period < 1 else f'{period:g}s'}  # "
        + (
            "near the sensors' own interval" if proposal.interval else "a guess: no steady interval was heard"
        ),
    ]
    if proposal.timeout:
        lines.append(
            f"    timeout: {proposal.timeout / 3600:g}h  # for which a `hold` sensor may say nothing"
        )
    keys = proposal.keys | ({"output": {"unit": proposal.unit}} if proposal.unit else {})
    lines += [*(f"    {key}: {flow(value)}" for key, value in keys.items()), "    sensors:"]
    entered = set(map(id, proposal.entered))
    for sensor in proposal.sensors:
        last = f"{sensor.field.values[-1]:.8g}" if sensor.field.values else "announced, and not yet heard"
        notes = printable("; ".join(filter(None, [last, sensor.doubt, sensor.remark])))
        mark = "" if id(sensor) in entered else "# "
        lines.append(f"      {mark}{flow(sensor.name)}: {flow(sensor.keys)}  # {notes}")
    return lines


def flow(value: Any) -> str:
    """YAML on one line. A topic that holds `${NAME}` stays text, and never reads the environment."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{flow(key)}: {flow(entry)}" for key, entry in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(flow, value)) + "]"
    if not isinstance(value, str):
        return json.dumps(value)
    if re.fullmatch(r"(?:[^\W\d]|°)[\w./@-]*", value) and not re.fullmatch(
        "(?i)null|true|false|yes|no|on|off", value
    ):
        return value
    return json.dumps(value, ensure_ascii=False).replace("$", "\\u0024")
