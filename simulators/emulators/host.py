"""Runs one emulator in real time, for a program that opens `address`."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable

from simulators.emulators.interfaces import Emulator

# In real seconds.
_MIN_WAIT_S = 0.002
_MAX_WAIT_S = 0.25


class Host(ABC):
    address: str
    """The site file's `port`. Known from the first `plug` on, and the same after every other."""

    def __init__(self, emulator: Emulator, now_s: Callable[[], float], speed: float) -> None:
        self._emulator, self._now_s, self._speed = emulator, now_s, speed
        self._wake = asyncio.Event()

    @abstractmethod
    def plug(self) -> None: ...

    @abstractmethod
    def unplug(self) -> None: ...

    async def run(self) -> None:
        """Serves until cancelled, and then unplugs."""
        loop = asyncio.get_running_loop()
        self.plug()
        try:
            while True:
                self._wake.clear()
                self._exchange()
                timer = loop.call_later(self._wait_s(), self._wake.set)
                try:
                    await self._wake.wait()
                finally:
                    timer.cancel()
        finally:
            self.unplug()

    def _wait_s(self) -> float:
        due_in_s = (self._emulator.next_output_s() - self._now_s()) / self._speed
        return max(_MIN_WAIT_S, min(due_in_s, _MAX_WAIT_S))

    @abstractmethod
    def _exchange(self) -> None: ...
