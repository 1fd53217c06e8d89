"""Another account of where the ensemble stands than the one that the supervisor steers by."""

import math
from typing import NamedTuple, Self

from clockchoir import tuning


class Lead(NamedTuple):
    """How much further ahead of true time the mean is by that account, at one epoch."""

    epoch: int
    phase_s: float
    frequency: float = 0.0
    sigma_s: float = 0.0
    frequency_sigma: float = 0.0

    def at(self, epoch: int, interval_s: float) -> Self:
        elapsed_s = (epoch - self.epoch) * interval_s
        sigma_s = math.hypot(self.sigma_s, self.frequency_sigma * elapsed_s)
        return type(self)(
            epoch, self.phase_s + self.frequency * elapsed_s, self.frequency, sigma_s, self.frequency_sigma
        )

    def less(self, other: Self) -> Self:
        """This account, seen from another of the same epoch."""
        return type(self)(
            self.epoch,
            self.phase_s - other.phase_s,
            self.frequency - other.frequency,
            math.hypot(self.sigma_s, other.sigma_s),
            math.hypot(self.frequency_sigma, other.frequency_sigma),
        )

    @property
    def is_moving(self) -> bool:
        return abs(self.frequency) > tuning.DISSENT_SIGMAS * self.frequency_sigma

    @property
    def is_noise(self) -> bool:
        return abs(self.phase_s) <= tuning.DISSENT_SIGMAS * self.sigma_s and not self.is_moving


class Evidence(NamedTuple):
    """What one receiver's reading says of the filter's account."""

    miss_s: float
    sigma_s: float
    taken_s: float = 0.0
    taken_frequency: float = 0.0
    """These two are how far the filter gave way to it."""
    disputed: Lead | None = None
    """If that receiver is in dispute, where it put the ensemble when that began."""
