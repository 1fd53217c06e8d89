"""Each receiver's noise, and the wander that the clocks share, from the mean against the receivers."""

import math

import numpy as np
from scipy.linalg import block_diag

from clockchoir import tuning
from clockchoir.estimation import noise_model
from clockchoir.estimation.ensemble_model import EnsembleModel
from clockchoir.estimation.noise_model import ReceiverNoise, Wander
from clockchoir.estimation.octaves import Fit, Sums, variances, within_limits, worth
from clockchoir.model import Array

_KINDS = 2 + len(tuning.QUICK_WANDER_TIMES_S)
"""Jitter, the quick wanders, and the slow one."""
_FIRST_SHARE = 0.2  # Of a like figure, for a noise that the site file does not mention.
_LEAST_NOISE_S = 1e-11  # Ideal receivers have no jitter, but a fit needs somewhere to start.


class ReceiverFigures:
    """Owns the variances of each receiver's kinds of noise, and last that of the clocks' shared walk."""

    def __init__(self, stated: EnsembleModel, spans_s: Array) -> None:
        site, self._spans_s = stated.site, spans_s
        self._times_s: list[tuple[float, ...]] = []
        first, least, most, as_stated, shapes, known = [], [], [], [], [], []
        for receiver, reading in zip(site.receivers.values(), np.diag(stated.r).tolist(), strict=True):
            slow_time_s = max(receiver.wander_time_s, tuning.SLOW_WANDER_TIME_S)
            self._times_s.append((*tuning.QUICK_WANDER_TIMES_S, slow_time_s))
            unstated_s = max(_FIRST_SHARE * math.sqrt(reading), _LEAST_NOISE_S)
            # The same gain of variance in a second as the site file gives it.
            slow_s = receiver.wander_s * math.sqrt(slow_time_s / (receiver.wander_time_s or slow_time_s))
            slow_s = min(slow_s, 2 * receiver.wander_s)
            jitter_s, quick = max(receiver.jitter_s, unstated_s), _KINDS - 2
            first += [jitter_s, *[unstated_s] * quick, max(slow_s, unstated_s)]
            as_stated += [receiver.jitter_s, *[0.0] * quick, slow_s]
            # A day shows too little of the slow wander for the bound to rest on less than was stated.
            least += [jitter_s / tuning.MOST_FIGURE_RATIO, *[0.0] * quick, receiver.wander_s]
            most += [jitter_s * tuning.MOST_FIGURE_RATIO, *[max(tuning.MOST_WANDER_S, slow_s)] * (quick + 1)]
            wanders = [noise_model.wandering(spans_s, time_s) for time_s in self._times_s[-1]]
            shapes.append(np.column_stack([noise_model.white_phase(spans_s), *wanders]))
            known.append(
                (reading - receiver.jitter_s**2) * noise_model.white_phase(spans_s)
                + receiver.white_fm**2 * noise_model.white_frequency(spans_s)
                + receiver.random_walk_fm**2 * noise_model.random_walk(spans_s)
            )
        walk_fm = _FIRST_SHARE * math.sqrt(stated.clocks_q[1, 1] / site.interval_s)
        self.first: Array = np.square([*first, walk_fm])
        self._least, self._most = np.square([*least, 0.0]), np.square([*most, tuning.MOST_ROOM_WALK])
        self._stated = np.square([*as_stated, 0.0])
        walks = np.tile(noise_model.random_walk(spans_s), len(shapes))
        self._shapes = np.column_stack([block_diag(*shapes), walks]) if shapes else np.zeros((0, 1))
        self._known = np.array(known).reshape(len(known), len(spans_s))
        self.unknowns: Array = self.first.copy()
        self.sigmas: Array = np.full(len(self.first), (2 * tuning.PRIOR_TERMS) ** -0.5)
        """Relative, of each figure."""

    @property
    def shared_walk_fm(self) -> float:
        first, beyond = self.first[-1], self.unknowns[-1] - self.first[-1]
        share = noise_model.room_share(math.sqrt(self.unknowns[-1]), map(self.noise, range(len(self._known))))
        return math.sqrt(first + min(beyond, 0.0) + max(beyond, 0.0) * (tuning.ROOM_BURSTS * share) ** 2)

    def noise(self, index: int) -> ReceiverNoise:
        jitter_s, *sizes_s = np.sqrt(self.unknowns[index * _KINDS : (index + 1) * _KINDS]).tolist()
        # A day has few slow swings. A stated figure may rest on more, so it counts while it still fits.
        place = (index + 1) * _KINDS - 1
        apart = math.log(sizes_s[-1]) - math.log(self.first[place]) / 2
        odds = math.exp(tuning.STATED_LOG_ODDS - (apart / self.sigmas[place]) ** 2 / 2)
        sizes_s[-1] *= math.exp(-apart * odds / (1 + odds))
        *quick, slow = map(Wander, sizes_s, self._times_s[index])
        return ReceiverNoise(jitter_s, tuple(quick), slow)

    def relative_sigmas(self, index: int) -> tuple[float, float]:
        """Of its jitter and its slow wander."""
        return float(self.sigmas[index * _KINDS]), float(self.sigmas[(index + 1) * _KINDS - 1])

    def fit(self, sums: Sums, coefficients: Array, clocks_variance: Array) -> float:
        """Returns the log of the odds against the site's figures.

        `coefficients` are the mean's response and ageing, and `clocks_variance` is its Allan variance.
        """
        seen = variances(sums, np.tile(coefficients, (len(sums.counts), 1)), self._spans_s)
        prior_terms = np.append(np.full(len(self.first) - 1, tuning.PRIOR_TERMS), tuning.ROOM_PRIOR_TERMS)
        known = (self._known + clocks_variance).ravel()
        fit = Fit(self._shapes, known, seen.ravel(), worth(sums.counts).ravel(), prior_terms)
        # A room's walk is either slight or large, and from the one the fit would not find the other.
        starts = (self.unknowns, np.append(self.unknowns[:-1], self._most[-1] / 100))
        best = max(
            (fit.improve(start, self.first) for start in starts),
            key=lambda unknowns: fit.log_posterior(unknowns, self.first),
        )
        self.unknowns = within_limits(best, self.unknowns, self._least, self._most)
        self.sigmas = fit.relative_sigmas(self.unknowns)
        return fit.log_likelihood(self.unknowns) - fit.log_likelihood(self._stated)
