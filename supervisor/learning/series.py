"""The free-running phases that learning looks at, sample by sample."""

from collections.abc import Mapping

import numpy as np

from clockchoir.estimation.thermal import TERMS
from clockchoir.model import Array
from clockchoir.site.tables import Site
from supervisor.ensemble.roster import Roster
from supervisor.learning.rooms import Changes
from supervisor.tracking.estimator import Move


class Series:
    """Owns all that is known to have moved each series since it last began.

    There is one for each clock against the mean, and then one for the mean against each receiver.
    """

    def __init__(self, site: Site) -> None:
        self._site, self._clocks = site, len(site.clocks)
        self._sample_s = site.sample_epochs * site.interval_s
        self.begin()

    def begin(self) -> None:
        self._told_s = self._told = 0.0
        self._rates: Array = np.zeros((self._clocks + len(self._site.receivers), 1 + TERMS))
        """A frequency to add to each series, and its terms of the temperature."""
        self._phases: Array = self._rates.copy()

    def follow(self, move: Move) -> None:
        """Call once an epoch, with what the filter is told."""
        self._told_s += self._told * self._site.interval_s + move.phase_s
        self._told += move.frequency

    def sample(self, roster: Roster, readings_s: Mapping[int, float]) -> Array:
        """`readings_s` are those that may be learnt from."""
        self._phases += self._rates * self._sample_s
        weights, tracks = roster.weights, roster.tracks
        own_s = sum(weight * tracks[name].own_s for name, weight in weights.items())
        phases_s = [
            roster.offsets_s[name] - track.own_s + own_s
            if name in weights
            and len(weights) > 1
            and track.mark
            and track.mark.epoch == roster.applied.epoch
            else np.nan
            for name, track in tracks.items()
        ]
        phases_s += [readings_s.get(n, np.nan) - self._told_s for n in range(len(self._site.receivers))]
        sample = self._phases.copy()
        sample[:, 0] += phases_s
        return sample

    def warm(self, changes: Changes, mean_terms: Array, known: float, given: Array, shared: Array) -> None:
        """Leaves each clock only its own response, and the mean only the shared one."""
        clocks, rates = self._clocks, self._rates
        explained = changes.fed + (given * changes.terms).sum(axis=1) + (changes.terms - mean_terms) @ shared
        rates[:clocks, 0] += known - explained
        rates[:clocks, 1:] += changes.terms
        rates[clocks:, 0] -= known
        rates[clocks:, 1:] += mean_terms
