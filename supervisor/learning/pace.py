"""How the `allan` loop and its weights follow the figures that have been learnt."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from clockchoir import tuning
from clockchoir.design.allan import cost_of
from clockchoir.estimation.ensemble_model import EnsembleModel
from clockchoir.estimation.noise_model import Figures, room_share
from clockchoir.site.graph import Graph, capped_weights, weighing_variance


class Pace(NamedTuple):
    times: float = 1.0
    """The designed phase gain is multiplied by this."""
    usual_s: float = math.inf
    """A larger error is removed more quickly still."""
    is_reweighed: bool = False
    """The mean is not the one that the agents' flows hold still, so the plan must hold it."""


class Pacer:
    """Owns the weights, and a search for the best phase gain that takes a step with each new set of figures.

    A whole design would hold up the tick, and a step at a time keeps the change smooth.
    """

    def __init__(self, graph: Graph, designed_gain: tuple[float, float]) -> None:
        self._graph, self._designed_gain = graph, designed_gain
        self.weights: Mapping[str, float] = graph.weights
        self.times = 1.0
        self._resting_fits = 0

    def reweigh(self, figures: Figures) -> None:
        """Only if the learnt noise makes other weights clearly better."""
        variances = {name: weighing_variance(noise) for name, noise in figures.clocks.items()}
        best = capped_weights(variances, self._graph.site.sync.max_weight)
        old, new = (sum(w**2 * variances[name] for name, w in each.items()) for each in (self.weights, best))
        if old > tuning.REWEIGH_GAIN * new:
            self.weights = best

    def step(self, figures: Figures) -> None:
        site, (phase_gain, frequency_gain) = self._graph.site, self._designed_gain
        self._resting_fits -= 1
        if self._resting_fits > 0 or len(site.receivers) > tuning.MOST_DESIGNED_RECEIVERS:
            return
        cost, most = cost_of(EnsembleModel(site, self.weights, figures)), 1 / (phase_gain * site.period_s)
        choices = [
            min(self.times * step, most) for step in (1, tuning.MOST_FIGURE_STEP, 1 / tuning.MOST_FIGURE_STEP)
        ]
        self.times = min(choices, key=lambda times: cost((times * phase_gain, frequency_gain)))
        self._resting_fits = tuning.RESTING_FITS if self.times == choices[0] else 0

    def pace(self, figures: Figures) -> Pace:
        # Where a room rules, the Allan deviation is lost anyway, and the time is worth keeping.
        room_gain = room_share(figures.shared_walk_fm, figures.receivers.values()) ** 2 / tuning.ROOM_LOOP_S
        times = max(tuning.LEARNT_GAIN_MARGIN * self.times, room_gain / self._designed_gain[0])
        error_s = min(math.hypot(noise.jitter_s, noise.wander_s) for noise in figures.receivers.values())
        return Pace(times, error_s, self.weights is not self._graph.weights)
