"""The embedded broker's connections, and the limits on their number, their silence and their buffers."""

import asyncio
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING

from fusiond.daemon.mqtt.embedded.exchange import Exchange
from fusiond.daemon.mqtt.embedded.wire import Reason

if TYPE_CHECKING:
    from fusiond.daemon.mqtt.embedded.connection import Connection

MAX_CLIENTS = 10_000
MAX_STRANGERS = 128  # connections that have not yet sent their CONNECT
MAX_UNSENT = 64 << 20  # bytes in the write buffers of all connections together
SWEEP = 0.5  # seconds between looks for silent clients and expired sessions
_SPARE_FILES = 384  # descriptors left to strangers, HTTP and checkpoints

Admits = Callable[[str | None, bytes], bool]  # user name, password


class Server:
    def __init__(self, admits: Admits) -> None:
        self.admits = admits
        self.exchange = Exchange()
        # Seconds for which the broker has been listening. While the process is stopped, no client is silent.
        self.clock = 0.0
        self._capacity = _capacity()
        self._strangers: dict[Connection, None] = {}  # oldest first
        self._clients: dict[str, Connection] = {}
        self._unsent = 0  # an upper bound: buffers drain without notice

    def meet(self, connection: "Connection") -> None:
        self._strangers[connection] = None
        if len(self._strangers) > MAX_STRANGERS:
            next(iter(self._strangers)).end()

    def admit(self, connection: "Connection", client_id: str) -> None:
        del self._strangers[connection]
        if client_id in self._clients:
            self._clients[client_id].drop(Reason.SESSION_TAKEN_OVER, "was replaced by one with the same id")
        elif len(self._clients) >= self._capacity:
            why = f"was the longest silent of {self._capacity} clients, which is the limit"
            min(self._clients.values(), key=lambda client: client.heard).drop(Reason.QUOTA_EXCEEDED, why)
        self._clients[client_id] = connection

    def forget(self, connection: "Connection", client_id: str | None) -> None:
        if client_id is None:
            self._strangers.pop(connection, None)
        else:
            del self._clients[client_id]

    def note_unsent(self, size: int) -> None:
        """A write buffer has grown by at most `size`. Past the limit, the fullest ones are given up."""
        self._unsent += size
        if self._unsent > MAX_UNSENT:
            clients = sorted(self._clients.values(), key=lambda client: client.unsent)
            self._unsent = sum(client.unsent for client in clients)
            while self._unsent > MAX_UNSENT * 3 // 4:  # so that the next count is not due at once
                self._unsent -= clients[-1].unsent
                clients.pop().drop_unread()

    async def sweep(self) -> None:
        """Until cancelled, and then it ends every connection."""
        try:
            while True:
                await asyncio.sleep(SWEEP)
                self.clock += SWEEP
                self.exchange.expire()
                for stranger in [c for c in self._strangers if self._is_overdue(c)]:
                    stranger.end()
                for client in [c for c in self._clients.values() if self._is_overdue(c)]:
                    client.drop(Reason.KEEP_ALIVE_TIMEOUT, "was silent for longer than its keep-alive allows")
        finally:
            for connection in (*self._strangers, *self._clients.values()):
                connection.end(Reason.SHUTTING_DOWN)

    def _is_overdue(self, connection: "Connection") -> bool:
        return self.clock - connection.heard > connection.patience + SWEEP / 2


def _capacity() -> int:
    """How many clients fit without leaving the daemon short of descriptors."""
    if sys.platform == "win32":
        return 512 - _SPARE_FILES  # what select() can watch
    import resource

    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return MAX_CLIENTS if files < 0 else min(MAX_CLIENTS, max(files - _SPARE_FILES, files // 4))
