"""The Kalman filter on the full model. Every method relies on it to judge receivers, hold over and bound.

It keeps its recent inputs, so that it can go back and do without the readings of a receiver that turns
out to have been wrong.
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from clockchoir.estimation.ensemble_model import FREQUENCY, PHASE, EnsembleModel
from clockchoir.estimation.riccati import repeat
from clockchoir.model import Array

_CHECKPOINT_EPOCHS = 64
_CHECKPOINTS = 26


@dataclass(slots=True)
class Step:
    """All that happens to the filter in one epoch, in this order."""

    epoch: int
    phase_s: float = 0.0
    frequency: float = 0.0
    doubt: tuple[float, float, float] | None = None
    """Variance to add to phase, frequency and ageing."""
    offset_doubts: tuple[tuple[int, float], ...] = ()
    """Variance to add to these receivers' offsets."""
    readings_s: dict[int, float] = field(default_factory=dict)


class Estimator:
    def __init__(self, model: EnsembleModel, epoch: int, covariance: Array) -> None:
        self.model = model
        self.epoch = epoch
        self.state: Array = np.zeros(len(model.a))
        self.covariance = covariance
        self._history: deque[tuple[int, Array, Array, list[Step]]] = deque(maxlen=_CHECKPOINTS)
        self._step = Step(epoch)

    def begin(self, step: Step) -> None:
        if not self._history or len(self._history[-1][3]) >= _CHECKPOINT_EPOCHS:
            self.covariance = (self.covariance + self.covariance.T) / 2
            self._history.append((self.epoch, self.state.copy(), self.covariance.copy(), []))
        self._history[-1][3].append(step)
        self._step = step
        if step.epoch > self.epoch:
            a, q = repeat(self.model.a, self.model.q, step.epoch - self.epoch)
            self.state, self.covariance = a @ self.state, a @ self.covariance @ a.T + q
        self.epoch = step.epoch
        self.state[PHASE] += step.phase_s
        self.state[FREQUENCY] += step.frequency
        if step.doubt:
            self.covariance[:3, :3] += np.diag(step.doubt)
        offset_doubts, step.offset_doubts = step.offset_doubts, ()
        for receiver, variance in offset_doubts:
            self.doubt_offset(receiver, variance)

    def doubt_offset(self, receiver: int, variance: float) -> None:
        self._step.offset_doubts += ((receiver, variance),)
        reach = self.model.reach(receiver)[:, 0]
        self.covariance += variance * np.outer(reach, reach)

    def innovation(self, receiver: int, reading_s: float) -> tuple[float, float, Array]:
        """With its variance, and its covariance with the state."""
        row = self.model.c[receiver]
        shared = self.covariance.dot(row)
        # After a doubt of many seconds, rounding can leave the sum below zero.
        variance = abs(row.dot(shared)) + self.model.r[receiver, receiver]
        return reading_s - float(row.dot(self.state)), float(variance), shared

    def absorb(self, receiver: int, reading_s: float, innovation: tuple[float, float, Array]) -> None:
        innovation_s, variance, shared = innovation
        self._step.readings_s[receiver] = reading_s
        gain = shared / variance
        self.state += gain * innovation_s
        self.covariance -= gain[:, None] * shared

    def predict(self) -> None:
        a = self.model.a
        self.state, self.covariance = a.dot(self.state), a.dot(self.covariance).dot(a.T) + self.model.q
        self.epoch += 1

    def forget(self, receiver: int, since_epoch: int) -> None:
        """Call after `predict`."""
        steps: list[Step] = []
        while self._history and (not steps or self.epoch > since_epoch):
            self.epoch, self.state, self.covariance, earlier = self._history.pop()
            steps = earlier + steps
        for step in steps:
            readings_s, step.readings_s = step.readings_s, {}
            self.begin(step)
            for index, reading_s in readings_s.items():
                if index != receiver or step.epoch < since_epoch:
                    self.absorb(index, reading_s, self.innovation(index, reading_s))
            self.predict()

    def receiver_error_s(self, receiver: int) -> float:
        wander = self.model.wanders[receiver]
        return float(self.state[wander] + self.state[wander + 1])
