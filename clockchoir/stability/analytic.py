"""Allan variances of free-running model clocks, in closed form."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from clockchoir.model import DAY_S


def clock_allan_variance(
    tau_s: ArrayLike, white_fm: float, random_walk_fm: float = 0.0, aging_per_day: float = 0.0
) -> NDArray[np.float64]:
    """σ1²/τ + σ2²τ/3 + (Dτ)²/2, where D is the change of fractional frequency per second."""
    tau = np.asarray(tau_s, dtype=np.float64)
    if not np.all(tau > 0):
        raise ValueError("averaging times must be positive")
    return white_fm**2 / tau + random_walk_fm**2 * tau / 3 + (aging_per_day / DAY_S * tau) ** 2 / 2


def ensemble_allan_variance(
    tau_s: ArrayLike,
    white_fm: ArrayLike,
    random_walk_fm: ArrayLike = 0.0,
    aging_per_day: ArrayLike = 0.0,
    *,
    weights: ArrayLike | None = None,
) -> NDArray[np.float64]:
    """The Allan variance of the weighted mean of independent clocks.

    Each figure is a list with an entry per clock, or one number for all. Weights default to equal and are
    scaled to add up to one. As in a site file, `aging_per_day` is 1σ of each clock's unknown ageing.
    """
    given = (1.0 if weights is None else weights, white_fm, random_walk_fm, aging_per_day)
    shares, *figures = np.broadcast_arrays(*(np.atleast_1d(np.asarray(each, float)) for each in given))
    if not shares.sum() > 0:
        raise ValueError("the weights must add up to a positive number")
    shares = shares / shares.sum()
    return clock_allan_variance(tau_s, *(float(np.linalg.norm(shares * figure)) for figure in figures))
