"""Checkpoints on disk. A process writes one file, and reads those of every shard of its kind."""

import asyncio
import os
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

from fusiond.config.schema import Config
from fusiond.daemon.assignment import Assignment, digest, slug
from fusiond.daemon.logs import about, log
from fusiond.daemon.state import Owns, States, is_made
from fusiond.daemon.state.totals import TotalsFile
from fusiond.errors import InputError
from fusiond.formats import checkpoints
from fusiond.formats.checkpoints import Checkpoint, DamagedError, NewerError

MAX_BYTES = 512 << 20
_TURN = 0.02  # seconds of packing between two turns of the event loop


class DiskStore:
    file: Path | None

    def __init__(self, path: Path, config: Config, assignment: Assignment) -> None:
        # Every configuration of this user shares the platform's folder, so each has its own inside it.
        own = f"{slug(path.stem)}-{digest(str(path.absolute()))}"
        self.folder = config.state_dir or platformdirs.user_state_path("fusiond") / own
        stem = slug(path.stem) + ".standby" * assignment.standby
        self.file = self._file = self.folder / f"{stem}.{assignment.part}.checkpoint"
        self.place = str(self.folder)
        self.saved: float | None = None  # when the last checkpoint was written
        self.failures = 0
        self._patterns = f"*.{assignment.kind}", f"*.{assignment.kind}-*of*"
        self._newest = 0.0
        self._totals = TotalsFile(self._file.with_suffix(".totals"))

    async def fetch(self, groups: Collection[str], owns: Owns | None = None) -> dict[str, Any]:
        return self.load(groups, owns)

    def totals(self) -> list[tuple[str, bytes]]:
        return self._totals.read(self._files(".totals"))

    def note_totals(self, messages: Iterable[tuple[str, bytes]]) -> None:
        self._totals.note(messages)

    def forget(self, group: str) -> None:
        """The next checkpoint is written without it."""

    async def keep(self, states: States, own: Collection[str]) -> None:
        """Every group's, whoever publishes it: this disk may be the only one that a restart can read."""
        packed, began = [], time.monotonic()
        for name, state in states:
            packed.append(checkpoints.pack(name, state))
            if time.monotonic() - began > _TURN:
                await asyncio.sleep(0.001)
                began = time.monotonic()
        saved = self._next_time()
        await asyncio.to_thread(lambda: self.write(checkpoints.join(saved, packed)))

    def load(self, groups: Collection[str], owns: Owns | None = None) -> dict[str, Any]:
        """Each group's newest snapshot, whichever shard wrote it."""
        newest: dict[str, tuple[float, Any]] = {}
        with suppress(OSError):
            for unfinished in self.folder.glob(f"{self._file.name}.*.tmp"):
                unfinished.unlink()
        for file in self._files():
            checkpoint = self._read(file)
            if checkpoint is None:
                continue
            self._newest = max(self._newest, checkpoint.saved)
            for name, state in checkpoint.groups.items():
                wanted = name in groups or (owns is not None and is_made(state) and owns(name))
                if wanted and (name not in newest or checkpoint.saved > newest[name][0]):
                    newest[name] = checkpoint.saved, state
        return {name: state for name, (_, state) in newest.items()}

    def encode(self, states: States) -> list[bytes]:
        return checkpoints.encode(self._next_time(), states)

    def _next_time(self) -> float:
        """Later than all that was loaded, even if the clock has since been set back."""
        self._newest = max(time.time(), self._newest + 0.001)
        return self._newest

    def write(self, data: list[bytes]) -> None:
        """Replace the file in one step. A failure is logged and leaves the old file as it was."""
        unfinished = self._file.with_name(f"{self._file.name}.{os.getpid()}.tmp")
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with unfinished.open("wb") as file:
                file.writelines(data)
                file.flush()
                os.fsync(file.fileno())
            unfinished.replace(self._file)
        except OSError as error:
            self.failures += 1
            with suppress(OSError):
                unfinished.unlink()
            text = "cannot write the checkpoint %s: %s. Check state_dir"
            log.warning(text, self._file, error.strerror, extra=about("checkpoint"))
            return
        self.saved = time.time()
        with suppress(OSError):  # not every system can sync a folder
            folder = os.open(self.folder, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)

    def _files(self, suffix: str = ".checkpoint") -> list[Path]:
        try:
            return sorted(file for pattern in self._patterns for file in self.folder.glob(pattern + suffix))
        except OSError:
            return []  # the first write reports it

    def _read(self, file: Path) -> Checkpoint | None:
        try:
            if file.stat().st_size > MAX_BYTES:
                raise DamagedError(f"is larger than {MAX_BYTES >> 20} MB")
            return checkpoints.decode(file.read_bytes())
        except NewerError as error:
            raise InputError(f"{file}: {error}. Upgrade fusiond, or move the file away") from None
        except DamagedError as error:
            _set_aside(file, str(error))
        except FileNotFoundError:
            pass  # another shard has just set it aside
        except OSError as error:
            _set_aside(file, f"cannot be read ({error.strerror})")
        return None


def _set_aside(file: Path, reason: str) -> None:
    aside = file.with_name(f"{file.name}.damaged-{time.time_ns()}")
    try:
        file.rename(aside)
        outcome = f"It is kept as {aside.name}"
    except OSError as error:
        outcome = f"It cannot be moved ({error.strerror})"
    log.warning("the checkpoint %s is damaged: it %s. %s", file, reason, outcome, extra=about("checkpoint"))
