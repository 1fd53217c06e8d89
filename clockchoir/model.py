"""The paper's two-state clock: x[k+1] = A x[k] + B u[k] + v[k], with x = (phase_s, frequency)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
DAY_S = 86_400.0
LONGEST_MEMORY_S = 1e7


def transition(interval_s: float) -> Array:
    return np.array([[1.0, interval_s], [0.0, 1.0]])


def steering_input(interval_s: float) -> Array:
    return np.array([interval_s, 1.0])


def follow_steer(pending: float, lag_s: float, span_s: float) -> tuple[float, float]:
    """A clock's frequency follows its steer through a first-order lag; `pending` is the part yet to follow.

    Returns the phase that the lag withholds over that span, and what is pending at its end.
    """
    followed = -pending * math.expm1(-span_s / lag_s) if lag_s else pending
    return lag_s * followed, pending - followed


def process_covariance(white_fm: float, random_walk_fm: float, interval_s: float) -> Array:
    """The paper's Q_s."""
    t, walk = interval_s, random_walk_fm**2
    return np.array([[t * white_fm**2 + t**3 / 3 * walk, t**2 / 2 * walk], [t**2 / 2 * walk, t * walk]])


@dataclass(frozen=True)
class ClockNoise:
    white_fm: float
    random_walk_fm: float
    aging_per_day: float

    @property
    def filter_walk_fm(self) -> float:
        """The random walk that a filter without an ageing state should assume.

        Such a filter averages frequency over white_fm / walk seconds and lags an ageing clock by as
        long. Noise and lag balance at (white_fm / (2 ageing))^(2/3) seconds, so that caps the average.
        """
        for_aging = self.white_fm ** (1 / 3) * (2 * self.aging_per_day / DAY_S) ** (2 / 3)
        return float(max(self.random_walk_fm, for_aging, self.white_fm / LONGEST_MEMORY_S))

    def covariance(self, interval_s: float) -> Array:
        walk_fm = max(self.random_walk_fm, self.white_fm / LONGEST_MEMORY_S)
        return process_covariance(self.white_fm, walk_fm, interval_s)

    def frequency_drift(self, span_s: float) -> float:
        """1σ of the change in its frequency over that time."""
        return float(np.hypot(self.random_walk_fm * np.sqrt(span_s), self.aging_per_day * span_s / DAY_S))

    def holdover_sigma_s(self, alone_s: float) -> float:
        """How far it strays at the frequency that such a filter last gave it."""
        unknown_frequency = 2 * self.white_fm * self.filter_walk_fm * alone_s**2
        aging = (self.aging_per_day / DAY_S * alone_s**2 / 2) ** 2
        return float(np.sqrt(self.covariance(alone_s)[0, 0] + unknown_frequency + aging))


def clamp(value: float, limit: float) -> float:
    return limit if value > limit else -limit if value < -limit else value


def clip_between(value: float, one: float, other: float) -> float:
    """The limits may be in either order."""
    return sorted((value, one, other))[1]


def wrap(value_s: float, cycle_s: float) -> float:
    """The value nearest zero among those a whole number of cycles away."""
    return value_s - cycle_s * round(value_s / cycle_s)
