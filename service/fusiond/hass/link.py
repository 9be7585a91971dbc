"""Follows some entities, across renames and restarts, and passes each state on as a message."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from fusiond.config.entities import entity_topic
from fusiond.config.schema import HomeAssistant
from fusiond.errors import InputError, RunError
from fusiond.hass import states
from fusiond.hass.client import Client, RefusedTokenError, connect

_RETRY = 0.25, 5.0  # seconds before the first new attempt, and at most
_RETRY_TOKEN = 300.0  # seconds: Home Assistant notifies its user of each failed login, and may ban the host
_CONNECTING = "not yet connected to Home Assistant"


class Link:
    """`put` takes a topic and a payload. While the connection is down, every entity is `unavailable`.

    `tell` takes a sentence for people, and whether it is a warning.
    """

    def __init__(self, put: Callable[[str, bytes], object], tell: Callable[[str, bool], object]) -> None:
        self._put, self._tell = put, tell
        self._settings: HomeAssistant | None = None
        self._entities: list[str] = []
        self._changed = asyncio.Event()
        self._trouble: str | None = _CONNECTING
        self._messages: dict[str, bytes] = {}  # the newest of each entity
        self._ids: dict[str, str] = {}  # in the registry, where a rename does not change them
        self._said: set[str] = set()

    @property
    def is_needed(self) -> bool:
        return bool(self._entities)

    @property
    def complaint(self) -> str | None:
        """Why the entities are not followed, if there are any and they are not."""
        return self._trouble if self._entities else None

    def follow(self, settings: HomeAssistant | None, entities: Sequence[str]) -> None:
        """After a failure, this also tries again at once."""
        if (settings, list(entities)) != (self._settings, self._entities) or self.complaint:
            self._settings, self._entities = settings, list(entities)
            self._messages = {name: self._messages[name] for name in entities if name in self._messages}
            self._changed.set()
        self.repeat()

    def remember(self, ids: Mapping[str, str]) -> None:
        """The registry's ids that an earlier process has seen, by entity."""
        self._ids |= ids

    def repeat(self) -> None:
        """Pass every state on again, for a listener that has lost them."""
        for entity, message in self._messages.items():
            self._put(entity_topic(entity), message)

    async def run(self) -> None:
        """Until it is cancelled."""
        while True:
            self._changed.clear()
            jobs: list[asyncio.Task[Any]] = [asyncio.create_task(self._changed.wait())]
            jobs += [asyncio.create_task(self._keep_connected())] if self._entities else []
            try:
                for job in (await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED))[0]:
                    job.result()
            finally:
                for job in jobs:
                    job.cancel()
                await asyncio.wait(jobs)

    async def once(self) -> None:
        """Until the connection fails. Raises RunError."""
        async with connect(self._settings) as client:
            await _Session(self, client).run()

    async def _keep_connected(self) -> None:
        wait, refusals = _RETRY[0], 0
        while True:
            try:
                await self.once()
            except (RunError, InputError) as error:
                if self._trouble is None:
                    wait, refusals = _RETRY[0], 0
                if str(error) != self._trouble:
                    self._tell(f"{error}. Its entities are silent meanwhile", True)
                self._trouble = str(error)
                refusals += isinstance(error, RefusedTokenError)
            for entity in self._entities:
                self._pass_on(entity, states.UNAVAILABLE)
            await asyncio.sleep(
                min(_RETRY[1] * 2 ** min(refusals - 1, 10), _RETRY_TOKEN) if refusals else wait
            )
            wait = min(2 * wait, _RETRY[1])

    def _pass_on(self, entity: str, message: bytes) -> None:
        if self._messages.get(entity) != message:
            self._messages[entity] = message
            self._put(entity_topic(entity), message)

    def _warn_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            self._tell(text, True)

    def _connected(self) -> None:
        if self._trouble is not None and self._settings is not None:
            self._tell(f"connected to Home Assistant at {self._settings.url}", False)
        self._trouble = None


class _Session:
    """One connection of a link."""

    def __init__(self, link: Link, client: Client) -> None:
        self._link, self._client = link, client
        self._names: dict[str, str] = {}  # by the configured id, the present one
        self._listeners: dict[str, list[str]] = {}  # the reverse
        self._registered: list[str] = []
        self._states: dict[str, tuple[str, dict[str, Any], float | None]] = {}
        self._subscription, self._is_first = 0, True
        self._temperature = ""

    async def run(self) -> None:
        client = self._client
        for kind in ("entity_registry_updated", "core_config_updated"):
            await client.call("subscribe_events", event_type=kind)
        self._temperature = await states.temperature_unit(client)
        await self._subscribe()
        while True:
            number, event = await client.event()
            if number == self._subscription:
                self._apply(event)
            elif event.get("event_type") == "core_config_updated":
                self._temperature = await states.temperature_unit(client)
            elif event.get("event_type") == "entity_registry_updated":
                data = event["data"]
                moved = data["action"] != "update" or "old_entity_id" in data
                named = {data["entity_id"], data.get("old_entity_id")}
                if moved and not named.isdisjoint([*self._names, *self._listeners]):
                    await self._subscribe()

    async def _subscribe(self) -> None:
        """An entity that has the configured id goes before one that has had it: it is its replacement."""
        link, client = self._link, self._client
        ids = {each["entity_id"]: each["id"] for each in await client.call("config/entity_registry/list")}
        by_id, self._registered, names = {value: key for key, value in ids.items()}, list(ids), {}
        for entity in link._entities:
            if entity in ids:
                link._ids[entity] = ids[entity]
            names[entity] = name = by_id.get(link._ids.get(entity), entity)
            if name != entity:
                link._warn_once(
                    f"{entity} is now {name}, and is followed; write the new id in the configuration"
                )
        if names == self._names:
            return
        if self._subscription:
            await client.call("unsubscribe_events", subscription=self._subscription)
        self._names, self._listeners, self._states = names, {}, {}
        for entity, name in names.items():
            self._listeners.setdefault(name, []).append(entity)
        await client.call("subscribe_entities", entity_ids=list(self._listeners))
        self._subscription, self._is_first = client.last_id, True

    def _apply(self, event: dict[str, Any]) -> None:
        """The first event has every state. Later ones have what was added, changed and removed."""
        added, changed, removed = event.get("a", {}), event.get("c", {}), event.get("r", [])
        for name, state in added.items():
            self._states[name] = state["s"], state.get("a", {}), state.get("lu", state.get("lc"))
        for name in changed.keys() & self._states.keys():
            (state, attributes, _), new = self._states[name], changed[name].get("+", {})
            gone = changed[name].get("-", {}).get("a", ())
            kept = {key: value for key, value in attributes.items() if key not in gone}
            self._states[name] = new.get("s", state), kept | new.get("a", {}), new.get("lu", new.get("lc"))
        for name in removed:
            self._states.pop(name, None)
        for name in self._listeners if self._is_first else [*added, *changed, *removed]:
            self._report(name)
        self._is_first = False
        self._link._connected()

    def _report(self, name: str) -> None:
        link = self._link
        if name not in self._states and self._is_first:
            link._warn_once(states.unknown(name, self._registered))
        state, attributes, updated = self._states.get(name, ("unavailable", {}, None))
        attributes = states.with_unit(name, attributes, self._temperature)
        for entity in self._listeners.get(name, ()):
            link._pass_on(
                entity, states.message(state, attributes, id=link._ids.get(entity), updated=updated)
            )
