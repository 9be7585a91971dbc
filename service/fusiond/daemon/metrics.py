"""Prometheus metrics. They are read from the engine at scrape time, so they cost nothing in between."""

import asyncio
from collections.abc import Iterable, Iterator
from importlib.metadata import version
from typing import Any, NamedTuple

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from fusiond.daemon.logs import rate_limit
from fusiond.daemon.service import Service
from fusiond.engine.records import OUTCOMES, STATUSES, GroupReport
from fusiond.errors import Key

_GROUPS_PER_TURN = 20
_VERSION = version("fusiond")

# name: (field of the report, help)
_GROUP_GAUGES = {
    "group_available": ("available", "1 while the group has a sensor that is not silent."),
    "estimate": ("value", "The newest estimate of the first state, in the group's unit."),
    "estimate_std": ("std", "The standard deviation of that estimate's error."),
    "consistency_ratio": (
        "consistency",
        "Running mean of squared normalised innovations; near 1 if the model fits.",
    ),
}
_SENSOR_GAUGES = {
    "sensor_reading": ("reading", "The first value of the newest reading."),
    "sensor_weight_ratio": ("weight", "The sensor's share in the estimate."),
    "sensor_age_seconds": ("age", "Time since the newest reading arrived."),
    "sensor_delay_seconds": ("delay", "Time from the newest reading's stamp to its arrival."),
    "sensor_normalised_innovation": ("innovation", "The newest innovation, in standard deviations."),
}


class _Group(NamedTuple):
    name: str
    report: GroupReport
    learned: dict[Key, Any]
    latency: float | None


class Scrape(NamedTuple):
    """Plain data, taken on the event loop and safe to render on any thread."""

    process: list[Metric]
    groups: list[_Group]
    estimates: bool  # False in a worker

    def render(self) -> bytes:
        return generate_latest(self)  # type: ignore[arg-type, unused-ignore]

    def collect(self) -> Iterator[Metric]:
        yield from self.process
        yield from PROCESS_COLLECTOR.collect()
        if self.estimates:
            yield from _group_metrics(self.groups)
        yield from _sensor_metrics(self.groups)
        yield _learned(self.groups)


async def gather(service: Service) -> Scrape:
    pipeline, groups = service.pipeline, []
    for name in pipeline.groups:
        report = pipeline.engine.report(name, service.clock())
        groups.append(_Group(name, report, pipeline.engine.learned(name), service.latency.get(name)))
        if len(groups) % _GROUPS_PER_TURN == 0:
            await asyncio.sleep(0)  # ticks go on during a long scrape
    return Scrape(list(_process_metrics(service)), groups, pipeline.publishes_estimates)


def _process_metrics(service: Service) -> Iterator[Metric]:
    link, store, part = service.link, service.store, service.assignment
    info = GaugeMetricFamily("fusiond_info", "This process.", labels=["version", "role", "shard"])
    info.add_metric([_VERSION, part.role, f"{part.shard}/{part.shards}"], 1)
    yield info
    gauges = {
        "broker_connected": (link.ready, "1 while connected to the broker and subscribed."),
        "conflicting_processes": (service.presence.conflicts, "Other processes that claim the same work."),
        "last_reload_successful": (service.reload_succeeded, "0 if the last reload was refused."),
        "checkpoint_timestamp_seconds": (store and store.saved, "When the last checkpoint was written."),
    }
    counters = {
        "broker_connections": (link.connections, "Connections made to the broker."),
        "messages_shed": (service.shed, "Received messages that were shed under overload."),
        "messages_dropped": (link.dropped, "Messages not sent because the broker was away or slow."),
        "local_packets_malformed": (service.pipeline.bad_packets, "Unreadable packets from workers."),
        "checkpoint_failures": (store.failures if store else 0, "Checkpoints that could not be written."),
        "internal_errors": (service.errors, "Unforeseen errors; each is logged."),
        "log_lines_suppressed": (rate_limit.suppressed, "Log lines left out by the rate limit."),
    }
    for name, (value, text) in gauges.items():
        if isinstance(value, int | float):
            yield GaugeMetricFamily(f"fusiond_{name}", text, value)
    for name, (count, text) in counters.items():
        yield CounterMetricFamily(f"fusiond_{name}", text, count)
    for histogram in service.latencies.collect():
        histogram.samples = [sample for sample in histogram.samples if not sample.name.endswith("_created")]
        yield histogram


def _gauge(name: str, text: str, labels: list[str], rows: Iterable[tuple[list[str], Any]]) -> Metric:
    family = GaugeMetricFamily(f"fusiond_{name}", text, labels=labels)
    for names, value in rows:
        if value is not None:
            family.add_metric(names, value)
    return family


def _group_metrics(groups: list[_Group]) -> Iterator[Metric]:
    total = CounterMetricFamily("fusiond_estimates", "Estimates made.", labels=["group"])
    for group in groups:
        total.add_metric([group.name], group.report.estimates)
    yield total
    for name, (field, text) in _GROUP_GAUGES.items():
        yield _gauge(name, text, ["group"], (([g.name], getattr(g.report, field)) for g in groups))
    text = "Processing time of the batch that gave the newest estimate."
    yield _gauge("estimate_latency_seconds", text, ["group"], (([g.name], g.latency) for g in groups))


def _sensor_metrics(groups: list[_Group]) -> Iterator[Metric]:
    labels = ["group", "sensor"]
    sensors = [([g.name, name], report) for g in groups for name, report in g.report.sensors.items()]
    readings = CounterMetricFamily("fusiond_readings", "Readings, by outcome.", labels=[*labels, "outcome"])
    for names, report in sensors:
        for outcome in OUTCOMES:
            readings.add_metric([*names, outcome], report.counts.get(outcome, 0))
    yield readings
    statuses = (([*names, one], one == report.status) for names, report in sensors for one in STATUSES)
    yield _gauge("sensor_status", "1 for the sensor's present status.", [*labels, "status"], statuses)
    for name, (field, text) in _SENSOR_GAUGES.items():
        yield _gauge(name, text, labels, ((names, getattr(report, field)) for names, report in sensors))


def _learned(groups: list[_Group]) -> Metric:
    rows = (
        ([group.name, str(key[1]) if key[0] == "sensors" else "", str(key[-1]), ",".join(entry)], number)
        for group in groups
        for key, value in group.learned.items()
        for entry, number in _entries(value)
    )
    text = "A learned number. `entry` is its place in a matrix or list, or its name."
    return _gauge("learned_parameter", text, ["group", "sensor", "parameter", "entry"], rows)


def _entries(value: Any, place: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], float]]:
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _entries(inner, (*place, str(key)))
    else:
        yield place, value
