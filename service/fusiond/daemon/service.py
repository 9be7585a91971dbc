"""The running service: messages from the broker, through the pipeline, back to the broker."""

import asyncio
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from prometheus_client import Histogram

from fusiond.config.entities import entity_of
from fusiond.config.load import load_config, located
from fusiond.config.schema import Config
from fusiond.daemon import backlog, memory, presence
from fusiond.daemon.assignment import Assignment, process_name
from fusiond.daemon.delivery import Delivery
from fusiond.daemon.logs import about, log
from fusiond.daemon.mqtt import connection
from fusiond.daemon.mqtt.client import Outgoing, Session
from fusiond.daemon.mqtt.endpoint import broker_of
from fusiond.daemon.mqtt.inbox import RELEASE, Inbox, Received
from fusiond.daemon.mqtt.reconnecting import ReconnectingClient
from fusiond.daemon.outlet import Outlet
from fusiond.daemon.pipeline import Output, Pipeline
from fusiond.daemon.relay import Relay
from fusiond.daemon.state import Store, is_made
from fusiond.daemon.vitals import BrokenEngineError, Vitals
from fusiond.daemon.voice import REPEAT, Voice
from fusiond.errors import InputError, RunError
from fusiond.hass import needs
from fusiond.hass.link import Link
from fusiond.records import Estimates

# Timers run on the monotonic clock and ticks on the wall clock, so a step goes unnoticed for this long.
LONGEST_SLEEP = 1.0
_FIXED = ("broker", "embedded", "http", "state", "state_dir", "log_format")  # a reload cannot change these
_TURN = 0.02  # seconds of revising between two turns of the event loop
_LONGEST_FLOOD = 30.0  # seconds for which incoming buffers may keep earlier ones waiting
_RESUMED = 50  # groups that are resumed in one turn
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
        self.vitals, self._churn = Vitals(), memory.Churn()
        self._quiet_until = self._calm = 0.0
        self._was_listening = True  # as of the last step; what a checkpoint holds was heard before a gap
        self._path = path
        self._local = local
        self._instance = f"{self.name}-{secrets.token_hex(3)}"
        self._broker = broker = broker_of(config)
        connection.check(broker)
        self.pipeline = self._build(config)
        self._presence = own = presence.Presence(self.name, self._instance, assignment.standby)
        self._home_broker = home = config.home_broker
        self._voice, self._delivery, self._inbox = Voice(own, discovers=home is None), Delivery(), Inbox()
        self._inbox.rescue = lambda message: self.pipeline.put_off(message, self.clock())
        # A stated or persistent id must stay as it is. Otherwise twins would throw each other off the broker,
        # and standbys are twins by design.
        stable = (broker.persistent or broker.client_id is not None) and not assignment.standby
        session = Session(self.name if stable else self._instance, stable and broker.persistent, own.offline)
        self.client = ReconnectingClient(broker, session, own.online, self._inbox, self._greet)
        self._outlet = Outlet(self._voice, self.client)
        self._relay = None
        if home is not None and self.pipeline.publishes_estimates:
            self._relay = Relay(home, own, self._instance, lambda: self.client.ready)
        self._entities = Link(lambda topic, payload: self._inbox.put(topic, payload, False), _tell)
        self._peer_filters: list[str] = []
        self._stopping = asyncio.Event()
        self._reload_asked = asyncio.Event()
        self._work_due = asyncio.Event()
        self._writing: asyncio.Task[None] | None = None
        self._adopt()

    @property
    def unready(self) -> str | None:
        """Why the process is not doing its job, if it is not."""
        if not self.client.ready:
            return "not connected to the broker"
        return self._delivery.complaint or self._entities.complaint

    def gauges(self) -> dict[str, tuple[float, str]]:
        """The process's own figures for the metrics: by name, the value and its meaning."""
        client, part, hub = self.client, self.assignment, self.pipeline.hub
        meaning = "1 while connected to Home Assistant's API. Only where a source is an entity."
        home = {"home_assistant_connected": (not self._entities.complaint, meaning)}
        return {
            **(home if self._entities.is_needed else {}),
            "broker_connected": (client.ready, "1 while connected to the broker and subscribed."),
            "broker_retains": (client.abilities.retain, "0 if the broker has no retained messages."),
            "broker_qos": (client.abilities.qos, "The highest QoS agreed on with the broker."),
            "refused_topics": (len(self._delivery.refused), "Topics that the broker does not pass on."),
            "conflicting_processes": (self._presence.conflicts, "Other processes that claim the same work."),
            "standby": (part.standby, "1 if started with --standby."),
            "shards": (part.shards, "The N of --shard I/N."),
            "published_groups": (len(self._voice.groups), "Groups that are this process's to publish now."),
            "made_groups": (len(hub.roster.members), "Groups that templates have made in this process."),
            "revisions_pending": (hub.keepers.behind, "Groups whose record waits to be revised."),
            "last_reload_successful": (self.reload_succeeded, "0 if the last reload was refused."),
        }

    def stop(self) -> None:
        self._stopping.set()

    def reload(self) -> None:
        self._reload_asked.set()

    async def run(self) -> None:
        """Until `stop`. It ends with all that was received counted, and a checkpoint written.

        Raises RunError when the process can no longer do its job.
        """
        stopping = asyncio.create_task(self._stopping.wait())
        tasks: list[asyncio.Task[Any]] = [stopping, asyncio.create_task(self._look_after_itself())]
        client = None
        try:
            tasks.append(resuming := asyncio.create_task(self._resume()))
            await _first_of(tasks)
            if stopping.done():
                return  # no checkpoint: it would replace one that has not been read
            tasks.remove(resuming)
            client = asyncio.create_task(self.client.run())
            jobs = (
                self._pump,
                self._beat,
                self._keep_records,
                self._outlet.run,
                self._entities.run,
                self._keep_checkpoints,
                self._serve_reloads,
                *([self._relay.run] if self._relay else []),
            )
            tasks += [asyncio.create_task(job()) for job in jobs]
            try:
                await _first_of([client, *tasks])
            except RunError as error:
                await self._finish(tasks, client, save=not isinstance(error, BrokenEngineError))
                raise
            await self._finish(tasks, client, save=True)
        finally:
            await _cancel([*tasks, client] if client else tasks)

    async def _resume(self) -> None:
        pipeline, resumed = self.pipeline, 0
        owns = self.assignment.owns if pipeline.templates else None
        if self.store is not None and (snapshot := await self.store.fetch(pipeline.groups, owns)):
            names = list(snapshot)
            for at in range(0, len(names), _RESUMED):
                some = {name: snapshot.pop(name) for name in names[at : at + _RESUMED]}
                resumed += _restore(pipeline, some, self.clock(), True)
                await asyncio.sleep(0)
            log.info("resumed %d of %d groups from %s", resumed, len(pipeline.groups), self.store.place)
            for known in pipeline.hub.router.known.values():
                self._entities.remember(known.ids)
            if pipeline.take_changes() is not None:
                self._adopt()
            memory.settle()
        for topic, payload in self.store.totals() if self.store else ():
            pipeline.adopt_total(topic, payload)

    async def _finish(self, tasks: list[asyncio.Task[Any]], client: asyncio.Task[None], save: bool) -> None:
        await _cancel(tasks)
        self._follow_templates()
        own = self._voice.kept
        self.client.send(self._voice.farewell(), essential=True)
        await self.client.flush()
        await _cancel([client])
        if save:
            acknowledged = self._inbox.take(everything=True)  # the broker will not send these again
            self._step(acknowledged, self.clock())
            while self.pipeline.waiting and self._step([], self.clock()):
                pass
            await self._checkpoint(own)

    async def _pump(self) -> None:
        loop, inbox, stopwatch = asyncio.get_running_loop(), self._inbox, backlog.Stopwatch()
        timer, alarm = loop.call_later(0, inbox.wake), 0.0
        while True:
            await inbox.wait()
            now, pause, lost = await self._read_backlog(stopwatch)
            healthy = self._step(inbox.take(), now, pause, stale=lost > backlog.LONG_PAUSE)
            sleep = self.pipeline.deadline - self.clock() if healthy else RELEASE
            sleep = max(0.001, min(sleep, RELEASE if inbox.holding else LONGEST_SLEEP))
            stopwatch.expect_sleep(sleep)
            now = loop.time()
            if alarm <= now + 0.001 or now + sleep < alarm - 0.001:  # else the timer that is set will do
                timer.cancel()
                timer, alarm = loop.call_later(sleep, inbox.wake), now + sleep

    async def _read_backlog(self, stopwatch: backlog.Stopwatch) -> tuple[float, float, float]:
        """Empty the socket if the process was stopped. Returns the time, the seconds over which the waiting
        messages came, and those that were lost.

        The clock is read before the stopwatch. So a stop at any point is either counted here, or lies after
        the time that is returned.
        """
        elapsed = lost = 0.0
        while True:
            now, (seconds, newly_lost) = self.clock(), stopwatch.lap()
            elapsed += seconds
            if newly_lost <= backlog.PAUSE:
                # It may have been stopped before its timer was due, but a short delay says little of that.
                return now, min(elapsed, 2 * lost), lost
            lost += newly_lost
            stopwatch.expect_sleep(reading := min(newly_lost, backlog.LONG_PAUSE))
            await self._inbox.drain(reading)

    def _step(self, received: list[Received], now: float, pause: float = 0.0, stale: bool = False) -> bool:
        """`received` came in the `pause` seconds before `now`. If `stale`, only the newest results go out."""
        began = time.perf_counter()
        try:
            if self._was_listening and not self.client.ready:
                self.pipeline.engine.interrupt()
            self._was_listening = self.client.ready
            if (
                heard := [m for m in received if not entity_of(m[0])]
                if self._entities.is_needed
                else received
            ):
                self._hear(heard)
            # While a buffer is still coming in, the socket goes first: live readings are behind it.
            output, live = Output([], []), self.pipeline.without_buffers(received, now)
            if len(live) == len(received):
                self._calm = now
            calm = not 0 < now - self._calm < _LONGEST_FLOOD
            for moment, batch in backlog.spread(live, pause, now) if pause else [(now, live)]:
                self.pipeline.process(batch, moment, output, calm and moment == now)
                self.pipeline.drain_events(moment)
            self._announce()
            if messages := output.messages:
                self._publish(list({m.topic: m for m in messages}.values()) if stale else messages)
                self._record(output.blocks, time.perf_counter() - began)
            if self._inbox.shed:
                self._count_overload()
            if self.pipeline.has_work:
                self._work_due.set()
        except Exception:
            self._note_error()
            return False
        return True

    def _note_error(self) -> None:
        self.errors += 1
        self.vitals.note_error()
        log.exception("internal error; please report it", extra=about("error"))

    async def _keep_records(self) -> None:
        """Revised estimates and summaries, between the live estimates and at the broker's pace.

        They wait while the broker is away, since no later message makes up for a lost one.
        """
        while await self._work_due.wait():
            self._work_due.clear()
            while self.pipeline.has_work and self.client.ready and self._presence.settled:
                messages, end = list[Outgoing](), time.perf_counter() + _TURN
                try:
                    for some in self.pipeline.work_off():
                        messages += some
                        if time.perf_counter() > end:
                            break
                except Exception:
                    self._note_error()
                if messages := self._voice.filter(messages):
                    messages[-1] = messages[-1]._replace(qos=messages[-1].qos or 1)  # `flush` waits for this
                    self.client.send(messages, essential=True)
                    await self.client.flush()
                await asyncio.sleep(0.001)

    def _hear(self, received: list[Received]) -> None:
        """The messages that are not readings."""
        self._presence.notice_traffic()
        self._delivery.hear(received)
        self.client.drop_strays(received)
        answers = self._voice.hear(received)
        for topic, payload, retained in [m for m in received if m[0].startswith(presence.PREFIX)]:
            answers += () if retained else self._presence.hear(topic, payload)
        if answers:
            self.client.send(answers, essential=True)

    def _follow_templates(self) -> None:
        """At each beat, and not for each group: a claim lists them all."""
        if (changes := self.pipeline.take_changes()) is None:
            return
        pipeline, kept = self.pipeline, self._voice.kept
        for name in changes.left:
            self.latency.pop(name, None)
            if self.store is not None and name in kept:
                self.store.forget(name)
        self._churn.note(len(changes.groups), len(pipeline.groups))
        self._entities.repeat()
        self._voice.follow(changes)
        if self._relay:
            self._relay.follow(changes)
        self._presence.set_work(pipeline.work, pipeline.able, pipeline.templates)
        self.client.send(self._presence.claim(), essential=True)
        if self._delivery.follow(changes.begun, changes.ended):
            self._subscribe()

    def _announce(self) -> None:
        if alarmed := self.pipeline.take_alarmed():
            self._voice.restate(alarmed)
            if self._relay:
                self._relay.restate(alarmed)
        if self.pipeline.take_news():
            self.client.send(self._presence.set_able(self.pipeline.able), essential=True)
        if self._outlet.announce() and set(self._presence.subscriptions) != set(self._peer_filters):
            self._subscribe()

    def _publish(self, messages: list[Outgoing]) -> None:
        self.vitals.note_result()
        counters = self.pipeline.total_topics
        if counters and self.store and (totals := [m[:2] for m in messages if m.topic in counters]):
            self.store.note_totals(totals)
        if self._relay:
            self._relay.publish(messages)
        if (messages := self._voice.filter(messages)) and self.client.send(messages):
            self._delivery.sent(messages, self.client.subscribed)

    def _record(self, blocks: list[Estimates], took: float) -> None:
        self.latencies.observe(took)
        for block in blocks:
            self.latency.update(dict.fromkeys(block.groups, took))
            for observer in self.observers:
                observer(block)

    def _count_overload(self) -> None:
        shed = self._inbox.shed
        self.shed += shed.total()
        self.pipeline.count_overload(shed)
        if time.monotonic() > self._quiet_until:
            self._quiet_until = time.monotonic() + 10
            text = "overload: shedding old readings, most of all on %s"
            log.warning(text, shed.most_common(1)[0][0], extra=about("overload"))
        shed.clear()

    def _build(self, config: Config, made: dict[str, Any] | None = None) -> Pipeline:
        """`made` are the groups that the templates have made so far."""
        with located(self._path):
            pipeline = Pipeline(config, self.assignment, self._instance, self._local)
        if pipeline.hub.router.entities:
            needs.check(config, split=self.assignment.role == "worker")
        for name, member in (made or {}).items() if made and not pipeline.is_like(self.pipeline) else ():
            pipeline.hub.adopt(name, member)
        return pipeline

    def _adopt(self) -> None:
        """Bring subscriptions and announcements into line with the pipeline."""
        pipeline = self.pipeline
        self.vitals.longest_period = pipeline.longest_period
        self._voice.adopt(self.config, pipeline)
        if self._relay:
            self._relay.adopt(self.config, pipeline)
        self._delivery.watch(pipeline.work if self._broker.confirm else (), pipeline.subscriptions)
        self.client.need_qos(pipeline.highest_qos)
        self._entities.follow(self.config.home_assistant, pipeline.hub.router.entities)
        self._subscribe()
        self.client.send(self._presence.greet(), essential=True)

    def _subscribe(self) -> None:
        """In order of need, for a broker that allows only so many."""
        self._peer_filters = self._presence.subscriptions
        filters = dict.fromkeys(self.pipeline.subscriptions, self._broker.qos)
        for name in (*self._peer_filters, *self._delivery.subscriptions):
            filters.setdefault(name, 0)
        self.client.subscribe(filters)

    def _greet(self) -> None:
        """On each connection."""
        if self._was_listening:  # no step has seen the gap before it
            self.pipeline.engine.interrupt()
        self.client.send(self._presence.greet(), essential=True)
        self._delivery.reconnected()
        self.pipeline.hub.router.reconnected(self.clock())
        self._entities.repeat()
        self._subscribe()
        self._voice.reconnected()
        self._announce()

    async def _beat(self) -> None:
        while True:
            await asyncio.sleep(presence.BEAT)
            self._follow_templates()
            if self.client.ready:
                self.client.send(self._presence.tick(), essential=True)
                self.client.send(self.pipeline.requests(self.clock()), essential=True)
                self._announce()

    async def _look_after_itself(self) -> None:
        own_broker = self.config.broker is None and self.assignment.hosts_broker
        seconds = 0
        while True:
            await asyncio.sleep(1)
            seconds += 1
            self.vitals.check(without_own_broker=own_broker and not self.client.ready)
            if self._delivery.check(self.client.keeps_up() if self._delivery.in_doubt else self.client.ready):
                self._subscribe()
            if seconds % REPEAT == 0 and not self.client.abilities.retain:
                self.client.send([self._presence.online], essential=True)
                self._voice.repeat()

    async def _keep_checkpoints(self) -> None:
        while True:
            await asyncio.sleep(self.config.checkpoint_interval)
            await self._checkpoint(self._voice.kept)

    async def _checkpoint(self, own: set[str]) -> None:
        if self._writing is not None:
            await asyncio.shield(self._writing)  # one that a stop has interrupted
        self._writing = asyncio.create_task(self._write_checkpoint(own))
        await asyncio.shield(self._writing)

    async def _write_checkpoint(self, own: set[str]) -> None:
        if self.store is None:
            return
        try:
            await self.store.keep(self.pipeline.hub.states(), own)
            await asyncio.to_thread(memory.trim)
        except Exception:
            self.store.failures += 1
            log.exception("cannot make a checkpoint; please report it", extra=about("checkpoint"))

    async def _serve_reloads(self) -> None:
        while True:
            await self._reload_asked.wait()
            self._reload_asked.clear()
            try:
                # In a thread, so that estimates flow while a thousand groups are checked.
                config = await asyncio.to_thread(load_config, self._path)
                made = {name: member.save() for name, member in self.pipeline.hub.roster.members.items()}
                self._switch(config, await asyncio.to_thread(self._build, config, made))
                self.reload_succeeded = True
                memory.settle()
            except Exception as error:
                self.reload_succeeded = False
                unforeseen = not isinstance(error, InputError)
                text = "the reload failed, so the old configuration stays: %s"
                log.error(text, error, exc_info=unforeseen, extra=about("reload"))

    def _switch(self, config: Config, pipeline: Pipeline) -> None:
        self._follow_templates()
        old = self.pipeline
        if pipeline.is_like(old):
            pipeline, resumed = old, len(old.groups)  # as for most shards, when one group is edited
        else:
            kept = {
                name: state for name, state in old.hub.states() if name in pipeline.groups or is_made(state)
            }
            resumed = _restore(pipeline, kept, self.clock(), False)
            pipeline.succeed(old, self.clock())
        fixed = [key for key in _FIXED if getattr(config, key) != getattr(self.config, key)]
        if fixed := fixed + ["home_assistant.broker"] * (config.home_broker != self._home_broker):
            log.warning(
                "a change of %s takes effect at the next start", ", ".join(fixed), extra=about("reload")
            )
        self.latency = {name: took for name, took in self.latency.items() if name in pipeline.groups}
        self.config = config.model_copy(update={key: getattr(self.config, key) for key in _FIXED})
        self.pipeline = pipeline
        self._adopt()
        self._inbox.wake()
        text = "reloaded %s: %d of %d groups keep their state"
        log.info(text, self._path, resumed, len(pipeline.groups), extra=about("reload"))


def _tell(text: str, is_warning: bool) -> None:
    (log.warning if is_warning else log.info)("%s", text, extra=about("home_assistant"))


def _restore(pipeline: Pipeline, snapshot: dict[str, Any], now: float, restarted: bool) -> int:
    """How many groups were resumed."""
    reasons = pipeline.hub.restore(snapshot, now, restarted)
    for group, reason in reasons.items():
        if reason is not None:
            log.warning("starts afresh: %s", reason, extra=about("reset", group))
    return sum(reason is None for reason in reasons.values())


async def _first_of(tasks: list[asyncio.Task[Any]]) -> None:
    """Wait until one ends, and raise what it raised."""
    for task in (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]:
        task.result()


async def _cancel(tasks: list[asyncio.Task[Any]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
