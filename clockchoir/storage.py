"""A service's folder: its lock, saved state and recordings. A slow or full disk never delays a tick."""

import asyncio
import fcntl
import os
from pathlib import Path
from typing import Generic

from clockchoir.errors import UnavailableError
from clockchoir.recording import Recorder, Row
from clockchoir.site import Site
from clockchoir.state import Saved, StateError, StateFile

_MAX_WAITING_ROWS = 3600


def storage_folder(site: Site, site_path: Path) -> Path:
    if site.storage.directory:
        return site_path.parent / Path(site.storage.directory).expanduser()
    if systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(systemd.split(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "clockchoir" / site.name


class Storage(Generic[Saved]):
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
            self._lock = os.open(self._folder / f"{self._name}.lock", os.O_CREAT | os.O_RDWR, 0o644)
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

    def record(self, row: Row) -> None:
        if self._recorder and len(self._rows) < _MAX_WAITING_ROWS:
            self._rows.append(row)

    def save(self, saved: Saved | None) -> None:
        """Starts to write that and the rows so far, unless the disk is still busy with the last lot."""
        if not self._writing or self._writing.done():
            rows, self._rows = self._rows, []
            self._writing = asyncio.get_running_loop().run_in_executor(None, self._write, saved, rows)

    async def close(self, saved: Saved | None) -> None:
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
