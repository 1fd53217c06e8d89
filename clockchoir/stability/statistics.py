"""The statistics on offer, and the one function that computes any of them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import inf, isfinite, sqrt

import numpy as np
from numpy.typing import ArrayLike

from clockchoir.errors import DataError, UsageError
from clockchoir.model import DAY_S
from clockchoir.stability import confidence as intervals
from clockchoir.stability import estimators
from clockchoir.stability.phase import Floats, Integers, Phase, detrended, integrated, trimmed

# A base, and the multiples of each of its powers.
SPACINGS = {"octave": (2, (1,)), "decade": (10, (1, 2, 4))}


@dataclass(frozen=True)
class Statistic:
    title: str
    estimator: Callable[[Phase, Sequence[int], int], Iterator[estimators.Estimate]]
    order: int  # of the phase differences
    divisor: float  # of their mean square
    unit: str = ""  # "s" for a time; otherwise it is divided by τ and is a fractional frequency


STATISTICS = {
    "adev": Statistic("Allan deviation", estimators.spaced, 2, 2),
    "oadev": Statistic("Overlapping Allan deviation", estimators.overlapping, 2, 2),
    "mdev": Statistic("Modified Allan deviation", estimators.modified, 2, 2),
    "tdev": Statistic("Time deviation", estimators.modified, 2, 6, "s"),
    "hdev": Statistic("Hadamard deviation", estimators.spaced, 3, 6),
    "ohdev": Statistic("Overlapping Hadamard deviation", estimators.overlapping, 3, 6),
    "totdev": Statistic("Total deviation", estimators.total, 2, 2),
    "mtie": Statistic("Maximum time interval error", estimators.peak_to_peak, 1, 1, "s"),
}


@dataclass(frozen=True)
class Stability:
    """A statistic at rising averaging times. Every value is finite."""

    statistic: str
    tau_s: Floats
    value: Floats
    terms: Integers
    # None for MTIE, an observed extreme with no sampling theory, and when no confidence was asked for.
    lower: Floats | None
    upper: Floats | None
    noise_exponent: Integers | None
    omitted_tau_s: Floats  # where the record's length or gaps left no term
    drift_per_day: float | None  # the change of fractional frequency that was removed


def measure_stability(
    values: ArrayLike,
    interval_s: float = 1.0,
    statistic: str = "oadev",
    *,
    taus_s: ArrayLike | str = "octave",
    frequency: bool = False,
    remove_drift: bool = False,
    confidence: float | None = 0.683,
) -> Stability:
    """A statistic of evenly spaced phase in seconds, or of fractional frequency. NaN marks a gap.

    `taus_s` lists multiples of `interval_s`, or names one of SPACINGS, which stop at a quarter of the record.
    Raises UsageError for a bad argument, and DataError for a record that yields no value.
    """
    if statistic not in STATISTICS:
        raise UsageError(f"unknown statistic {statistic!r}; choose from {', '.join(STATISTICS)}")
    if not 0 < interval_s < inf:
        raise UsageError(f"the interval is {interval_s:g} s; it must be above 0")
    if confidence is not None and not 0 < confidence < 1:
        raise UsageError(f"the confidence is {confidence:g}; it must be between 0 and 1, such as 0.95")
    kind = STATISTICS[statistic]
    phase, drift_per_day = _as_phase(values, interval_s, kind, frequency, remove_drift)
    factors = _spaced(taus_s, len(phase)) if isinstance(taus_s, str) else _listed(taus_s, interval_s)

    sizes_s, counts = zip(*kind.estimator(phase, factors, kind.order), strict=True)
    all_taus_s = np.array([float(f"{m * interval_s:.15g}") for m in factors])
    kept = np.array(counts) > 0
    if not kept.any():
        cause = "too short, or has too many gaps," if phase.has_gaps else "too short"
        raise DataError(
            f"the record spans {(len(phase) - 1) * interval_s:g} s and is {cause} "
            f"for {statistic} at {all_taus_s[0]:g} s"
        )
    tau_s, terms = all_taus_s[kept], np.array(counts)[kept]
    value = np.array(sizes_s)[kept] / sqrt(kind.divisor) / (1.0 if kind.unit else tau_s)

    lower = upper = alphas = None
    if confidence is not None and kind.estimator is not estimators.peak_to_peak:
        used = [m for m, count in zip(factors, counts, strict=True) if count]
        alphas = np.array([intervals.noise_exponent(phase, m, kind.order) for m in used])
        freedom = [_freedom(kind, *row) for row in zip(alphas.tolist(), used, terms.tolist(), strict=True)]
        lower, upper = intervals.bounds(value, np.array(freedom), confidence)
    return Stability(statistic, tau_s, value, terms, lower, upper, alphas, all_taus_s[~kept], drift_per_day)


def _as_phase(
    values: ArrayLike, interval_s: float, kind: Statistic, frequency: bool, remove_drift: bool
) -> tuple[Phase, float | None]:
    series = np.asarray(values, dtype=np.float64)
    if series.ndim != 1:
        raise UsageError(f"the record has shape {series.shape}; pass one column")
    series = np.ascontiguousarray(trimmed(series))
    present = int(np.count_nonzero(~np.isnan(series)))
    needed = max(kind.order + 1, 3 if remove_drift else 0) - frequency
    if present < needed:
        raise DataError(
            f"the record is too short: this needs {needed} readings or more, and it has {present}"
        )
    if max(np.nanmax(series), -np.nanmin(series)) > 1e100:
        raise DataError("the record holds an infinite or enormous value; mark a gap with NaN")

    drift_per_day = None
    if remove_drift:
        series, leading = detrended(series, 1 if frequency else 2)
        drift_per_day = DAY_S * (leading / interval_s if frequency else 2 * leading / interval_s**2)
    if frequency:
        return integrated(series, interval_s, keep_offset=kind.order == 1), drift_per_day
    return Phase(series, has_gaps=present < len(series)), drift_per_day


def _spaced(spacing: str, points: int) -> list[int]:
    if spacing not in SPACINGS:
        raise UsageError(f"unknown spacing {spacing!r}; choose {' or '.join(SPACINGS)}, or list the times")
    base, multiples = SPACINGS[spacing]
    factors = (multiple * base**power for power in range(points.bit_length()) for multiple in multiples)
    return [m for m in factors if m <= max((points - 1) // 4, 1)]


def _listed(taus_s: ArrayLike, interval_s: float) -> list[int]:
    factors = set()
    for tau_s in np.asarray(taus_s, dtype=np.float64).ravel().tolist():
        ratio = tau_s / interval_s
        if not (isfinite(ratio) and 0 < ratio < 1e15):
            raise UsageError(f"the averaging time {tau_s:g} s is out of range")
        m = max(round(ratio), 1)
        # The slack lets a time be typed back as the table prints it.
        if abs(ratio - m) > 1e-5 * m:
            raise UsageError(
                f"the averaging time {tau_s:g} s is not a multiple of the record's interval, "
                f"{interval_s:g} s; the nearest is {m * interval_s:.10g} s"
            )
        factors.add(m)
    if not factors:
        raise UsageError("the list of averaging times is empty")
    return sorted(factors)


def _freedom(kind: Statistic, alpha: int, m: int, terms: int) -> float:
    if kind.estimator is estimators.total:
        return intervals.total_degrees_of_freedom(alpha, m, terms)
    overlapping, modified = kind.estimator is not estimators.spaced, kind.estimator is estimators.modified
    return intervals.degrees_of_freedom(
        alpha, m, terms, kind.order, overlapping=overlapping, modified=modified
    )
