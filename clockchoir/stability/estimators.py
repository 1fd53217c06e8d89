"""The sums behind each statistic (NIST SP 1065).

Each estimator takes rising averaging factors m and yields, for each, a value in seconds and the number of
terms behind it. A term that needs a missing reading is left out, so with no terms the value means nothing.
The work is done in pieces that fit the processor's cache, which keeps the time in step with the length.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from math import sqrt

import numpy as np

from clockchoir.stability.phase import Floats, Phase

Estimate = tuple[float, int]
_PIECE = 1 << 14


def _pieces(stop: int, start: int = 0) -> Iterator[tuple[int, int]]:
    return ((first, min(first + _PIECE, stop)) for first in range(start, stop, _PIECE))


def differences(phase: Phase, lag: int, order: int, start: int, stop: int) -> Floats:
    """The differences that begin at points `start` to `stop`; NaN where one meets a gap."""
    rows = [phase.x_s[start + k * lag : stop + k * lag] for k in range(order + 1)]
    # Neighbours are subtracted first, so that a large offset cancels without rounding.
    while len(rows) > 1:
        rows = [rows[k + 1] - rows[k] for k in range(len(rows) - 1)]
    if phase.segment is not None and order:
        span = order * lag
        rows[0][phase.segment[start:stop] != phase.segment[start + span : stop + span]] = np.nan
    return rows[0]


def _rms(pieces: Iterable[Floats], has_gaps: bool) -> Estimate:
    total, count = 0.0, 0
    for piece in pieces:
        terms = piece[~np.isnan(piece)] if has_gaps else piece
        total += float(terms @ terms)
        count += len(terms)
    return sqrt(total / max(count, 1)), count


def _rms_difference(phase: Phase, lag: int, order: int, margin: int = 0) -> Estimate:
    pieces = _pieces(len(phase) - order * lag - margin, margin)
    return _rms((differences(phase, lag, order, *piece) for piece in pieces), phase.has_gaps)


def spaced(phase: Phase, factors: Sequence[int], order: int) -> Iterator[Estimate]:
    return (_rms_difference(phase.every(m), 1, order) for m in factors)


def overlapping(phase: Phase, factors: Sequence[int], order: int) -> Iterator[Estimate]:
    return (_rms_difference(phase, m, order) for m in factors)


def total(phase: Phase, factors: Sequence[int], order: int) -> Iterator[Estimate]:
    """A term centred on every inner point of the reflected record, for m up to half its length."""
    reach = min(factors[-1], (len(phase) - 1) // 2)
    extended = phase.reflected(reach)
    for m in factors:
        yield _rms_difference(extended, m, order, margin=reach - m + 1) if m <= reach else (0.0, 0)


def modified(phase: Phase, factors: Sequence[int], order: int) -> Iterator[Estimate]:
    """Means of m neighbouring differences. Summing these, not the phase, keeps the running sum small."""
    sums = np.zeros(len(phase) + 1)
    holes = np.zeros(len(phase) + 1 if phase.has_gaps else 0, dtype=np.int64)

    def windows(m: int, count: int) -> Iterator[Floats]:
        for start, stop in _pieces(count - m + 1):
            window = sums[start + m : stop + m] - sums[start:stop]
            yield window[holes[start + m : stop + m] == holes[start:stop]] if phase.has_gaps else window

    for m in factors:
        count = len(phase) - order * m
        for start, stop in _pieces(count):
            piece = differences(phase, m, order, start, stop)
            if phase.has_gaps:
                missing = np.isnan(piece)
                piece[missing] = 0.0
                holes[start + 1 : stop + 1] = holes[start] + np.cumsum(missing)
            piece[0] += sums[start]
            np.cumsum(piece, out=sums[start + 1 : stop + 1])
        rms, terms = _rms(windows(m, count), has_gaps=False)
        yield rms / m, terms


def peak_to_peak(phase: Phase, factors: Sequence[int], order: int) -> Iterator[Estimate]:
    """The widest swing between two readings at most m apart.

    `high[i]` and `low[i]` bound a window that starts at point i, and two make one up to twice as long.
    Windows of every length that end in one piece are built together, so the record is swept only once.
    """
    high, low = phase.x_s.copy(), phase.x_s.copy()
    lengths, swings = _segment_swings(phase)
    widest = {m: float(swings[lengths <= m].max(initial=0.0)) for m in factors}
    terms = dict.fromkeys(factors, 0)
    spans = sorted({0, *factors, *(1 << power for power in range(factors[-1].bit_length()))})
    for first, last in _pieces(len(phase)):
        for shorter, m in pairwise(span for span in spans if span < last):
            start, stop, shift = max(first - m, 0), last - m, m - shorter
            high[start:stop] = top = np.fmax(high[start:stop], high[start + shift : stop + shift])
            low[start:stop] = bottom = np.fmin(low[start:stop], low[start + shift : stop + shift])
            if m not in terms:
                continue
            swing = np.subtract(top, bottom, out=top)
            terms[m] += stop - start
            if phase.has_gaps:
                unknown = np.isnan(differences(phase, m, order, start, stop))
                terms[m] -= int(np.count_nonzero(unknown))
                if phase.segment is not None:
                    swing[unknown] = 0.0
            widest[m] = max(widest[m], float(np.fmax.reduce(swing, initial=0.0)))
    return ((widest[m], terms[m]) for m in factors)


def _segment_swings(phase: Phase) -> tuple[Floats, Floats]:
    """Each segment's length and swing: one too short to hold a whole window still counts."""
    if phase.segment is None:
        return np.empty(0), np.empty(0)
    starts = np.flatnonzero(np.diff(phase.segment, prepend=-1))
    swings = np.maximum.reduceat(phase.x_s, starts) - np.minimum.reduceat(phase.x_s, starts)
    return np.diff(starts, append=len(phase)).astype(np.float64), swings
