"""A service's folder: its lock, saved state and recordings. A slow or full disk never delays a tick."""

import asyncio
import contextlib
import fcntl
import os
from pathlib import Path
from typing import Generic, TypeVar

from clockchoir.errors import UnavailableError
from clockchoir.protocol.messages import Message
from clockchoir.runtime.recording import Recorder, Row
from clockchoir.runtime.state import Saved, StateError, StateFile
from clockchoir.site.tables import Site

INSTALLED_SITES, INSTALLED_STATE = Path("/etc/clockchoir"), Path("/var/lib/clockchoir")
"""Where the units in deploy/ look."""
_MAX_WAITING_ROWS = 3600
_CLOSING_S = 5.0

Order = TypeVar("Order", bound=Message)


def storage_folder(site: Site, site_path: Path) -> Path:
    if site.storage.directory:
        return site_path.parent / Path(site.storage.directory).expanduser()
    if systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(systemd.split(":")[0])
    # So that a command typed at a shell finds what the installed services wrote.
    if INSTALLED_SITES.resolve() in (site_path.parent.resolve(), site_path.resolve().parent):
        return INSTALLED_STATE
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "clockchoir" / site.name


def _open_lock(path: Path) -> int:
    try:
        return os.open(path, os.O_CREAT | os.O_RDWR, 0o644)
    except PermissionError:
        # Left by a command that root ran. Except on NFS, reading is enough to lock it.
        return os.open(path, os.O_CREAT | os.O_RDONLY, 0o644)


class KeptOrder(Generic[Saved]):
    """An operator's latest order, on disk, as a broker forgets retained messages when it restarts."""

    def __init__(self, path: Path, model: type[Saved]) -> None:
        self._file = StateFile(path, model)
        self._latest: Saved | None = None
        self._written: Saved | None = None
        self._writing: asyncio.Future[None] | None = None
        self.problem: str | None = None

    def load(self) -> Saved | None:
        try:
            self._latest = self._written = self._file.load()
        except StateError as error:
            self.problem = str(error)
        return self._latest

    def hear(self, order: Saved) -> None:
        self._latest = order
        self.save()

    def save(self) -> None:
        """Starts to write the order, if it is new and the disk is free."""
        if self._latest and self._latest != self._written and (not self._writing or self._writing.done()):
            self._writing = asyncio.get_running_loop().run_in_executor(None, self._write, self._latest)

    def _write(self, order: Saved) -> None:
        try:
            self._file.save(order)
            self._written, self.problem = order, None
        except StateError as error:
            self.problem = str(error)


class Storage(Generic[Saved]):
    """Owns the service's lock, and the state and rows that wait for the disk."""

    def __init__(self, folder: Path, site: Site, name: str, model: type[Saved]) -> None:
        self._folder, self._name = folder, name
        self._state = StateFile(folder / f"{name}.json", model)
        self._recorder = Recorder(folder / "recordings", site, name) if site.storage.keep_days else None
        self._rows: list[Row] = []
        self._writing: asyncio.Future[None] | None = None
        self._lock: int | None = None
        self.problems: dict[str, str | None] = {"state": None, "recording": None}

    def lock(self) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._lock = _open_lock(self._folder / f"{self._name}.lock")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UnavailableError(
                f"{self._name} is already running on this host (see {self._folder}); stop it first"
            ) from None
        except OSError as error:
            self.problems["state"] = f"cannot use {self._folder}: {error.strerror}; set storage.directory"

    def load(self) -> Saved | None:
        try:
            return self._state.load()
        except StateError as error:
            self.problems["state"] = str(error)
            return None

    def kept_order(self, model: type[Order]) -> KeptOrder[Order]:
        return KeptOrder(self._folder / f"{self._name}.order.json", model)

    def record(self, row: Row) -> None:
        if self._recorder and len(self._rows) < _MAX_WAITING_ROWS:
            self._rows.append(row)

    def save(self, saved: Saved | None) -> None:
        """Starts to write that and the rows so far, unless the disk is still busy with the last lot."""
        if not self._writing or self._writing.done():
            rows, self._rows = self._rows, []
            self._writing = asyncio.get_running_loop().run_in_executor(None, self._write, saved, rows)

    async def close(self, saved: Saved | None) -> None:
        """Gives up on a disk that hangs."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_CLOSING_S):
                if self._writing:
                    await self._writing
                self.save(saved)
                if self._writing:
                    await self._writing
        if self._lock is not None:
            os.close(self._lock)

    def _write(self, saved: Saved | None, rows: list[Row]) -> None:
        try:
            if saved:
                self._state.save(saved)
                self.problems["state"] = None
        except StateError as error:
            self.problems["state"] = str(error)
        try:
            if self._recorder and rows:
                self._recorder.write(rows)
                self.problems["recording"] = None
        except OSError as error:
            self.problems["recording"] = (
                f"cannot record in {self._folder}: {error.strerror}; steering goes on"
            )
