"""An event loop and signals that work on every platform."""

import asyncio
import signal
import sys
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


def run_loop(job: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`, whose loop on Windows cannot watch an MQTT client's socket. Prefers uvloop."""
    factory: Callable[[], asyncio.AbstractEventLoop]
    try:
        import uvloop

        factory = uvloop.new_event_loop
    except ImportError:
        factory = asyncio.SelectorEventLoop
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(job)


def on_signal(name: str, action: Callable[[], object]) -> None:
    """Does nothing for a signal that the platform lacks."""
    loop = asyncio.get_running_loop()
    if sys.platform != "win32":
        loop.add_signal_handler(getattr(signal, name), action)
    elif hasattr(signal, name):
        signal.signal(getattr(signal, name), lambda *_: loop.call_soon_threadsafe(action))
