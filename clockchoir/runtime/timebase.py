"""Epochs: taken from the host clock at start, and carried on by the time since boot.

A core's epochs never jump. When a step of the host clock is taken up, only their dates do:
    epoch in a message, a file or on the page = the core's epoch + `jumped_epochs`
"""

import asyncio
import math
import time

from clockchoir.site.tables import Site

_STEP_EPOCHS, _LEAST_STEP_S = 0.1, 0.02
_TRIES, _PROMPT_S = 5, 1e-3


def _since_boot_s() -> float:
    """Unlike `time.monotonic` on Linux, it counts a suspension, which would otherwise pass for a step."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if hasattr(time, "CLOCK_BOOTTIME") else time.monotonic()


def _host_boot_s() -> float:
    """When the host booted, by its clock as it is now. A stall between two readings must not count."""
    tries = []
    for _ in range(_TRIES):
        before_s, unix_s, after_s = _since_boot_s(), time.time(), _since_boot_s()
        tries.append((after_s - before_s, unix_s - after_s))
        if after_s - before_s < _PROMPT_S:
            break
    return min(tries)[1]


class Timebase:
    """Owns the tie between the time since boot and epochs."""

    def __init__(self, site: Site) -> None:
        self.interval_s = site.interval_s
        self.speed, self._start_s = site.pace.speed, site.pace.start_unix_s
        self.origin_epoch = math.floor(self._start_s / site.interval_s)
        """Where a rig's simulated time is zero."""
        self.boot_s = _host_boot_s()
        """The date that we give the host's boot, in seconds since 1970."""
        self.jumped_epochs = 0

    def epochs(self) -> float:
        elapsed_s = _since_boot_s() + self.boot_s - self._start_s
        return self.origin_epoch - self.jumped_epochs + elapsed_s * self.speed / self.interval_s

    def epoch(self) -> int:
        return math.floor(self.epochs())

    def now_s(self) -> float:
        return self.epochs() * self.interval_s

    def date_s(self, epochs: float) -> float:
        """In seconds since 1970."""
        return (epochs + self.jumped_epochs) * self.interval_s

    def real_s(self, epochs: float) -> float:
        return epochs * self.interval_s / self.speed

    async def sleep_until(self, epochs: float) -> None:
        await asyncio.sleep(max(0.0, self.real_s(epochs - self.epochs())))

    def host_step_epochs(self) -> float:
        """How far the host clock has been stepped from our dates; 0 if by nothing that matters."""
        step_s = _host_boot_s() - self.boot_s
        matters = abs(step_s) > max(self.real_s(_STEP_EPOCHS), _LEAST_STEP_S)
        return step_s / self.real_s(1) if matters else 0.0

    def take_up(self, step_epochs: float, jump_epochs: int) -> None:
        """Dates move by the step. What the jump leaves of it makes the present epoch longer or shorter."""
        self.boot_s += self.real_s(step_epochs)
        self.jumped_epochs += jump_epochs
