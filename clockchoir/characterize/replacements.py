"""Keeps apart the physical clocks that have had one name. No I/O.

The figures are for the site file, so they are of the clock that had the name last. Rows of format 1 do not
name their clock. They count as that one's unless a neighbouring row names another.
"""

import datetime
from collections.abc import Sequence

import numpy as np

from clockchoir.characterize.files import DEVICE_INDEX, Columns, listed


def keep_last_clock(name: str, rows: Columns, devices: Sequence[str], interval_s: float) -> list[str]:
    """Marks the rows of any other as unlocked, which keeps them out of every figure. Returns notes."""
    indices, is_usable = rows[DEVICE_INDEX], rows["locked"] > 0
    is_named = ~np.isnan(indices)
    named = np.flatnonzero(is_named)
    notes = []

    def date(row: int) -> str:
        return _date(float(rows["epoch"][row]) * interval_s)

    if len(named) and (is_other := is_named & (indices != indices[named[-1]])).any():
        others = [devices[int(index)] for index in np.unique(indices[is_other])]
        since = named[np.searchsorted(named, np.flatnonzero(is_other)[-1]) + 1]
        is_left_out = _with_unnamed_beside(is_other, named)
        notes.append(
            f"{name} was replaced: its figures are of {devices[int(indices[since])]} alone, which is in "
            f"place since {date(since)}. Left out, with the readings of its links: "
            f"{np.count_nonzero(is_usable & is_left_out):,} epochs of {listed(others)}. "
            "For an earlier clock's figures, name only the files of its days"
        )
        is_usable &= ~is_left_out
        rows["locked"][is_left_out] = 0

    # An agent begins a new era whenever it finds another clock, so one era is of one clock.
    usable = np.flatnonzero(is_usable)
    is_break = (np.diff(rows["era"][usable]) != 0) & ~(is_named[usable[1:]] & is_named[usable[:-1]])
    if len(breaks := usable[1:][is_break]):
        notes.append(
            f"{np.count_nonzero(is_usable & ~is_named):,} epochs of {name} have no serial number, which "
            f"earlier releases did not record, and are taken to be of one clock. If {name} was replaced at a "
            f"break in them, name only later files. Breaks: {len(breaks):,}, the last at {date(breaks[-1])}"
        )
    return notes


def _with_unnamed_beside(is_chosen: np.ndarray, named: np.ndarray) -> np.ndarray:
    """Those rows, and the unnamed ones whose last or next named row is one of them."""
    rows = np.arange(len(is_chosen))
    before = named[np.maximum(np.searchsorted(named, rows, side="right") - 1, 0)]
    after = named[np.minimum(np.searchsorted(named, rows), len(named) - 1)]
    return np.asarray(is_chosen[before] | is_chosen[after])


def _date(time_s: float) -> str:
    try:
        return f"{datetime.datetime.fromtimestamp(time_s, datetime.UTC):%Y-%m-%dT%H:%M:%SZ}"
    except (OverflowError, OSError, ValueError):
        return f"time_s {time_s:.0f}"
