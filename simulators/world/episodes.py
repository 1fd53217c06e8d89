"""What happens at random times: a clock's frequency jumps, and a receiver's multipath and passing steps.

All are drawn beforehand, in order of time, so neither the block size nor the run's length changes them.
"""

from collections.abc import Callable

import numpy as np

from clockchoir.model import Array
from simulators.world.scenario import Episodes, Jumps

_BATCH = 256
_FADING_S = (100.0, 600.0)  # The period with which a reflection beats against the direct signal.

Term = Callable[[Array], Array]
"""A phase in seconds, at each of those rising times."""


def _arrivals(rng: np.random.Generator, every_s: float, until_s: float) -> tuple[Array, Array]:
    """The times of a Poisson process, and three rows of uniform numbers with a column for each time."""
    batches, reached_s = [], 0.0
    while reached_s <= until_s:
        batch = rng.random((_BATCH, 4))
        batch[:, 0] = reached_s - every_s * np.cumsum(np.log1p(-batch[:, 0]))
        batches.append(batch)
        reached_s = batch[-1, 0]
    columns = np.concatenate(batches).T
    return columns[0], columns[1:]


def frequency_jumps(rng: np.random.Generator, jumps: Jumps, until_s: float) -> Term:
    starts_s, (size, side, _) = _arrivals(rng, jumps.every_s, until_s)
    sizes = np.where(side < 0.5, -1, 1) * jumps.least * (jumps.most / jumps.least) ** size
    # After n jumps the phase is the sum of size * (t - start), which is frequencies[n] * t - offsets_s[n].
    frequencies, offsets_s = (
        np.concatenate([[0.0], np.cumsum(terms)]) for terms in (sizes, sizes * starts_s)
    )

    def phase_s(time_s: Array) -> Array:
        count = np.searchsorted(starts_s, time_s, "right")
        return np.asarray(frequencies[count] * time_s - offsets_s[count])

    return phase_s


def multipath(rng: np.random.Generator, episodes: Episodes, until_s: float) -> Term:
    """Each burst is an oscillation that swells and dies away."""

    def shape(since_s: Array, length_s: float, chance: float) -> Array:
        period_s = _FADING_S[0] + chance * (_FADING_S[1] - _FADING_S[0])
        return np.asarray(np.sin(np.pi * since_s / length_s) * np.sin(2 * np.pi * since_s / period_s))

    return _passing(rng, episodes, until_s, shape)


def passing_steps(rng: np.random.Generator, episodes: Episodes, until_s: float) -> Term:
    """Either way, as when the satellites in view change."""
    return _passing(rng, episodes, until_s, lambda _, __, chance: -1.0 if chance < 0.5 else 1.0)


def _passing(
    rng: np.random.Generator,
    episodes: Episodes,
    until_s: float,
    shape: Callable[[Array, float, float], Array | float],
) -> Term:
    starts_s, (size, length, chances) = _arrivals(rng, episodes.every_s, until_s)
    sizes_s = episodes.least_s + size * (episodes.most_s - episodes.least_s)
    lengths_s = episodes.shortest_s + length * (episodes.longest_s - episodes.shortest_s)
    ends_s = starts_s + lengths_s

    def error_s(time_s: Array) -> Array:
        total_s = np.zeros(len(time_s))
        for n in np.flatnonzero((starts_s <= time_s[-1]) & (ends_s > time_s[0])):
            rows = slice(*np.searchsorted(time_s, (starts_s[n], ends_s[n])))
            total_s[rows] += sizes_s[n] * shape(time_s[rows] - starts_s[n], lengths_s[n], chances[n])
        return total_s

    return error_s
