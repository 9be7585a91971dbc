"""Starts the command as a fork of a process that has imported it, which saves half a second each time.

A fork has its own id, signals, environment, output and exit status. Only the tests turn this on, since a
benchmark must count the imports. `Process([*FUSIOND, ...])` always starts the interpreter anew.
"""

import multiprocessing
import os
import signal
import subprocess
import sys

from fusiond.cli import main

_IMPORTED = ["fusiond.cli", "fusiond.daemon.process", "fusiond.replay.job", "fusiond.engine.design"]
_context = None
_settings = {}


def enable():
    global _context, _settings
    _context, _settings = multiprocessing.get_context("forkserver"), _read_at_start(os.environ)
    _context.set_forkserver_preload(_IMPORTED)


def _read_at_start(env):
    return {name: value for name, value in env.items() if name.startswith(("PYTHON", "LC_", "LANG", "TZ"))}


def can_serve(env):
    return _context is not None and _read_at_start(env) == _settings


def _become(arguments, stdout, stderr, env):
    for descriptor, path in ((1, stdout), (2, stderr)):
        with path.open("ab") as file:
            os.dup2(file.fileno(), descriptor)
    os.environ.clear()
    os.environ.update(env)
    sys.argv = ["fusiond", *arguments]
    main()


class Fork:
    """As much of `subprocess.Popen` as the tests use. Its output is added to the files at these paths."""

    def __init__(self, arguments, stdout, stderr, env):
        self._arguments = arguments
        self._process = _context.Process(target=_become, args=(arguments, stdout, stderr, dict(env)))
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self._arguments, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
