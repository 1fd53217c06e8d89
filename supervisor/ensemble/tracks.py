"""What the supervisor has heard from each clock, and what the clocks' steering has done beyond its plan."""

from clockchoir.model import clamp
from clockchoir.protocol.messages import STALE_EPOCHS, Estimate

_RESTART_EPOCHS = 3


class Applied:
    """The corrections that the clocks should have applied, and the phase that these add up to."""

    def __init__(self, epoch: int, interval_s: float) -> None:
        self.epoch, self._interval_s = epoch, interval_s
        self.total = 0.0
        """In force since the epoch before."""
        self.phase_s = 0.0
        self._past_s: dict[int, float] = {}

    def advance(self, epoch: int, total: float) -> None:
        self._past_s[self.epoch] = self.phase_s
        if len(self._past_s) > STALE_EPOCHS + 2:
            del self._past_s[next(iter(self._past_s))]
        self.phase_s += total * (epoch - self.epoch) * self._interval_s
        self.epoch, self.total = epoch, total

    def phase_at_s(self, epoch: int) -> float:
        if epoch in self._past_s:
            return self._past_s[epoch]
        return self.phase_s + self.total * (epoch - self.epoch) * self._interval_s


class Track:
    def __init__(self, name: str, interval_s: float) -> None:
        self.name, self._interval_s = name, interval_s
        self.estimate: Estimate | None = None
        """The latest that is not for a later epoch than the one being worked on."""
        self.newest: Estimate | None = None
        self.timescale: int | None = None
        """None while it keeps none, or is not heard."""
        self.own_s = 0.0
        """The phase that its steering has added, less the supervisor's part, at the present epoch."""
        self.surprise_s = self.hold_change = 0.0
        """How `own_s` and the long-term steer have just moved, against what was expected."""
        self.mark: tuple[int, int, float, float] | None = None
        """Era, epoch, `own_s` and long-term steer of the last estimate."""
        self._early: list[Estimate] = []

    def hear(self, estimate: Estimate) -> bool:
        """False if it is no newer than one already heard, or comes from a second agent of that name."""
        newest = self.newest
        if newest and estimate.epoch < newest.epoch + (1 if estimate.era == newest.era else _RESTART_EPOCHS):
            return False
        self.newest = estimate
        self._early = [*self._early[-3:], estimate]
        return True

    def advance(self, applied: Applied) -> None:
        self.surprise_s = self.hold_change = 0.0
        estimate = None
        while self._early and self._early[0].epoch <= applied.epoch:
            estimate = self._early.pop(0)
        if estimate:
            own_s = clamp(estimate.steered_s - applied.phase_at_s(estimate.epoch), 1e4)
            expected_s = self.own_at_s(applied.epoch)
            before, self.mark = self.mark, (estimate.era, estimate.epoch, own_s, estimate.hold_steer)
            self.estimate, self.own_s = estimate, self.own_at_s(applied.epoch)
            if before and before[0] == estimate.era:
                self.surprise_s, self.hold_change = self.own_s - expected_s, estimate.hold_steer - before[3]
        else:
            self.own_s = self.own_at_s(applied.epoch)

    def own_at_s(self, epoch: int) -> float:
        if not self.mark:
            return 0.0
        _, marked, own_s, hold_steer = self.mark
        return own_s + hold_steer * (epoch - marked) * self._interval_s
