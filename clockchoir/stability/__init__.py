"""Frequency stability: statistics of a record, and their closed forms for a model clock."""

from clockchoir.stability.analytic import clock_allan_variance, ensemble_allan_variance
from clockchoir.stability.statistics import SPACINGS, STATISTICS, Stability, Statistic, measure_stability

__all__ = [
    "SPACINGS",
    "STATISTICS",
    "Stability",
    "Statistic",
    "clock_allan_variance",
    "ensemble_allan_variance",
    "measure_stability",
]
