"""The messages of estimates and summaries, with what the engine does not know: labels and alarms."""

from collections.abc import Mapping
from typing import Any

from fusiond.config.group import Group
from fusiond.formats import estimates
from fusiond.outputs.alarms import State
from fusiond.outputs.summaries import Summary
from fusiond.records import Estimates


def estimate_messages(
    block: Estimates, groups: Mapping[str, Group], alarms: Mapping[str, Mapping[str, State]] | None = None
) -> list[dict[str, Any]]:
    messages = estimates.messages(block)
    for name, message in zip(block.groups, messages, strict=True):
        if labels := groups[name].labels:
            message["labels"] = labels
        if alarms and name in alarms:
            message["alarms"] = alarms[name]
    return messages


def summary_message(summary: Summary, group: Group) -> dict[str, Any]:
    return summary._asdict() | ({"labels": group.labels} if group.labels else {})
