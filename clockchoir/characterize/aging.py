"""Each clock's ageing, from the parabolas in the links' phases."""

import math
from dataclasses import dataclass

import numpy as np

from clockchoir.characterize.search import SIGMAS, Interval, Search
from clockchoir.characterize.tiling import TIERS
from clockchoir.model import DAY_S, Array
from clockchoir.site.graph import components

# A random walk looks like ageing, and its own size is in doubt. Taking its variance this share of the way
# to its upper limit widens the interval as Student's t would, from two degrees of freedom up.
_DOUBT_SHARE = 0.2


@dataclass(frozen=True)
class Aging:
    per_day: float
    half_width: float
    is_absolute: bool
    """Against receivers. Otherwise against the plain mean of the clocks that it is linked with."""


def estimate_aging(search: Search, devices: list[str], walks: dict[str, Interval]) -> dict[str, Aging]:
    """`devices` lists the clocks first."""
    model, site, values = search.model, search.model.site, search.best.values.copy()
    walk_variances = np.zeros(len(devices))
    for name, walk in walks.items():
        doubted = walk.best + _DOUBT_SHARE * (walk.high - walk.best)
        if not math.isfinite(doubted):
            return {}
        values[model.index["walk", name]] = walk_variances[devices.index(name)] = doubted
    for index, name in enumerate(devices):
        if receiver := site.receivers.get(name):
            walk_variances[index] = receiver.random_walk_fm**2 * site.interval_s**3
    at, clocks = model.evaluate(values), [name for name in devices if name in site.clocks]

    found: dict[str, Aging] = {}
    # The tiles of one tier never overlap, so each tier gives an estimate. The narrowest is kept.
    for tier in range(len(TIERS)):
        information, pull = np.zeros((len(clocks), len(clocks))), np.zeros(len(clocks))
        edges: list[tuple[str, str]] = []
        for half, trend, covariance in zip(model.halves, at.trends, at.trend_covariances, strict=True):
            if half.is_even and tier in half.tile.tiers:
                tree = slice(half.tile.tree_size)
                loading = half.loading[tree, : len(devices)]
                drift = loading * walk_variances / half.epochs @ loading.T
                weighted = np.linalg.solve(covariance[tree, tree] + drift, loading[:, : len(clocks)]).T
                information += weighted @ loading[:, : len(clocks)]
                pull += weighted @ (trend[tree] + half.parabola_s[tree])
                edges += [(span.link.at, span.link.to) for span in half.tile.spans]
        for group in components(devices, edges):
            members = [clocks.index(name) for name in group if name in site.clocks]
            if len(group) > 1:
                is_absolute = len(members) < len(group)
                covariance = _covariance(information[np.ix_(members, members)], is_absolute)
                unit = DAY_S / site.interval_s**2
                widths = SIGMAS * np.sqrt(np.diag(covariance))
                for index, value, width in zip(members, covariance @ pull[members], widths, strict=True):
                    aging = Aging(float(value * unit), float(width * unit), is_absolute)
                    options = aging, found.get(clocks[index], aging)
                    found[clocks[index]] = min(options, key=lambda a: (not a.is_absolute, a.half_width))
    return found


def _covariance(information: Array, is_absolute: bool) -> Array:
    if is_absolute:
        return np.linalg.inv(information)
    centring = np.eye(len(information))[:, 1:] - 1 / len(information)
    return centring @ np.linalg.inv(information[1:, 1:]) @ centring.T
