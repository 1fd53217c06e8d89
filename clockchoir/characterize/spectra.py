"""Reduces a tile to a few sums for each band of Fourier frequencies.

The cosine transform of the phase makes white phase noise, white FM and random-walk FM independent from
one coefficient to the next, exactly, apart from a straight line and a parabola. The line reaches only the
odd coefficients and the parabola only the even ones, so each half has one unknown trend for each link.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.fft import dct

from clockchoir.characterize.cleaning import LEAST_READINGS
from clockchoir.characterize.tiling import TIERS, Tile
from clockchoir.model import Array
from clockchoir.records.series import Integers

_BANDS_PER_OCTAVE = 3


@dataclass(frozen=True)
class Half:
    """The odd or the even coefficients of a tile: a row per band, a column per series.

    Coefficients are those of the change of phase per epoch, in seconds, so that white FM is flat.
    """

    tile: Tile
    is_even: bool
    epochs: int
    loading: Array
    """How each source of noise enters each series: the devices first, then the links."""
    parabola_s: Array
    """The second derivative per epoch that was taken out of each series beforehand."""
    count: Array
    scatter: Array
    cross: Array
    """The coefficients times those of the trend."""
    trend: Array
    """The trend's own sum of squares."""
    sharpness: Array
    """4 sin²(ω/2), by which differencing multiplies a spectrum."""
    white_pm: Array
    white_fm: Array
    walk_fm: Array
    """What a unit of each kind of noise gives, allowing for the gaps."""


def halves(tile: Tile, devices: list[str], links: list[tuple[str, str]]) -> list[Half]:
    epochs, series_s = _common_readings(tile)
    if len(epochs) < LEAST_READINGS:
        return []
    loading = np.zeros((len(tile.spans), len(devices) + len(links)))
    for row, span in zip(loading, tile.spans, strict=True):
        at, to = span.link.at, span.link.to
        row[[devices.index(to), devices.index(at), len(devices) + links.index((at, to))]] = 1, -1, 1
    # A loop's sum holds no clock. Formed here, femtoseconds are not lost beside microseconds later.
    tree, loops, clocks = slice(tile.tree_size), slice(tile.tree_size, None), slice(len(devices))
    paths = np.rint(loading[loops, clocks] @ np.linalg.pinv(loading[tree, clocks]))
    loading[loops] -= paths @ loading[tree]
    series_s[loops] -= paths @ series_s[tree]

    size = int(epochs[-1] - epochs[0]) + 1
    times, read = np.arange(size) - (size - 1) / 2, epochs - epochs[0]
    fits = np.polynomial.polynomial.polyfit(times[read], series_s.T, 2)
    orders = np.arange(1, size)
    omega = np.pi * orders / size
    sharpness = 4 * np.sin(omega / 2) ** 2

    def transform(values: Array) -> Array:
        return np.asarray(dct(values, norm="ortho")[1:] * np.sqrt(sharpness))

    coefficients = np.empty((len(series_s), size - 1))
    for row, values_s, fit in zip(coefficients, series_s, fits.T, strict=True):
        level_s = values_s - np.polynomial.polynomial.polyval(times[read], fit)
        row[:] = transform(np.interp(times, times[read], level_s))
    trends = transform(times + times**2 / 2)
    white_pm, white_fm = _gap_response(np.diff(epochs), omega)
    shapes = [sharpness, white_pm * sharpness, white_fm, white_fm * (1 / sharpness - 1 / 6)]

    # The orders at which bands start, which include those at which tiers do.
    tier_starts = np.searchsorted(omega, [lowest for _, lowest, _ in TIERS] + [math.inf])
    octaves = np.arange(math.log2(size) * _BANDS_PER_OCTAVE) / _BANDS_PER_OCTAVE
    edges = np.union1d(np.minimum(2**octaves, size).astype(int) - 1, tier_starts)
    tiers = np.sum(edges[:-1, None] < tier_starts[:-1], axis=1)
    # Filled gaps make the quickest coefficients depend on each other.
    quick_worth = (len(epochs) / size) ** 2

    result = []
    for is_even in (False, True):
        rows = []
        for first, last, tier in zip(edges[:-1], edges[1:], tiers, strict=True):
            band = slice(first + (first + is_even) % 2, last, 2)
            if tier in tile.tiers and len(trend := trends[band]):
                values, worth = coefficients[:, band], 1.0 if tier else quick_worth
                sums = (len(trend), values @ values.T, values @ trend, trend @ trend)
                rows.append([*(worth * each for each in sums), *(shape[band].mean() for shape in shapes)])
        if rows:
            columns = map(np.array, zip(*rows, strict=True))
            result.append(Half(tile, is_even, size, loading, 2 * fits[2], *columns))
    return result


def _common_readings(tile: Tile) -> tuple[Integers, Array]:
    """Every link loses the epochs that any lacks, so that all pass through the same filling of gaps."""
    readings = np.zeros(tile.stop - tile.start, np.int16)
    for span in tile.spans:
        first, last = np.searchsorted(span.epochs, [tile.start, tile.stop])
        readings[span.epochs[first:last] - tile.start] += 1
    epochs = tile.start + np.flatnonzero(readings == len(tile.spans))
    return epochs, np.array([span.offsets_s[np.searchsorted(span.epochs, epochs)] for span in tile.spans])


def _gap_response(gaps: Integers, omega: Array) -> tuple[Array, Array]:
    """What straight lines across the gaps do to the spectra of white phase noise and of white FM."""
    if gaps.max() == 1:
        return np.ones(len(omega)), np.ones(len(omega))
    grid = np.union1d(np.geomspace(omega[0], np.pi, 200), np.linspace(omega[0], np.pi, 300))[:, None]
    sharpness = 4 * np.sin(grid / 2) ** 2
    # A reading's error spreads as a triangle, and the change across a gap as a rectangle.
    base = gaps.max() + 1
    pairs, counts = np.unique(gaps[:-1] * base + gaps[1:], return_counts=True)
    left, right = np.divmod(pairs, base)
    triangles = np.abs(np.expm1(1j * grid * left) / left + np.expm1(-1j * grid * right) / right) / sharpness
    white_pm = (triangles**2 @ counts + 1) / gaps.sum()
    lengths, counts = np.unique(gaps, return_counts=True)
    white_fm = 4 * np.sin(grid * lengths / 2) ** 2 / sharpness / lengths @ counts / gaps.sum()
    return np.interp(omega, grid[:, 0], white_pm), np.interp(omega, grid[:, 0], white_fm)
