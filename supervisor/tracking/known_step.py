"""An error that a new site file has brought to light, as when an antenna's cable has been measured.

The loop would remove it as fast as any large error. Instead it is slewed out at a steady rate that is fed
forward, and the loop acts only on what the clocks' error differs by from what is left.
"""

from clockchoir.model import clamp, clip_between
from clockchoir.protocol.messages import Plan

_LEAST_S = 1e-12  # Below any counter's noise. The loop sees to the rest.


class KnownStep:
    """Owns what is left of it, and the part of the plan in force that slews it out."""

    def __init__(self) -> None:
        self.is_due = False
        """The next estimate of the clocks' error is to be taken for one."""
        self.left_s = 0.0
        """At the epoch that is being planned for."""
        self.rate = 0.0
        """That the clocks apply until then."""
        self._epoch = 0

    def advance(self, epoch: int, plan: Plan, interval_s: float) -> None:
        self.left_s += self.rate * max(0, min(epoch, plan.until_epoch) - self._epoch) * interval_s
        self._epoch, self.rate = epoch, self.rate if epoch <= plan.until_epoch else 0.0
        if abs(self.left_s) < _LEAST_S:
            self.left_s = 0.0

    def review(self, error_s: float) -> None:
        """For an estimate that has just been set from the bank, which may have found that nothing stepped."""
        self.left_s = error_s if self.is_due else clip_between(self.left_s, 0.0, error_s)
        self.is_due = False

    def plan(self, limit: float, span_s: float) -> float:
        """Returns the rate for a new plan, with which it takes at least so long."""
        self.rate = clamp(-self.left_s / span_s, limit)
        return self.rate
