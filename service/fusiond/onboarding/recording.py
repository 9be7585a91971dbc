"""Saving live traffic as a packet log."""

import os
from pathlib import Path
from typing import BinaryIO

from fusiond.config.schema import Config
from fusiond.config.values import zone
from fusiond.formats import packet_log
from fusiond.onboarding.listen import Heard, listen


def host_zone() -> str | None:
    """The name of the host's time zone, where the system gives one."""
    name = os.environ.get("TZ", "").lstrip(":") or str(Path("/etc/localtime").resolve())
    try:
        return zone(name.rpartition("zoneinfo/")[2])
    except ValueError:
        return None


def record(
    config: Config, filters: list[str], entities: list[str], file: BinaryIO, seconds: float | None
) -> int:
    """Returns how many packets were written."""
    count = 0

    def write(heard: Heard) -> None:
        nonlocal count
        # Stamps with no zone are read in this host's, which the host that replays them must know.
        timezone = host_zone() if count == 0 and config.timezone is None else None
        file.write(packet_log.line(*heard, timezone))
        file.flush()  # a recording is often ended by the fault that it is there to catch
        count += 1

    broker, home = config.broker or config.embedded, config.home_assistant
    listen(broker, filters, seconds, write, retry=True, home=home, entities=entities)
    return count
