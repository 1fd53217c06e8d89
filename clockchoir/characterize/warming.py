"""A clock's recorded temperatures, turned into the phase that each term of its response would give."""

import itertools
from dataclasses import dataclass

import numpy as np

from clockchoir import tuning
from clockchoir.characterize.free_running import Temperatures
from clockchoir.estimation.sensor import Sensor
from clockchoir.estimation.thermal import Lags
from clockchoir.model import Array
from clockchoir.records.series import Integers
from clockchoir.site.tables import Site


@dataclass(frozen=True)
class Warming:
    at_c: float
    """The centre of the curve."""
    range_c: float
    """Through the clock's lag."""
    epochs: Array
    phases_s: Array
    """For a unit of each coefficient: a row for each term."""
    runs: Array
    """Goes up wherever a change of temperature was lost."""

    def phases_at(self, epochs: Integers) -> Array:
        return np.array([np.interp(epochs, self.epochs, phase_s) for phase_s in self.phases_s])

    def runs_at(self, epochs: Integers) -> Array:
        """NaN between runs."""
        runs = np.interp(epochs, self.epochs, self.runs, left=np.nan, right=np.nan)
        return np.where(runs == np.rint(runs), runs, np.nan)


def follow(site: Site, name: str, record: Temperatures) -> Warming | None:
    """As its agent would. None if no reading can be believed."""
    low_c, high_c = tuning.SENSOR_RANGE_C
    is_usable = (record.values_c > low_c) & (record.values_c < high_c)
    if not is_usable.any():
        return None
    values_c, samples = record.values_c[is_usable], record.epochs[is_usable] // site.sample_epochs
    edges = np.flatnonzero(np.diff(samples, prepend=-np.inf, append=np.inf))
    epochs = (samples[edges[:-1]] + 1) * site.sample_epochs
    steps_s = np.diff(epochs, prepend=epochs[0]) * site.interval_s
    at_c, lag_s = round(float(np.median(values_c)), 1), site.clocks[name].temperature.lag_s
    longest_s = max(tuning.SENSOR_STUCK_S, 2 * site.interval_s)

    sensor, lags = Sensor(), Lags(*[float(np.median(values_c[: edges[1]])) - at_c] * 4)
    terms, is_lost = np.empty((len(epochs), len(lags.terms))), steps_s > longest_s
    for row, ((first, last), step_s) in enumerate(
        zip(itertools.pairwise(edges), steps_s.tolist(), strict=True)
    ):
        before_c = sensor.last_c
        change_c = sensor.change_c(values_c[first:last].tolist(), step_s)
        if not change_c and before_c not in (None, sensor.last_c):
            is_lost[row] = True
        lags = lags.after(step_s, lags.now_c + change_c, lag_s)
        terms[row] = lags.terms
    # The trapezium rule. The first step is of no length.
    phases_s = np.cumsum((terms + np.roll(terms, 1, axis=0)).T / 2 * steps_s, axis=1)
    return Warming(at_c, float(np.ptp(terms[:, 0])), epochs, phases_s, np.cumsum(is_lost, dtype=float))
