"""The running service: messages from the broker, through the pipeline, back to the broker."""

import asyncio
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from prometheus_client import Histogram

from fusiond.config.load import load_config, located
from fusiond.config.schema import Broker, Config, address
from fusiond.daemon import home_assistant, memory, presence
from fusiond.daemon.assignment import Assignment, process_name
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt import connection
from fusiond.daemon.mqtt.client import Outgoing, Session
from fusiond.daemon.mqtt.endpoint import join_address, reachable
from fusiond.daemon.mqtt.inbox import RELEASE, Inbox, Received
from fusiond.daemon.mqtt.reconnecting import ReconnectingClient
from fusiond.daemon.pipeline import Pipeline
from fusiond.daemon.store import Store
from fusiond.engine.records import Estimates
from fusiond.errors import InputError

# Timers run on the monotonic clock and ticks on the wall clock, so a step goes unnoticed for this long.
LONGEST_SLEEP = 1.0
_FIXED = ("broker", "embedded", "http", "state_dir", "log_format")  # keys that a reload cannot change
_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5)


class Service:
    def __init__(
        self,
        path: Path,
        config: Config,
        assignment: Assignment,
        store: Store | None = None,
        local: bool = False,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.config = config
        self.assignment = assignment
        self.store = store
        self.clock = clock
        self.name = process_name(path, config, assignment)
        self.observers: list[Callable[[Estimates], None]] = []  # called once a block has been sent
        self.shed = self.errors = 0
        self.reload_succeeded = True
        self.latency: dict[str, float] = {}
        self.latencies = Histogram(
            "fusiond_processing_seconds",
            "Time from taking a batch of messages to sending what follows from it.",
            buckets=_BUCKETS,
            registry=None,
        )
        self._quiet_until = 0.0
        self._path = path
        self._local = local
        self._instance = f"{self.name}-{secrets.token_hex(3)}"
        self._broker = config.broker or _embedded_address(config)
        connection.check(self._broker)
        self.pipeline = self._build(config)
        if store is not None and (snapshot := store.load(self.pipeline.groups)):
            resumed = _restore(self.pipeline, snapshot)
            log.info("resumed %d of %d groups from %s", resumed, len(self.pipeline.groups), store.folder)
        self.presence = presence.Presence(self.name, self._instance)
        self._inbox = Inbox()
        # A stated or persistent id must stay as it is. Otherwise twins would throw each other off the broker.
        stable = self._broker.persistent or self._broker.client_id is not None
        session = Session(
            self.name if stable else self._instance, self._broker.persistent, self.presence.offline
        )
        self.client = ReconnectingClient(self._broker, session, self._inbox, self._announce)
        self._discovery: list[Outgoing] = []
        self._farewells: list[Outgoing] = []
        self._stopping = asyncio.Event()
        self._reload_asked = asyncio.Event()
        self._writing: asyncio.Future[None] | None = None
        self._adopt()

    @property
    def unready(self) -> str | None:
        """Why the process is not doing its job, if it is not."""
        return None if self.client.ready else "not connected to the broker"

    def gauges(self) -> dict[str, tuple[float, str]]:
        """The process's own figures for the metrics: by name, the value and its meaning."""
        return {
            "broker_connected": (self.client.ready, "1 while connected to the broker and subscribed."),
            "conflicting_processes": (self.presence.conflicts, "Other processes that claim the same work."),
            "last_reload_successful": (self.reload_succeeded, "0 if the last reload was refused."),
        }

    def stop(self) -> None:
        self._stopping.set()

    def reload(self) -> None:
        self._reload_asked.set()

    async def run(self) -> None:
        """Until `stop`. It ends with all that was received counted, and a checkpoint written."""
        async with asyncio.TaskGroup() as tasks:
            client = tasks.create_task(self.client.run())
            jobs = (self._pump(), self._keep_checkpoints(), self._serve_reloads(), self._repeat_claims())
            others = [tasks.create_task(job) for job in jobs]
            try:
                await self._stopping.wait()
                for task in others:
                    task.cancel()
                self.client.send([*self.pipeline.availability(running=False), self.presence.offline], True)
                await self.client.flush()
            finally:
                client.cancel()
        self._step(self._inbox.take(everything=True))  # the broker has been told that these arrived
        await self._checkpoint()

    async def _pump(self) -> None:
        loop, inbox = asyncio.get_running_loop(), self._inbox
        timer, alarm = loop.call_later(0, inbox.wake), 0.0
        while True:
            await inbox.wait()
            healthy = self._step(inbox.take())
            sleep = self.pipeline.engine.deadline - self.clock() if healthy else RELEASE
            sleep = max(0.001, min(sleep, RELEASE if inbox.holding else LONGEST_SLEEP))
            now = loop.time()
            if alarm <= now + 0.001 or now + sleep < alarm - 0.001:  # else the timer that is set will do
                timer.cancel()
                timer, alarm = loop.call_later(sleep, inbox.wake), now + sleep

    def _step(self, received: list[Received]) -> bool:
        began, pipeline = time.perf_counter(), self.pipeline
        try:
            self._answer(received)
            messages, blocks = pipeline.process(received, self.clock())
            if messages:
                self.client.send(messages)
                took = time.perf_counter() - began
                self.latencies.observe(took)
                for block in blocks:
                    self.latency.update(dict.fromkeys(block.groups, took))
                    for observer in self.observers:
                        observer(block)
            if self._inbox.shed:
                self._count_overload()
            if changes := pipeline.drain_events(self.clock()):
                self.client.send(changes, essential=True)
        except Exception:
            self.errors += 1
            log.exception("internal error; please report it", extra=about("error"))
            return False
        return True

    def _answer(self, received: list[Received]) -> None:
        for topic, payload, retained in [m for m in received if m[0].startswith("fusiond/process/")]:
            if topic == self.presence.topic or topic.endswith("/claim"):
                self.client.send(self.presence.hear(topic, payload, retained), essential=True)

    def _count_overload(self) -> None:
        shed = self._inbox.shed
        self.shed += shed.total()
        self.pipeline.count_overload(shed)
        if time.monotonic() > self._quiet_until:
            self._quiet_until = time.monotonic() + 10
            text = "overload: shedding old readings, most of all on %s"
            log.warning(text, shed.most_common(1)[0][0], extra=about("overload"))
        shed.clear()

    def _build(self, config: Config) -> Pipeline:
        with located(self._path):
            return Pipeline(config, self.assignment, self._instance, self._local)

    def _adopt(self) -> None:
        """Bring subscriptions and announcements into line with the pipeline."""
        pipeline, wanted = self.pipeline, self.config.home_assistant
        discovery = []
        if wanted is not None and pipeline.publishes_estimates:
            discovery = home_assistant.discovery(wanted.prefix, pipeline.groups, self.presence.topic)
        self._farewells += home_assistant.removals(self._discovery, discovery)
        self._discovery = discovery
        self.presence.set_work(pipeline.work)
        readings = dict.fromkeys(pipeline.subscriptions, self._broker.qos)
        self.client.subscribe({presence.CLAIMS: 0, self.presence.topic: 0, **readings})
        if self.client.ready:
            self._announce()

    def _announce(self) -> None:
        own = [self.presence.online, self.presence.claim()]
        self.client.send([*self._farewells, *self._discovery, *self.pipeline.availability(), *own], True)
        self._farewells = []

    async def _repeat_claims(self) -> None:
        while True:
            await asyncio.sleep(presence.REPEAT)
            if self.presence.conflicts:
                self.client.send([self.presence.claim()], essential=True)

    async def _keep_checkpoints(self) -> None:
        while True:
            await asyncio.sleep(self.config.checkpoint_interval)
            await self._checkpoint()

    async def _checkpoint(self) -> None:
        if self.store is None:
            return
        if self._writing is not None:
            await asyncio.shield(self._writing)  # one that a stop has interrupted
        try:
            data = self.store.encode(self.pipeline.engine.states())
        except Exception:
            self.store.failures += 1
            log.exception("cannot make a checkpoint; please report it", extra=about("checkpoint"))
            return
        self._writing = asyncio.ensure_future(asyncio.to_thread(self.store.write, data))
        await asyncio.shield(self._writing)

    async def _serve_reloads(self) -> None:
        while True:
            await self._reload_asked.wait()
            self._reload_asked.clear()
            try:
                # In a thread, so that estimates flow while a thousand groups are checked.
                config = await asyncio.to_thread(load_config, self._path)
                self._switch(config, await asyncio.to_thread(self._build, config))
                self.reload_succeeded = True
                memory.settle()
            except Exception as error:
                self.reload_succeeded = False
                unforeseen = not isinstance(error, InputError)
                text = "the reload failed, so the old configuration stays: %s"
                log.error(text, error, exc_info=unforeseen, extra=about("reload"))

    def _switch(self, config: Config, pipeline: Pipeline) -> None:
        old = self.pipeline
        if (pipeline.groups, config.timezone) == (old.groups, self.config.timezone):
            pipeline, resumed = old, len(old.groups)  # as for most shards, when one group is edited
        else:
            kept = {name: state for name, state in old.engine.states() if name in pipeline.groups}
            resumed = _restore(pipeline, kept)
            pipeline.succeed(old, self.clock())
        if fixed := [key for key in _FIXED if getattr(config, key) != getattr(self.config, key)]:
            log.warning(
                "a change of %s takes effect at the next start", ", ".join(fixed), extra=about("reload")
            )
        if pipeline.publishes_estimates:
            for name in old.groups.keys() - pipeline.groups.keys():
                self.latency.pop(name, None)
                self._farewells.append(presence.group_availability(name, False))
        self.config = config.model_copy(update={key: getattr(self.config, key) for key in _FIXED})
        self.pipeline = pipeline
        self._adopt()
        self._inbox.wake()
        text = "reloaded %s: %d of %d groups keep their state"
        log.info(text, self._path, resumed, len(pipeline.groups), extra=about("reload"))


def _restore(pipeline: Pipeline, snapshot: dict[str, Any]) -> int:
    """How many groups were resumed."""
    reset = pipeline.engine.restore(snapshot)
    for group, reason in reset.items():
        log.warning("starts afresh: %s", reason, extra=about("reset", group))
    return len(snapshot) - len(reset)


def _embedded_address(config: Config) -> Broker:
    host, port = address(config.embedded.listen)
    credentials = {key: getattr(config.embedded, key) for key in ("username", "password", "password_file")}
    return Broker.model_validate({"url": f"mqtt://{join_address(reachable(host), port)}", **credentials})
