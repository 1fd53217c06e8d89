"""How well a record pins down a deviation.

A variance estimate is close to chi-squared. Its degrees of freedom depend on the noise, which is named by the
exponent α of its frequency spectrum: 2 and 1 are white and flicker PM; 0, -1 and -2 are white, flicker and
random-walk FM.
"""

from math import comb

import numpy as np

from clockchoir.stability.estimators import differences
from clockchoir.stability.phase import Floats, Phase, detrended

_FEWEST_POINTS = 30
# With fewer, flicker PM often passes for white PM, whose interval is up to ten times narrower.
_FEWEST_POINTS_FOR_WHITE_PM = 100
_ENOUGH_POINTS = 1 << 18
# Total variance has b·T/τ - c degrees of freedom under FM noise (NIST SP 1065).
_TOTAL_B_C = {0: (1.50, 0.0), -1: (1.17, 0.22), -2: (0.93, 0.36)}


def noise_exponent(phase: Phase, m: int, order: int) -> int:
    """α at averaging factor m, within the range for which differences of this order converge.

    Where the record is too short to tell, take α from a shorter time, but never PM: its narrow intervals
    would be a claim that the record cannot support.
    """
    highest = 2 if len(phase) >= _FEWEST_POINTS_FOR_WHITE_PM * m else 1
    while m >= 1:
        if (alpha := _lag_one_exponent(phase.every(m), order)) is not None:
            return max(min(alpha, highest), 2 - 2 * order)
        m, highest = m // 2, 0
    return 0


def _lag_one_exponent(phase: Phase, order: int) -> int | None:
    """Riley and Greenhall's method: difference until stationary, then read the lag-1 autocorrelation."""
    count = min(len(phase), _ENOUGH_POINTS)
    if count < _FEWEST_POINTS:
        return None
    for taken in range(order + 1):
        series = differences(phase, 1, taken, 0, count - taken)
        if np.count_nonzero(~np.isnan(series)) < _FEWEST_POINTS - taken:
            return None
        series = detrended(series, max(2 - taken, 0))[0]
        products = series[1:] * series[:-1]
        products = products[~np.isnan(products)]
        variance = np.nanmean(series**2)
        if len(products) < _FEWEST_POINTS // 2 or variance == 0:
            return None
        correlation = max(float(products.mean() / variance), -0.99)
        delta = correlation / (1 + correlation)
        if delta < 0.25:
            break
    return 2 - 2 * taken - round(2 * delta)


def degrees_of_freedom(
    alpha: int, m: int, terms: int, order: int, *, overlapping: bool, modified: bool
) -> float:
    """From the correlation between terms (Greenhall and Riley, 2003).

    Their tables for large m are replaced by the sum itself, taken over a graded set of lags.
    """
    stride = m if overlapping else 1
    lags = _graded_lags(min(terms, (order + 1) * stride), stride)
    shifts = np.arange(-order, order + 1)
    weights = np.array([(-1) ** abs(k) * comb(2 * order, order + k) for k in shifts])
    covariance = _phase_covariance(lags[:, None] / stride + shifts, alpha, 1 if modified else m) @ weights
    summand = (1 - lags / terms) * (covariance / covariance[0]) ** 2
    return max(terms / (2 * float(np.trapezoid(summand, lags))), 1.0)


def total_degrees_of_freedom(alpha: int, m: int, terms: int) -> float:
    if alpha <= 0:
        b, c = _TOTAL_B_C[alpha]
        return max(b * (terms + 1) / m - c, 1.0)
    # Under PM, m terms at each end share the end point's noise, which adds 4 to a term's variance of 6.
    end_share = 4 * (m - 1) / (6 * terms + 8 * (m - 1))
    inner = degrees_of_freedom(alpha, m, terms, 2, overlapping=True, modified=False)
    return max(1 / (1 / inner + 2 * end_share**2), 1.0)


def bounds(deviation: Floats, freedom: Floats, confidence: float) -> tuple[Floats, Floats]:
    # Imported here so that a service can use the closed forms without loading scipy.
    from scipy.special import chdtri

    tail = (1 - confidence) / 2
    lower, upper = (deviation * np.sqrt(freedom / chdtri(freedom, share)) for share in (tail, 1 - tail))
    return lower, upper


def _graded_lags(last: int, stride: int) -> Floats:
    """Lags from 0 to `last`: all of those near a multiple of τ, where the correlation has its peaks."""
    offsets = np.round(np.geomspace(1, stride, 100))
    lags = np.arange(0, last + stride, stride)[:, None] + np.concatenate((-offsets, [0], offsets))
    return np.unique(np.clip(lags, 0, last))


def _phase_covariance(time: Floats, alpha: int, parts: int) -> Floats:
    """Up to a factor, the generalised autocovariance of phase averaged over τ/`parts`; time in units of τ."""
    power = 3 - alpha

    def of_integral(t: Floats) -> Floats:
        return np.asarray(np.abs(t) ** power * (_log(t) if alpha % 2 else 1.0))

    step = 1 / parts
    near = (of_integral(time - step) - 2 * of_integral(time) + of_integral(time + step)) * parts**2
    # Far from zero that second difference drowns in rounding, and equals the second derivative.
    size = np.maximum(np.abs(time), step)
    factor = power * (power - 1)
    far = size ** (power - 2) * (factor * _log(size) + 2 * power - 1 if alpha % 2 else factor)
    return np.where(size < 100 * step, near, far)


def _log(t: Floats) -> Floats:
    return np.log(np.where(t == 0, 1.0, np.abs(t)))
