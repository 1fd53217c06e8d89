"""What the clocks' temperatures, and what their agents feed forward, do to the mean."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from clockchoir import tuning
from clockchoir.estimation.thermal import TERMS, terms_of
from clockchoir.model import Array
from clockchoir.protocol.messages import Thermal
from clockchoir.site.tables import Site
from supervisor.ensemble.roster import Roster
from supervisor.tracking.estimator import Warming


class Changes(NamedTuple):
    """Since the last look; a row for each clock of the site."""

    terms: Array
    fed: Array
    """Of the steer that is fed forward."""


class Rooms:
    """Owns each clock's temperature at the last look, and the range that the mean has been through."""

    def __init__(self, site: Site, epoch: int) -> None:
        self._site, self.epoch = site, epoch
        self.last: dict[str, Thermal] = {}
        self.above_c = self.below_c = 0.0
        """How far the range seen reaches from the mean's present temperature."""

    def live_share(self, weights: Mapping[str, float]) -> float:
        return sum(w for name, w in weights.items() if (thermal := self.last.get(name)) and thermal.is_live)

    def look(self, roster: Roster) -> Changes | None:
        """None if no clock reports a temperature."""
        changes = None
        for row, (name, track) in enumerate(roster.tracks.items()):
            if not (now := track.estimate and track.estimate.thermal):
                continue
            changes = changes or Changes(np.zeros((len(roster.tracks), TERMS)), np.zeros(len(roster.tracks)))
            before, self.last[name] = self.last.get(name), now
            if before and before.run == now.run:
                changes.terms[row] = np.subtract(terms_of(now), terms_of(before))
                changes.fed[row] = now.steer - before.steer
        return changes

    def warming(self, epoch: int, changes: Changes, weights: Array, own_responses: Array) -> Warming:
        """`own_responses` are what each clock's response has beyond the shared one."""
        terms = weights @ changes.terms
        known = float(weights @ (changes.fed + (own_responses * changes.terms).sum(axis=1)))
        above_c, below_c = self.above_c - terms[0], self.below_c + terms[0]
        self.above_c, self.below_c = max(0.0, float(above_c)), max(0.0, float(below_c))
        new_c = -float(min(0.0, above_c, below_c))
        age_s = max(0, epoch - self.epoch - self._site.sample_epochs) * self._site.interval_s / 2
        return Warming(terms, known, age_s, tuning.NEW_DEGREE_DOUBT**2 * new_c)
