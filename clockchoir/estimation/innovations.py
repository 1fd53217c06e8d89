"""Tells noise from faults in a filter's innovations."""

import math
from dataclasses import dataclass
from enum import Enum, auto

GATE_SIGMAS = 6.0
_WINDOWS = (8, 32, 128, 512)
# A longer span has fewer independent chances to be wrong, so its limit can be lower.
_DRIFT_SIGMAS = (6.5, 6.5, 6.0, 5.5)
_SLOW, _CORROBORATION = slice(2, None), 0.6
_MEDIAN_SIGMAS = 0.6745
_LEARNING_STEP = 1.004
_RMS_PER_MEAN_SIZE = 1.25
_LEARNING_SPANS, _LEAST_LEARNING_EPOCHS = 100, 4000


@dataclass(frozen=True)
class Guards:
    """Switches with which the fault suite shows what each protection is worth. Services keep all on."""

    reconcile_flows: bool = True
    reject_outliers: bool = True
    detect_jumps: bool = True
    reset_flows: bool = True
    probation: bool = True
    detach_islands: bool = True
    check_receivers: bool = True
    distrust_last_samples: bool = True
    expire_corrections: bool = True


ALL_GUARDS = Guards()


class Verdict(Enum):
    ACCEPT = auto()
    OUTLIER = auto()
    STEP = auto()
    DRIFT = auto()


class InnovationWatch:
    """A gate for single readings, and running means over several spans for slow departures.

    Every limit widens if the readings prove noisier than the site file says, so that a wrong figure
    earns a warning and not an endless series of exclusions. Each span also learns its own scatter, as
    real noise is seldom as white as its model.
    """

    def __init__(self, step_run: int, colour: float) -> None:
        """`colour` is the first guess at how much more the means scatter than those of white noise."""
        self.noise_ratio = 1.0
        """Scatter seen over scatter expected, by a running median, which outliers barely move."""
        self.suspect_epochs = 0
        """After STEP or DRIFT: how far back the trouble may reach."""
        self.drift_sigmas = 0.0
        """After DRIFT: the size of the mean that gave it away."""
        self._step_run = step_run
        self._white = [
            k / math.sqrt(2 * window - 1) for k, window in zip(_DRIFT_SIGMAS, _WINDOWS, strict=True)
        ]
        self._limits = [colour * limit for limit in self._white]
        self._accepted = 0
        self.clear()

    def clear(self) -> None:
        self._means = [0.0] * len(_WINDOWS)
        self.rejected_run = 0
        self._same_side_run = 0

    def judge(self, sigmas: float) -> Verdict:
        ratio = self.noise_ratio
        scale = ratio if ratio > 1 else 1.0
        # About the recent mean, or a drift would pass itself off as noise.
        if abs(sigmas - self._means[1] * scale) > _MEDIAN_SIGMAS * ratio:
            if ratio < 1e3:
                self.noise_ratio = ratio * _LEARNING_STEP
        elif ratio > 1e-2:
            self.noise_ratio = ratio / _LEARNING_STEP
        sigmas /= scale
        if abs(sigmas) > GATE_SIGMAS:
            return self._reject(1 if sigmas > 0 else -1)
        self.rejected_run = self._same_side_run = 0
        means = self._means
        for index, window in enumerate(_WINDOWS):
            means[index] = mean = means[index] + (sigmas - means[index]) / window
            if abs(mean) > self._limits[index]:
                self.suspect_epochs, self.drift_sigmas = 3 * window, abs(mean) * scale
                return Verdict.DRIFT
        self._accepted += 1
        if not self._accepted % _WINDOWS[0]:
            self._learn_limits()
        return Verdict.ACCEPT

    def corroborates(self) -> bool:
        """Whether a slow drift, already found on another link, shows here too. That takes less evidence."""
        pairs = zip(self._means[_SLOW], self._limits[_SLOW], strict=True)
        return any(abs(mean) > _CORROBORATION * limit for mean, limit in pairs)

    def _learn_limits(self) -> None:
        for index, window in enumerate(_WINDOWS):
            limit = self._limits[index]
            # Clipped, so that a fault on its way to the limit hardly raises it.
            seen = min(_DRIFT_SIGMAS[index] * _RMS_PER_MEAN_SIZE * abs(self._means[index]), 3 * limit)
            limit += (seen - limit) * _WINDOWS[0] / max(_LEARNING_SPANS * window, _LEAST_LEARNING_EPOCHS)
            self._limits[index] = max(limit, self._white[index])

    def _reject(self, side: int) -> Verdict:
        self.rejected_run += 1
        self._same_side_run = self._same_side_run + side if self._same_side_run * side > 0 else side
        if abs(self._same_side_run) >= self._step_run or self.rejected_run >= 4 * self._step_run:
            self.suspect_epochs = self.rejected_run + 3 * _WINDOWS[0]
            return Verdict.STEP
        return Verdict.OUTLIER
