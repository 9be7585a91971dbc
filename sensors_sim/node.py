"""Simulated sensors as an MQTT node, in real time."""

import asyncio
import time
from collections.abc import Callable, Mapping
from typing import Protocol

import orjson

from fusiond.config.group import Group
from sensors_sim.simulation import Simulation


class Publisher(Protocol):
    async def publish(self, topic: str, payload: bytes) -> object: ...


async def publish(
    groups: Mapping[str, Group],
    client: Publisher,
    seed: int = 0,
    ticks: int | None = None,
    on_start: Callable[[Simulation], object] | None = None,
    on_truth: Callable[[str, float, list[float]], object] | None = None,
) -> None:
    """Publish each tick's packets at its instant, for `ticks` ticks of each group or until cancelled.

    `on_truth(group, t, x)` is called before the readings of that tick are sent.
    """
    # Building many groups takes a while, and the first readings must not be late for it.
    simulation = Simulation(groups, seed, time.time() + 0.05 + 0.003 * len(groups), ticks)
    if on_start is not None:
        on_start(simulation)
    while (due := simulation.time) is not None:
        step = simulation.step()
        await asyncio.sleep(max(0.0, due - time.time()))
        if on_truth is not None:
            for truth in step.truth:
                on_truth(*truth)
        for _, topic, payload in step.packets:
            await client.publish(topic, orjson.dumps(payload))
