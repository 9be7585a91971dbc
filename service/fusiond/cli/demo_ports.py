"""Starts the demo's broker and page: on the ports that were asked for, else on the usual or on free ones."""

import socket
from contextlib import AsyncExitStack, suppress

from fusiond.config.schema import Embedded
from fusiond.daemon.mqtt import embedded
from fusiond.daemon.web import http
from fusiond.daemon.web.live import Live
from fusiond.errors import RunError

_USUAL_PAGE, _SPARE_PORTS = "127.0.0.1:9464", 100
_ATTEMPTS = 5  # another program may take a free port before the broker listens on it


async def start_broker(stack: AsyncExitStack, port: int | None) -> Embedded:
    """The broker runs until `stack` is closed."""
    ports = [port] if port else [1883, *(_free_port() for _ in range(_ATTEMPTS))]
    for each in ports:
        settings = Embedded(listen=f"127.0.0.1:{each}")
        with suppress(RunError):  # its advice is about a configuration file, which the demo does not have
            await stack.enter_async_context(embedded.serve(settings))
            return settings
    raise RunError(
        f"the demo's broker cannot listen on 127.0.0.1:{ports[0]}: the port is in use or not allowed. "
        "Choose another with --mqtt-port"
    )


async def start_page(stack: AsyncExitStack, listen: str | None, live: Live) -> str:
    """Returns the page's URL. It is served until `stack` is closed."""
    if listen is None:
        with suppress(RunError):
            return await stack.enter_async_context(http.serve(_USUAL_PAGE, live.service, live, _SPARE_PORTS))
    return await stack.enter_async_context(http.serve(listen or "127.0.0.1:0", live.service, live))


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])
