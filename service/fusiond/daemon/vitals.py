"""A process that can no longer do its job exits, so that its supervisor starts one that can."""

import errno
import faulthandler
import os
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from fusiond.daemon.logs import about, log
from fusiond.errors import RunError

PATIENCE = 30  # checks, a second apart, for which a fault must last
HUNG = 120  # seconds without a turn of the event loop. A reload of many thousand groups takes less
_ERRORS = 10  # fewer are bad luck, and not a broken engine


class BrokenEngineError(RunError):
    """Its state must not be saved."""


class Vitals:
    def __init__(self) -> None:
        self.longest_period = 0.0
        self._checks = 0
        self._errors = 0  # since the last result
        self._first_error = self._last_error = 0
        self._starved = self._orphaned = 0  # checks in a row

    def note_result(self) -> None:
        self._errors = 0

    def note_error(self) -> None:
        if not self._errors or self._checks - self._last_error > self._allowance:
            self._errors, self._first_error = 0, self._checks
        self._errors += 1
        self._last_error = self._checks

    def check(self, without_own_broker: bool) -> None:
        """Call once a second. Raises RunError when the process should end."""
        self._checks += 1
        self._starved = self._starved + 1 if _out_of_descriptors() else 0
        self._orphaned = self._orphaned + 1 if without_own_broker else 0
        if self._errors >= _ERRORS and self._last_error - self._first_error >= self._allowance:
            raise BrokenEngineError("stopping, because internal errors have left no estimate; see the log")
        if self._starved >= PATIENCE:
            raise RunError("stopping, because no more files or sockets can be opened; see `ulimit -n`")
        if self._orphaned >= PATIENCE:
            raise RunError("stopping, because the embedded broker does not answer")

    @contextmanager
    def watchdog(self) -> Iterator[None]:
        """Ends the process from a thread if `check` is no longer called. A stop does not count."""
        ended = threading.Event()

        def watch() -> None:
            seen, still = self._checks, 0
            while still < HUNG:
                if ended.wait(1):
                    return
                seen, still = self._checks, still + 1 if seen == self._checks else 0
            text = "stopping, because the event loop has hung for %d s; please report what follows"
            log.critical(text, HUNG, extra=about("error"))
            faulthandler.dump_traceback(2)
            os._exit(1)

        threading.Thread(target=watch, name="watchdog", daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    @property
    def _allowance(self) -> float:
        """In this many checks, a working engine has published."""
        return max(PATIENCE, 3 * self.longest_period)


def _out_of_descriptors() -> bool:
    try:
        socket.socket().close()
    except OSError as error:
        return error.errno in (errno.EMFILE, errno.ENFILE)
    return False
