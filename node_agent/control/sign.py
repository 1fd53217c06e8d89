"""Notices a link whose readings move against the steering, before the loop runs away."""

import math
from collections import deque

from clockchoir.model import wrap

_SIGNIFICANT_SIGMAS = 10.0
_TOLERANCE = 0.25


class SignCheck:
    """Compares second differences of the readings and of the steering, when the steering dwarfs the noise."""

    def __init__(self, lag_epochs: int, noise_s: float, cycle_s: float | None) -> None:
        """`noise_s` is the rms of the readings about a line, over the lag."""
        self.wrong = False
        self._lag = lag_epochs
        self._threshold_s = _SIGNIFICANT_SIGMAS * math.sqrt(6) * noise_s
        self._cycle_s = cycle_s
        self._history: deque[tuple[int, float, float]] = deque(maxlen=2 * lag_epochs + 1)
        self._votes = 0

    def forget(self) -> None:
        self._history.clear()

    def add(self, epoch: int, reading_s: float, steered_s: float) -> None:
        """`steered_s` is what steering should have added to the reading."""
        history = self._history
        history.append((epoch, reading_s, steered_s))
        if len(history) <= 2 * self._lag:
            return
        first, middle = history[0], history[self._lag]
        # Slopes, so that a missed reading leaves the test valid.
        stretch = (epoch - middle[0]) / (middle[0] - first[0])
        expected_s = steered_s - middle[2] - stretch * (middle[2] - first[2])
        if abs(expected_s) < self._threshold_s or (self._cycle_s and stretch != 1):
            return
        seen_s = reading_s - middle[1] - stretch * (middle[1] - first[1])
        if_right_s, if_wrong_s = seen_s - expected_s, seen_s + expected_s
        tolerance_s = _TOLERANCE * abs(expected_s)
        if self._cycle_s:
            if_right_s, if_wrong_s = wrap(if_right_s, self._cycle_s), wrap(if_wrong_s, self._cycle_s)
            tolerance_s = min(tolerance_s, self._cycle_s / 20)
        if abs(if_right_s) < tolerance_s:
            self._votes = 0
        elif abs(if_wrong_s) < tolerance_s:
            self._votes += 1
            self.wrong = self.wrong or self._votes >= self._lag
