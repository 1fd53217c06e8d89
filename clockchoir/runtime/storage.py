"""A service's folder: its lock, saved state and recordings.

Only detached threads touch the disk, so one that is slow, full or hung delays neither a tick nor the exit.
"""

import asyncio
import contextlib
import fcntl
import os
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from clockchoir.errors import UnavailableError
from clockchoir.protocol.messages import Message
from clockchoir.runtime.recording import Recorder, Row
from clockchoir.runtime.state import Anchor, Saved, StateError, StateFile
from clockchoir.runtime.threads import DetachedThreads
from clockchoir.site.tables import Site

INSTALLED_SITES, INSTALLED_STATE = Path("/etc/clockchoir"), Path("/var/lib/clockchoir")
"""Where the units in deploy/ look."""
_MAX_WAITING_ROWS = 3600
_OPENING_S, _HUNG_S, _CLOSING_S = 10.0, 10.0, 5.0
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")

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


def boot_id() -> str:
    """Empty where the system does not tell."""
    try:
        return _BOOT_ID.read_text().strip()
    except OSError:
        return ""


class _Errand:
    """Owns the one job that may be out at the disk."""

    def __init__(self) -> None:
        self._job: asyncio.Future[None] | None = None
        self._since_s = 0.0

    @property
    def is_out(self) -> bool:
        return self._job is not None and not self._job.done()

    @property
    def is_hung(self) -> bool:
        return self.is_out and time.monotonic() - self._since_s >= _HUNG_S

    def start(self, job: Callable[[], None]) -> None:
        self._job, self._since_s = asyncio.wrap_future(DetachedThreads().submit(job)), time.monotonic()

    async def finish(self) -> None:
        """Raises what the job raised. If the wait is cancelled, the job is still out."""
        if self._job:
            await asyncio.shield(self._job)


class KeptOrder(Generic[Order]):
    """An operator's latest order, on disk, as a broker forgets retained messages when it restarts."""

    def __init__(self, path: Path, model: type[Order]) -> None:
        self._file = StateFile(path, model)
        self._heard: Order | None = None
        self._written: Order | None = None
        self._to_obey: Order | None = None
        self.errand = _Errand()
        self.problem: str | None = None

    def load(self) -> Order | None:
        """Blocks."""
        try:
            self._to_obey = self._written = self._file.load()
        except StateError as error:
            self.problem = str(error)
        return self._written

    def take_loaded(self) -> Order | None:
        """Once, however late the disk gave it, unless a newer one has been heard."""
        if order := self._to_obey:
            self._to_obey = None
        return None if self._heard else order

    def hear(self, order: Order) -> None:
        self._heard = order
        self.save()

    def save(self) -> None:
        """Starts to write the order, if it is new and the disk is free."""
        if self._heard and self._heard != self._written and not self.errand.is_out:
            self.errand.start(partial(self._write, self._heard))

    def _write(self, order: Order) -> None:
        try:
            self._file.save(order)
            self._written, self.problem = order, None
        except StateError as error:
            self.problem = str(error)


class Found(NamedTuple, Generic[Saved]):
    """What the last run left."""

    anchor: Anchor | None = None
    saved: Saved | None = None
    saved_anchor: Anchor | None = None
    """That the dates in `saved` go by."""


class Storage(Generic[Saved]):
    """Owns the service's lock, and the state, orders and rows that wait for the disk."""

    def __init__(self, folder: Path, site: Site, name: str, model: type[Saved]) -> None:
        self._folder, self._name = folder, name
        self._state = StateFile(folder / f"{name}.json", model)
        self._anchor = StateFile(folder / f"{name}.anchor.json", Anchor)
        self._written_anchor: Anchor | None = None
        self._recorder: Recorder | None = None
        self._keep_days = 0
        self._rows: list[Row] = []
        self._orders: list[KeptOrder[Any]] = []
        self._errand = _Errand()
        self._found: Found[Saved] = Found()
        self._lock: int | None = None
        self._problems: dict[str, str | None] = {"state": None, "recording": None}
        self.take_site(site)

    def take_site(self, site: Site) -> None:
        if (days := site.storage.keep_days) != self._keep_days:
            self._recorder = Recorder(self._folder / "recordings", site, self._name) if days else None
            self._keep_days, self._problems["recording"] = days, None

    @property
    def problems(self) -> dict[str, str | None]:
        """None for each that does not stand."""
        is_hung = self._errand.is_hung or any(order.errand.is_hung for order in self._orders)
        hung = f"the disk that holds {self._folder} does not answer; steering goes on, but nothing is saved"
        order = next((order.problem for order in self._orders if order.problem), None)
        return self._problems | {"order": order, "disk": hung if is_hung else None}

    def kept_order(self, model: type[Order]) -> KeptOrder[Order]:
        """Call before `open`."""
        order = KeptOrder(self._folder / f"{self._name}.order.json", model)
        self._orders.append(order)
        return order

    async def open(self) -> Found[Saved]:
        """Takes the lock, or raises `UnavailableError`. Gives up on a disk that hangs."""
        self._errand.start(self._read)
        try:
            async with asyncio.timeout(_OPENING_S):
                await self._errand.finish()
        except TimeoutError:
            self._problems["state"] = f"cannot read {self._state.path} in time; starting without it"
        return self._found

    def _read(self) -> None:
        self._take_lock()
        for order in self._orders:
            order.load()
        # Without it the dates are the host's, as at a first start.
        with contextlib.suppress(StateError):
            self._found = Found(self._anchor.load())
        self._found = Found(self._found.anchor, self.load(), self._state.loaded_anchor)

    def _take_lock(self) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            self._lock = _open_lock(self._folder / f"{self._name}.lock")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UnavailableError(
                f"{self._name} is already running on this host (see {self._folder}); stop it first"
            ) from None
        except OSError as error:
            self._problems["state"] = f"cannot use {self._folder}: {error.strerror}; set storage.directory"

    def load(self) -> Saved | None:
        """Blocks."""
        try:
            return self._state.load()
        except StateError as error:
            self._problems["state"] = str(error)
            return None

    def record(self, row: Row) -> None:
        if self._recorder and len(self._rows) < _MAX_WAITING_ROWS:
            self._rows.append(row)

    @property
    def is_busy(self) -> bool:
        return self._errand.is_out

    def save(self, saved: Saved | None, anchor: Anchor) -> None:
        """Starts to write those and the rows so far, unless the disk is still busy with the last lot."""
        if not self.is_busy:
            rows, self._rows = self._rows, []
            self._errand.start(partial(self._write, saved, anchor, rows))

    async def close(self, saved: Saved | None, anchor: Anchor) -> None:
        """Gives up on a disk that hangs, and leaves the lock to the end of the process."""
        errands = [self._errand, *(order.errand for order in self._orders)]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_CLOSING_S):
                await asyncio.gather(*(errand.finish() for errand in errands), return_exceptions=True)
                self.save(saved, anchor)
                for order in self._orders:
                    order.save()
                await asyncio.gather(*(errand.finish() for errand in errands))
                if self._lock is not None:
                    self._errand.start(partial(os.close, self._lock))
                    await self._errand.finish()

    def _write(self, saved: Saved | None, anchor: Anchor, rows: list[Row]) -> None:
        # A disk that refuses this refuses the state too, and one alarm will do.
        with contextlib.suppress(StateError):
            if anchor != self._written_anchor:
                self._anchor.save(anchor)
                self._written_anchor = anchor
        try:
            if saved:
                self._state.save(saved, anchor)
                self._problems["state"] = None
        except StateError as error:
            self._problems["state"] = str(error)
        try:
            if (recorder := self._recorder) and rows:
                recorder.write(rows)
                self._problems["recording"] = None
        except OSError as error:
            self._problems["recording"] = (
                f"cannot record in {self._folder}: {error.strerror}; steering goes on"
            )
