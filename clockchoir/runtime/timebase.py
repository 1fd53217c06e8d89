"""Epochs: taken from the host clock at start, and carried on by monotonic time."""

import asyncio
import math
import time

from clockchoir.site.tables import Site

_STEP_EPOCHS = 0.1
_PEER_EPOCHS = 60
# A message for epoch k + 1 is sent between k + 0.5 and k + 0.75.
_USUAL_LEAD_EPOCHS = 0.4


class Timebase:
    """Owns the tie between monotonic time and epochs, and when a host clock's step may move it."""

    def __init__(self, site: Site) -> None:
        self.interval_s = site.interval_s
        self.speed, self._start_s = site.pace.speed, site.pace.start_unix_s
        self.origin_epoch = math.floor(self._start_s / site.interval_s)
        """Where a rig's simulated time is zero."""
        self._anchor()

    def _anchor(self) -> None:
        self._unix_minus_monotonic_s = time.time() - time.monotonic()
        self._agreed_epochs = self.epochs()
        self._host_is_confirmed = False

    def epochs(self) -> float:
        elapsed_s = time.monotonic() + self._unix_minus_monotonic_s - self._start_s
        return self.origin_epoch + elapsed_s * self.speed / self.interval_s

    def epoch(self) -> int:
        return math.floor(self.epochs())

    def now_s(self) -> float:
        return self.epochs() * self.interval_s

    def real_s(self, epochs: float) -> float:
        return epochs * self.interval_s / self.speed

    async def sleep_until(self, epochs: float) -> None:
        await asyncio.sleep(max(0.0, self.real_s(epochs - self.epochs())))

    def host_step_s(self) -> float:
        """How far the host clock has been stepped since we took its time; 0 if by nothing that matters."""
        step_s = time.time() - time.monotonic() - self._unix_minus_monotonic_s
        return step_s if abs(step_s) > max(self.real_s(_STEP_EPOCHS), 0.05) else 0.0

    def heard_peer(self, epoch: int) -> None:
        now = self.epochs()
        lead = epoch - now - _USUAL_LEAD_EPOCHS
        if abs(lead) < 1:
            self._agreed_epochs = now
        elif (step_s := self.host_step_s()) and abs(lead - step_s / self.real_s(1)) < 1:
            self._host_is_confirmed = True

    def follow_host(self) -> bool:
        """Takes up a stepped host clock unless our peers still keep our time. True if epochs jumped."""
        step_s = self.host_step_s()
        if not step_s:
            return False
        is_small = abs(step_s) < self.real_s(1)
        if is_small or self._host_is_confirmed or self.epochs() - self._agreed_epochs > _PEER_EPOCHS:
            self._anchor()
            return not is_small
        return False
