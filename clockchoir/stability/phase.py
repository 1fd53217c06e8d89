"""A record as phase, with its two kinds of gap.

A missing phase reading is NaN, and its neighbours are still good against each other. A missing frequency
reading loses the phase for ever: the record falls into segments, and no term may join two of them.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Phase:
    x_s: Floats
    has_gaps: bool
    segment: Integers | None = None  # each point's segment number, where there are several

    def __len__(self) -> int:
        return len(self.x_s)

    def every(self, step: int) -> "Phase":
        return Phase(self.x_s[::step], self.has_gaps, None if self.segment is None else self.segment[::step])

    def reflected(self, count: int) -> "Phase":
        """Continued by `count` points at each end, mirrored through the end point."""
        x_s = np.pad(self.x_s, count, mode="reflect", reflect_type="odd")
        if self.segment is None:
            return Phase(x_s, self.has_gaps)
        return Phase(x_s, self.has_gaps, np.pad(self.segment, count, mode="reflect", reflect_type="odd"))


def trimmed(values: Floats) -> Floats:
    """Without the gaps at either end."""
    present = ~np.isnan(values)
    if not present.any():
        return values[:0]
    return values[present.argmax() : len(values) - present[::-1].argmax()]


def integrated(frequency: Floats, interval_s: float, *, keep_offset: bool) -> Phase:
    missing = np.isnan(frequency)
    # A steady offset changes no deviation, but its growing sum would cost digits.
    steps = frequency - (0.0 if keep_offset else frequency.mean(where=~missing))
    steps[missing] = 0.0
    x_s = np.zeros(len(steps) + 1)
    np.cumsum(steps, out=x_s[1:])
    x_s *= interval_s
    if not missing.any():
        return Phase(x_s, has_gaps=False)
    return Phase(x_s, has_gaps=True, segment=np.concatenate(([0], np.cumsum(missing))))


def detrended(values: Floats, degree: int) -> tuple[Floats, float]:
    """What a least-squares polynomial leaves, and its leading coefficient with time counted in samples."""
    present = ~np.isnan(values)
    # On [-1, 1] the normal equations are well conditioned, and need no matrix as long as the record.
    time = np.linspace(-1.0, 1.0, len(values))
    residual = values - values.mean(where=present)
    known_time, known = time[present], residual[present]
    power = np.ones(len(known))
    moments, products = [], []
    for exponent in range(2 * degree + 1):
        moments.append(power.sum())
        if exponent <= degree:
            products.append(power @ known)
        power *= known_time
    normal = [moments[row : row + degree + 1] for row in range(degree + 1)]
    coefficients = np.linalg.lstsq(normal, products)[0][::-1]
    residual -= np.polyval(coefficients, time)
    return residual, float(coefficients[0] * (2 / (len(values) - 1)) ** degree)
