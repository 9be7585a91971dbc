"""Prometheus metrics. They are read from the engine at scrape time, so they cost nothing in between.

A thousand groups have 65,000 samples, over which prometheus-client would take a second. So it writes the
process's metrics, and the lines of groups and sensors are written here.
"""

import asyncio
import time
from collections.abc import Iterator
from importlib.metadata import version
from types import SimpleNamespace
from typing import Any

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from fusiond.daemon.logs import rate_limit
from fusiond.daemon.pipeline import Pipeline
from fusiond.daemon.service import Service
from fusiond.daemon.web.places import Places
from fusiond.outputs.alarms import STATES
from fusiond.records import STATUSES, SensorReport

_TURN = 0.02  # seconds of scraping between two turns of the event loop
_VERSION = version("fusiond")
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

# name: (field of the report, help)
_GROUP_GAUGES = {
    "group_available": ("available", "1 while the group has a sensor that is not silent."),
    "estimate": ("value", "The newest estimate of the first state, in the group's unit."),
    "estimate_std": ("std", "The standard deviation of that estimate's error."),
    "estimate_uncertainty": (
        "uncertainty",
        "Half the width of a 95% interval for the true value; a position's radius.",
    ),
    "consistency_ratio": (
        "consistency",
        "Running mean of squared normalised innovations; near 1 if the model fits.",
    ),
    "model_fault": ("model_fault", "1 while the readings contradict the stated model."),
}
_SENSOR_GAUGES = {
    "sensor_reading": ("reading", "The first value of the newest reading, in the group's unit."),
    "sensor_weight_ratio": ("weight", "The sensor's share in the estimate."),
    "sensor_age_seconds": ("age", "Time since the newest reading arrived."),
    "sensor_delay_seconds": ("delay", "Time from the newest reading's stamp to its arrival."),
    "sensor_normalised_innovation": ("innovation", "The newest innovation, in standard deviations."),
    "local_estimate": ("local", "The sensor's own estimate of the first state."),
    "local_estimate_std": ("local_std", "The standard deviation of that estimate's error."),
}
_HELP = {
    "estimates_total": "Estimates made.",
    "estimate_coordinate": "The newest position, in metres; a latitude or longitude in degrees.",
    "value": "The newest estimate of a named state, a learned parameter or a derived quantity.",
    "value_uncertainty": "Half the width of a 95% interval for that quantity.",
    "input_status": "1 for the input's present status.",
    "estimate_latency_seconds": "Processing time of the batch that gave the newest estimate.",
    "learned_parameter": "A learned number. `entry` is its place in a matrix or list, or its name.",
    "readings_total": "Readings, by outcome.",
    "alarm_status": "1 for the alarm's present status.",
    "sensor_status": "1 for the sensor's present status.",
    **{name: text for name, (_, text) in (_GROUP_GAUGES | _SENSOR_GAUGES).items()},
}

_Sample = tuple[str, str, float | None]  # name, labels, value


async def scrape(service: Service, places: Places) -> bytes:
    pipeline = service.pipeline
    lines: dict[str, list[str]] = {name: [] for name in _HELP}
    began = time.monotonic()
    for group in list(pipeline.groups):
        if group not in pipeline.groups:
            continue  # it has retired meanwhile
        for name, labels, value in _group_samples(service, pipeline, places, group):
            if value is not None:
                lines[name].append(f"fusiond_{name}{{{labels}}} {value}\n")
        if time.monotonic() - began > _TURN:
            await asyncio.sleep(0)  # ticks go on during a long scrape
            began = time.monotonic()
    process: Any = SimpleNamespace(collect=lambda: _process_metrics(service))
    parts = [generate_latest(process)]
    for name, samples in lines.items():
        if samples:
            kind = "counter" if name.endswith("_total") else "gauge"
            head = f"# HELP fusiond_{name} {_HELP[name]}\n# TYPE fusiond_{name} {kind}\n"
            parts.append((head + "".join(samples)).encode())
    return b"".join(parts)


def _group_samples(service: Service, pipeline: Pipeline, places: Places, group: str) -> Iterator[_Sample]:
    report, labels = pipeline.report(group, service.clock()), f'group="{group.translate(_ESCAPES)}"'
    for label, text in pipeline.groups[group].labels.items():
        labels += f',{label}="{text.translate(_ESCAPES)}"'
    for alarm, standing in pipeline.hub.alarms(group).items():
        for word in STATES:
            own = f'{labels},alarm="{alarm.translate(_ESCAPES)}",status="{word}"'
            yield "alarm_status", own, int(word == standing)
    if pipeline.publishes_estimates:
        yield "estimates_total", labels, report.estimates
        yield "estimate_latency_seconds", labels, service.latency.get(group)
        for name, (field, _) in _GROUP_GAUGES.items():
            value = getattr(report, field)
            yield name, labels, None if value is None else float(value)
        for axis, value in places.newest(group).items() if report.available else ():
            yield "estimate_coordinate", f'{labels},axis="{axis.translate(_ESCAPES)}"', value
        for name, (value, uncertainty) in report.values.items() if report.available else ():
            yield "value", f'{labels},name="{name.translate(_ESCAPES)}"', value
            yield "value_uncertainty", f'{labels},name="{name.translate(_ESCAPES)}"', uncertainty
    for name, present in report.inputs.items():
        for status in ("ok", "late", "silent"):
            own = f'{labels},input="{name.translate(_ESCAPES)}",status="{status}"'
            yield "input_status", own, int(status == present)
    for sensor, state in report.sensors.items():
        yield from _sensor_samples(f'{labels},sensor="{sensor.translate(_ESCAPES)}"', state)
    for key, learned in pipeline.engine.in_use(group).items():
        sensor = str(key[1]).translate(_ESCAPES) if key[0] == "sensors" else ""
        for entry, number in _entries(learned):
            place = f'sensor="{sensor}",parameter="{key[-1]}",entry="{entry}"'
            yield "learned_parameter", f"{labels},{place}", number


def _sensor_samples(labels: str, report: SensorReport) -> Iterator[_Sample]:
    for outcome, count in report.counts.items():
        yield "readings_total", f'{labels},outcome="{outcome}"', count
    for status in STATUSES:
        yield "sensor_status", f'{labels},status="{status}"', int(status == report.status)
    for name, (field, _) in _SENSOR_GAUGES.items():
        yield name, labels, getattr(report, field)


def _entries(value: Any, place: tuple[str, ...] = ()) -> Iterator[tuple[str, float]]:
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _entries(inner, (*place, str(key)))
    elif isinstance(value, int | float):
        yield ",".join(place).translate(_ESCAPES), value


def _process_metrics(service: Service) -> Iterator[Metric]:
    yield from PROCESS_COLLECTOR.collect()
    client, store, part = service.client, service.store, service.assignment
    info = GaugeMetricFamily("fusiond_info", "This process.", labels=["version", "role", "shard"])
    info.add_metric([_VERSION, part.role, f"{part.shard}/{part.shards}"], 1)
    yield info
    gauges = {
        **service.gauges(),
        "checkpoint_timestamp_seconds": (store and store.saved, "When the last checkpoint was written."),
    }
    counters = {
        "broker_connections": (client.connections, "Connections made to the broker."),
        "messages_shed": (service.shed, "Received messages that were shed under overload."),
        "messages_dropped": (client.dropped, "Messages not sent because the broker was away or slow."),
        "local_packets_malformed": (service.pipeline.bad_packets, "Unreadable packets from workers."),
        "groups_refused": (
            service.pipeline.hub.roster.refused,
            "Messages for which a template could make no group or sensor, as past `max_groups`.",
        ),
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
