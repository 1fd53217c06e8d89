"""The Kalman filter on the full model. Every method relies on it to judge receivers, hold over and bound.

It keeps its recent inputs, so that it can go back and do without the readings of a receiver that turns
out to have been wrong.
"""

from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy, dger

from clockchoir import tuning
from clockchoir.estimation.ensemble_model import FREQUENCY, PHASE, EnsembleModel
from clockchoir.estimation.riccati import repeat
from clockchoir.model import Array
from supervisor.leads import Evidence


class Doubt(NamedTuple):
    """Variances to add."""

    phase: float = 0.0
    frequency: float = 0.0
    aging: float = 0.0


class Warming(NamedTuple):
    """What the rooms have done since the last look."""

    terms: Array
    """The change in each term of the temperature, averaged over the voters."""
    known: float
    """The change in frequency that is not due to the shared response."""
    age_s: float
    """How long ago it happened, on average, if it was not seen at once."""
    novelty: float
    """The share of its first variance that the slope regains, as these temperatures are new."""

    def carry(
        self, states: Array, covariances: Array, model: EnsembleModel, place: slice
    ) -> tuple[Array, Array]:
        """One state or a stack of them, in which the shared response is at that place."""
        step = np.eye(states.shape[-1])
        terms = self.terms[: len(model.response_doubts)]
        step[FREQUENCY, place], step[PHASE, place] = terms, terms * self.age_s
        states, covariances = states @ step.T, step @ covariances @ step.T
        states[..., PHASE] += self.known * self.age_s
        states[..., FREQUENCY] += self.known
        if self.novelty and len(terms):
            covariances[..., place.start, place.start] += self.novelty * model.response_doubts[0] ** 2
        return states, covariances


class Shared(NamedTuple):
    """What the filter knows of all clocks together, beyond the site file's responses to temperature."""

    response: Array
    covariance: Array
    aging_per_s: float = 0.0


@dataclass(slots=True)
class Move:
    """What is known to have happened to the ensemble's mean in one epoch."""

    epoch: int
    phase_s: float = 0.0
    frequency: float = 0.0
    doubt: Doubt | None = None
    warming: Warming | None = None


@dataclass(slots=True)
class Innovation:
    miss_s: float
    variance: float
    shared: Array
    """Its covariance with the state."""


@dataclass(slots=True)
class _Inputs:
    move: Move
    offset_doubts: tuple[tuple[int, float], ...] = ()
    readings_s: dict[int, float] = field(default_factory=dict)


class _Checkpoint(NamedTuple):
    epoch: int
    state: Array
    covariance: Array
    since: list[_Inputs]


class Estimator:
    """Owns the filter's state and covariance, and the inputs from which it can work them out again."""

    def __init__(self, model: EnsembleModel, epoch: int, covariance: Array) -> None:
        self.model, self.epoch, self.covariance = model, epoch, covariance
        self.state: Array = np.zeros(len(model.a))
        self._history: deque[_Checkpoint] = deque(maxlen=tuning.CHECKPOINTS)
        self._inputs = _Inputs(Move(epoch))

    @property
    def has_read(self) -> bool:
        """It took a reading in the latest epoch."""
        return bool(self._inputs.readings_s)

    def begin(self, move: Move) -> None:
        if not self._history or len(self._history[-1].since) >= tuning.CHECKPOINT_EPOCHS:
            self.covariance = (self.covariance + self.covariance.T) / 2
            self._history.append(_Checkpoint(self.epoch, self.state.copy(), self.covariance.copy(), []))
        self._inputs = _Inputs(move)
        self._history[-1].since.append(self._inputs)
        if move.epoch > self.epoch:
            a, q = repeat(self.model.a, self.model.q, move.epoch - self.epoch)
            self.state, self.covariance = a @ self.state, a @ self.covariance @ a.T + q
        self.epoch = move.epoch
        self.state[PHASE] += move.phase_s
        self.state[FREQUENCY] += move.frequency
        if move.doubt:
            self.covariance[:3, :3] += np.diag(move.doubt)
        if move.warming:
            model = self.model
            self.state, self.covariance = move.warming.carry(
                self.state, self.covariance, model, model.response
            )

    def doubt_offset(self, receiver: int, variance: float) -> None:
        self._inputs.offset_doubts += ((receiver, variance),)
        reach = self.model.reach(receiver)[:, 0]
        self.covariance += variance * np.outer(reach, reach)

    def innovation(self, receiver: int, reading_s: float) -> Innovation:
        row = self.model.rows[receiver]
        shared = self.covariance.dot(row)
        # After a doubt of many seconds, rounding can leave the sum below zero.
        variance = abs(float(row.dot(shared))) + self.model.r.item(receiver, receiver)
        return Innovation(reading_s - float(row.dot(self.state)), variance, shared)

    def absorb(self, receiver: int, reading_s: float, innovation: Innovation) -> None:
        variance, shared = innovation.variance, innovation.shared
        self._inputs.readings_s[receiver] = reading_s
        # state += shared * miss / variance, and covariance -= shared shared' / variance.
        # At these sizes each of numpy's operators costs more than a whole call of BLAS.
        self.state = daxpy(shared, self.state, a=innovation.miss_s / variance)
        self.covariance = dger(-1 / variance, shared, shared, a=self.covariance.T).T

    def evidence(self, receiver: int, innovation: Innovation, *, believed: bool) -> Evidence:
        miss_s, variance, shared = innovation.miss_s, innovation.variance, innovation.shared
        taken = shared * (believed * miss_s / variance)
        return Evidence(
            miss_s, variance**0.5, float(self.model.c[receiver].dot(taken)), float(taken[FREQUENCY])
        )

    def predict(self) -> None:
        a = self.model.a
        self.state, self.covariance = a.dot(self.state), a.dot(self.covariance).dot(a.T) + self.model.q
        self.epoch += 1

    def forget(self, receiver: int, since_epoch: int) -> dict[int, Innovation]:
        """Call after `predict`. Returns how far each epoch's undone reading is from the filter without it."""
        undone = {}
        again: list[_Inputs] = []
        while self._history and (not again or self.epoch > since_epoch):
            self.epoch, self.state, self.covariance, earlier = self._history.pop()
            again = earlier + again
        for inputs in again:
            self.begin(inputs.move)
            for index, variance in inputs.offset_doubts:
                self.doubt_offset(index, variance)
            for index, reading_s in inputs.readings_s.items():
                innovation = self.innovation(index, reading_s)
                if index != receiver or inputs.move.epoch < since_epoch:
                    self.absorb(index, reading_s, innovation)
                else:
                    undone[inputs.move.epoch] = innovation
            self.predict()
        return undone

    def receiver_error_s(self, receiver: int) -> float:
        wander = self.model.wanders[receiver]
        quick_s = sum(self.state[place] for place in self.model.quick_wanders[receiver])
        return float(self.state[wander] + self.state[wander + 1] + quick_s)
