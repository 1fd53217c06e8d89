"""Notices receivers that drag the filter along, too gently for any reading to stand out.

That may be a warm room or a patient spoofer. The receivers are followed, and the bound covers both.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from clockchoir import tuning
from clockchoir.model import Array
from supervisor.leads import Lead
from supervisor.saved import Coasting
from supervisor.tracking.estimator import Estimator, Move


class _Birth(NamedTuple):
    epoch: int
    learnt_epochs: int
    """For how long the filter had been learning its frequency by then."""


class Drag:
    """Owns copies of the filter's clock states from the recent past, which have taken no reading since."""

    def __init__(self, interval_s: float, states: int) -> None:
        self._interval_s, self._size = interval_s, states
        self._every_epochs = max(1, round(tuning.DRAG_CHECK_S / interval_s))
        self.forget()

    def forget(self) -> None:
        self._births: list[_Birth] = []
        self._states: Array = np.zeros((0, self._size))
        self._covariances: Array = np.zeros((0, self._size, self._size))
        self._epoch = 0
        """What the copies predict."""
        self._moves: list[Move] = []
        self.is_held = False
        """The oldest copy has been left far behind, and is kept for as long as that lasts."""
        self.leads: list[Lead] = []
        """The accounts that the copies leave open; a held one comes first."""

    def follow(
        self, estimator: Estimator, move: Move, sigma_s: Callable[[], float], since_epoch: int
    ) -> float:
        """Call once the filter has predicted the next epoch. `sigma_s` gives its 1σ against true time,
        and it has been learning its frequency since `since_epoch`.

        Returns the steepest rate by which the filter has lately had to give way, if that is not noise.
        """
        self._moves.append(move)
        if estimator.epoch - self._epoch < self._every_epochs and (self.leads or not self.is_held):
            return 0.0
        self._states, self._covariances = self._coasted(estimator)
        self._epoch, self._moves = estimator.epoch, []
        rate = self._compare(estimator, tuning.BOUND_SIGMAS * sigma_s())
        births = self._births
        if not births or estimator.epoch - births[-1].epoch >= tuning.DRAG_COPY_CHECKS * self._every_epochs:
            births.append(_Birth(estimator.epoch, estimator.epoch - since_epoch))
            places = estimator.model.clock_states
            self._states = np.concatenate([self._states, [estimator.state[places]]])
            self._covariances = np.concatenate(
                [self._covariances, [estimator.covariance[np.ix_(places, places)]]]
            )
            if len(births) > tuning.DRAG_COPIES:
                self._keep([n for n in range(len(births)) if n != self.is_held])
        return rate

    def undo(self, since_epoch: int) -> None:
        """The filter has done without readings that later copies had taken."""
        kept = [birth.epoch <= since_epoch for birth in self._births]
        self._keep([index for index, is_kept in enumerate(kept) if is_kept or (self.is_held and not index)])

    def _keep(self, indices: list[int]) -> None:
        self._births = [self._births[index] for index in indices]
        self._states, self._covariances = self._states[indices], self._covariances[indices]

    def _coasted(self, estimator: Estimator) -> tuple[Array, Array]:
        """The copies' states and covariances at the filter's epoch."""
        if not self._births or estimator.epoch <= self._epoch:
            return self._states, self._covariances
        model = estimator.model
        a, q = model.clocks_over(estimator.epoch - self._epoch)
        states: Array = self._states @ a.T
        covariances: Array = a @ self._covariances @ a.T + q
        phase_s = frequency = 0.0
        for move in self._moves:
            since_s = (estimator.epoch - move.epoch) * self._interval_s
            phase_s += move.phase_s + move.frequency * since_s
            frequency += move.frequency
            if move.doubt:
                covariances[:, :3, :3] += np.diag(move.doubt)
            if move.warming:
                warming = move.warming._replace(age_s=move.warming.age_s + since_s)
                states, covariances = warming.carry(states, covariances, model, slice(3, self._size))
        states[:, :2] += phase_s, frequency
        return states, covariances

    def _compare(self, estimator: Estimator, bound_s: float) -> float:
        pulls_s = np.abs(self._states[:, 0] - estimator.state[0])
        # The doubt that holdover adds covers it only until the next reading.
        if self.is_held and estimator.has_read and pulls_s[0] < bound_s / 2:
            self.is_held = False
        sigmas_s = np.sqrt(np.abs(self._covariances[:, 0, 0] - estimator.covariance[0, 0]))
        rates = {
            index: float(pulls_s[index])
            / (self._interval_s * max(1, self._epoch - self._births[index].epoch))
            for index in (pulls_s > tuning.DRAG_SIGMAS * sigmas_s).nonzero()[0].tolist()
        }
        beyond = [index for index, rate in rates.items() if rate > tuning.DRAG_RATE]
        furthest = sorted(beyond, key=lambda index: -pulls_s[index])[:1]
        # A lead only widens the bound for a while. To act on a pull, real receivers must be allowed for.
        scores = {
            index: pulls_s[index] / math.hypot(sigmas_s[index], self._youth_s(estimator, index))
            for index in rates
        }
        recent = [n for n, score in scores.items() if n >= self.is_held and score > tuning.DRAG_SIGMAS]
        is_large = any(pulls_s[index] > bound_s for index in recent)
        # The furthest may be too unsure to be held, so the oldest is asked too before it is dropped.
        # Those between are not, as a real receiver can pull one so far for a few minutes.
        asked = furthest + [0] * (len(pulls_s) == tuning.DRAG_COPIES and 0 in beyond)
        left_behind = [n for n in asked if pulls_s[n] > bound_s and scores[n] > tuning.GATE_SIGMAS]
        held = [0] if self.is_held else left_behind[:1]
        self.leads = [self._lead(estimator, n, float(sigmas_s[n])) for n in held + furthest]
        if held and not self.is_held:
            self._hold(held[0])
        return max(rates[index] for index in recent) if is_large else 0.0

    def _hold(self, index: int) -> None:
        """A ramp that began in a gap comes as one miss, which holdover makes plausible.

        So the way to the copies just before is doubt in this one: either way, as the filter may overshoot.
        """
        phases_s = self._states[max(0, index - tuning.HEAD_START_COPIES) : index + 1, 0]
        head_start_s = np.abs(phases_s - phases_s[-1]).max()
        self._covariances[index, 0, 0] += (head_start_s / tuning.HEAD_START_SIGMAS) ** 2
        self._keep(list(range(index, len(self._births))))
        self.is_held = True

    def _youth_s(self, estimator: Estimator, index: int) -> float:
        """Real jitter averages down more slowly than white, so a young filter overrates its frequency."""
        birth, jitter_s = self._births[index], math.sqrt(estimator.model.r.diagonal().min())
        return tuning.YOUTH_JITTERS * jitter_s * (self._epoch - birth.epoch) / max(1, birth.learnt_epochs)

    def _lead(self, estimator: Estimator, index: int, sigma_s: float) -> Lead:
        phase_s, frequency, _ = (self._states[index, :3] - estimator.state[:3]).tolist()
        return Lead(self._epoch, phase_s, frequency, sigma_s, math.sqrt(abs(self._covariances[index, 1, 1])))

    def save(self, estimator: Estimator) -> list[Coasting]:
        """Some of the copies, as they predict the filter's epoch."""
        states, covariances = self._coasted(estimator)
        saved = [
            Coasting(
                epoch, states[n].tolist(), covariances[n].tolist(), self.is_held and not n, learnt_epochs
            )
            for n, (epoch, learnt_epochs) in enumerate(self._births)
        ]
        return saved[:: tuning.DRAG_SAVED_EVERY]

    def resume(self, copies: list[Coasting], epoch: int, start_epoch: int) -> None:
        shape = [self._size] * (self._size + 2)
        copies = [c for c in copies if [len(c.state), len(c.covariance), *map(len, c.covariance)] == shape]
        self._epoch = epoch
        self._births = [
            _Birth(c.born_epoch, c.born_epoch - start_epoch if c.learnt_epochs is None else c.learnt_epochs)
            for c in copies
        ]
        self._states = np.array([copy.state for copy in copies]).reshape(-1, self._size)
        self._covariances = np.array([copy.covariance for copy in copies]).reshape(-1, self._size, self._size)
        self.is_held = bool(copies) and copies[0].is_held
