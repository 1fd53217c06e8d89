"""Noise sources. Each draws from its own stream of the seed, in a way that no block size changes."""

import hashlib
import math

import numpy as np

from clockchoir.model import DAY_S, Array

_FLICKER_RATIO = 4.0
_FLICKER_LONGEST_S = 1e7


def stream(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng([seed, int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])])


def _running_sum(start: float, steps: Array) -> tuple[Array, float]:
    """The value before each step, and the one after the last."""
    sums = np.empty(len(steps) + 1)
    sums[0], sums[1:] = start, steps
    np.cumsum(sums, out=sums)
    return sums[:-1], float(sums[-1])


class ClockWalk:
    """The phase of the paper's two-state clock, starting from zero."""

    def __init__(self, rng: np.random.Generator, white_fm: float, walk_fm: float, interval_s: float) -> None:
        self._rng, self._interval_s = rng, interval_s
        # The Cholesky factor of Q_s, frequency first.
        self._frequency_step = walk_fm * math.sqrt(interval_s)
        self._phase_step_s = math.sqrt(white_fm**2 * interval_s + walk_fm**2 * interval_s**3 / 12)
        self._phase_s = self._frequency = 0.0

    def draw(self, count: int) -> Array:
        if not self._phase_step_s:
            return np.zeros(count)
        normal = self._rng.standard_normal((count, 2))
        changes = self._frequency_step * normal[:, 1]
        frequency, self._frequency = _running_sum(self._frequency, changes)
        steps_s = self._interval_s * (frequency + changes / 2) + self._phase_step_s * normal[:, 0]
        phase_s, self._phase_s = _running_sum(self._phase_s, steps_s)
        return phase_s


class Wander:
    """First-order correlated noise."""

    def __init__(
        self, rng: np.random.Generator, rms: float, epochs: float, *, from_zero: bool = False
    ) -> None:
        self._rng, self._rms, self._kept = rng, rms, math.exp(-1 / epochs)
        self._value = rms * rng.standard_normal() * (not from_zero)

    def draw(self, count: int) -> Array:
        from scipy.signal import lfilter  # Slow to import, and most runs do without it.

        steps = self._rms * math.sqrt(1 - self._kept**2) * self._rng.standard_normal(count)
        after = lfilter([1.0], [1.0, -self._kept], steps, zi=[self._kept * self._value])[0]
        values = np.concatenate([[self._value], after[:-1]])
        self._value = float(after[-1])
        return values


class FlickerWalk:
    """The phase from flicker frequency noise, built of first-order noises of evenly spaced time scales."""

    def __init__(self, seed: int, name: str, floor: float, interval_s: float) -> None:
        self._interval_s, self._phase_s = interval_s, 0.0
        # For S(f) = h / f the Allan variance is 2 h ln 2, and each band holds h ln(ratio).
        rms = floor * math.sqrt(math.log(_FLICKER_RATIO) / (2 * math.log(2)))
        bands = math.ceil(math.log(_FLICKER_LONGEST_S / interval_s, _FLICKER_RATIO))
        self._bands = [Wander(stream(seed, f"{name} {n}"), rms, _FLICKER_RATIO**n) for n in range(bands)]

    def draw(self, count: int) -> Array:
        frequency = np.sum([band.draw(count) for band in self._bands], axis=0)
        phase_s, self._phase_s = _running_sum(self._phase_s, frequency * self._interval_s)
        return phase_s


def daily_phase_s(swing: float, time_s: Array) -> Array:
    per_s = 2 * math.pi / DAY_S
    return np.asarray(swing / per_s * (1 - np.cos(per_s * time_s)))


def slowing_aging_s(aging_per_day: float, halves_s: float, time_s: Array) -> Array:
    """The phase from an ageing that falls as 1 / (1 + t / halves_s)."""
    spans = time_s / halves_s
    return np.asarray(aging_per_day / DAY_S * halves_s**2 * ((1 + spans) * np.log1p(spans) - spans))


def mirrored(time_s: Array, length_s: float) -> Array:
    """The place in a record of that length, which plays forwards and backwards."""
    return np.asarray(length_s - np.abs(time_s % (2 * length_s) - length_s)) if length_s else 0 * time_s


def bridge(rng: np.random.Generator, knots_s: Array, time_s: Array, white_fm: float) -> Array:
    """White frequency noise at those times, pinned to zero at the knots."""
    grid_s = np.union1d(knots_s, time_s)
    steps = white_fm * np.sqrt(np.diff(grid_s)) * rng.standard_normal(len(grid_s) - 1)
    walk_s = np.concatenate([[0.0], np.cumsum(steps)])
    pinned_s = np.interp(time_s, knots_s, walk_s[np.searchsorted(grid_s, knots_s)])
    return np.asarray(walk_s[np.searchsorted(grid_s, time_s)] - pinned_s, dtype=np.float64)
