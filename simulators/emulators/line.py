"""Serves one emulator on a pseudo-terminal, as a USB serial adapter would.

The line holds only the master side. Reading that fails while no program has the other side open, which is
how an opening is noticed. A port closed and reopened within one turn of the event loop was never closed.
"""

import asyncio
import contextlib
import os
import tty
from collections.abc import Callable
from pathlib import Path

from simulators.emulators.host import Host
from simulators.emulators.interfaces import Emulator

_LOOK_FOR_PROGRAM_S = 0.02
"""In real seconds."""


class EmulatedLine(Host):
    def __init__(self, emulator: Emulator, path: Path, now_s: Callable[[], float], speed: float) -> None:
        super().__init__(emulator, now_s, speed)
        self.address = str(path)
        self._path = path
        self._master: int | None = None
        self._in_use = False

    def plug(self) -> None:
        if self._master is not None:
            return
        master, slave = os.openpty()
        try:
            # With echo on, the device would hear its own output.
            tty.setraw(slave)
            os.set_blocking(master, False)
            if self._path.is_symlink():
                self._path.unlink()
            self._path.symlink_to(os.ttyname(slave))
        except OSError:
            os.close(master)
            raise
        finally:
            os.close(slave)
        self._master = master
        self._wake.set()

    def unplug(self) -> None:
        if self._master is None:
            return
        self._set_in_use(self._master, False)
        self._path.unlink(missing_ok=True)
        os.close(self._master)
        self._master = None

    def _wait_s(self) -> float:
        looking = self._master is not None and not self._in_use
        return min(super()._wait_s(), _LOOK_FOR_PROGRAM_S) if looking else super()._wait_s()

    def _exchange(self) -> None:
        master, now_s = self._master, self._now_s()
        if master is not None:
            received = _read(master)
            if received is not None and not self._in_use:
                self._emulator.output(now_s)  # Sent while nobody listened.
                self._emulator.opened(now_s)
            self._set_in_use(master, received is not None)
            if received:
                self._emulator.receive(received, now_s)
        data = self._emulator.output(now_s)
        if data and master is not None and self._in_use:
            # What does not fit is lost, as on a wire.
            with contextlib.suppress(OSError):
                os.write(master, data)

    def _set_in_use(self, master: int, in_use: bool) -> None:
        # An unused master always counts as readable, so watching it would spin.
        if in_use and not self._in_use:
            asyncio.get_running_loop().add_reader(master, self._wake.set)
        elif self._in_use and not in_use:
            asyncio.get_running_loop().remove_reader(master)
        self._in_use = in_use


def _read(master: int) -> bytes | None:
    """None while no program has the port open."""
    try:
        return os.read(master, 4096) or None
    except BlockingIOError:
        return b""
    except OSError:
        return None
