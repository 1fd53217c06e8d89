"""What clocks share whose settings the driver changes anew, in RAM only, after each of their restarts."""

import asyncio
from abc import ABC, abstractmethod

from clockchoir.errors import DeviceError
from drivers.interfaces import Port

LOOK_AGAIN_S = 0.05
"""Between two looks at something that a clock does once a second."""


class VolatileClock(ABC):
    def __init__(self, port: Port, phase_meter: bool) -> None:
        self._port, self._phase_meter = port, phase_meter
        self._turn = asyncio.Lock()
        self._identity: str | None = None
        self._notes: list[str] = []

    async def identify(self) -> str:
        async with self._turn:
            return await self._read_identity()

    async def start(self) -> str:
        async with self._turn:
            return await self._take_over()

    async def stored_mode_changes(self, phase_meter: bool) -> list[str]:
        """Whatever is stored, `start` overrides it."""
        return []

    async def apply_stored_modes(self, phase_meter: bool) -> list[str]:
        return []

    async def _take_over(self) -> str:
        identity = await self._read_identity()
        if self._identity not in (None, identity):
            raise DeviceError(f"{self._port.name}: {identity} has taken the place of {self._identity}")
        await self._set_up()
        self._identity = identity
        return identity

    def _take_notes(self) -> tuple[str, ...]:
        notes, self._notes = tuple(self._notes), []
        return notes

    @abstractmethod
    async def _read_identity(self) -> str: ...

    @abstractmethod
    async def _set_up(self) -> None:
        """Stops the clock from steering itself, and reads its state afresh."""
