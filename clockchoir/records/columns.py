"""Decides which columns hold the time and the values."""

import re
from dataclasses import dataclass
from itertools import pairwise
from math import isnan
from pathlib import Path

from clockchoir.errors import DataError
from clockchoir.records.cells import Kind
from clockchoir.records.layout import Layout
from clockchoir.records.series import quoted
from clockchoir.records.units import VALUE_UNITS, spelled_unit, split_name

_TIME_NAME = re.compile(
    r"t|((unix|posix|host|utc|gps|elapsed)[\s_]?)?(time([\s_]?(stamp|tag))?|epoch)([\s_(]+utc\)?)?"
    r"|date([\s_]?time)?|elapsed|unix|utc"
)
_INDEX_NAME = re.compile(r"[ikn]|index|idx|sample|row|nr|no\.?")
_NUMERIC = (Kind.NUMBER, Kind.MISSING)


@dataclass(frozen=True)
class Columns:
    value: int
    time: tuple[int, ...]  # none, one, or a date and a time of day
    time_unit: str | None
    unit: int | None  # a column that gives each value's unit


def choose_columns(
    path: Path, layout: Layout, column: str | int | None, time_column: str | int | None
) -> Columns:
    kinds = layout.kinds
    value = None if column is None else _find(path, layout, column)
    found = _find_time(layout) if time_column in (None, "none") else _find(path, layout, time_column or 0)
    time: tuple[int, ...] = () if found is None else (found,)
    if found is not None and kinds[found : found + 2] == [Kind.DATE, Kind.CLOCK]:
        time = (found, found + 1)

    if value is None:
        value = _only_value(path, layout, time)
    if time_column == "none":
        time = ()
    if value in time:
        raise DataError(
            f"{path}: column {layout.label(value)} holds the time (columns count from 1); "
            "choose another or, if it does hold values, add --time-column none"
        )
    if kinds[value] not in _NUMERIC:
        raise DataError(f"{path}: column {layout.label(value)} holds no numbers; {_choices(layout, time)}")

    time_unit = None
    if time:
        stem, time_unit = split_name(layout.name(time[0]))
        if kinds[time[0]] not in _NUMERIC:
            time_unit = "s"
        elif "mjd" in stem or (time_unit is None and _heading_says_mjd(layout, time[0])):
            time_unit = "day"
        elif _INDEX_NAME.fullmatch(stem):
            time_unit = "sample"
    beside = [row[value + 1] for row in layout.rows if value + 1 < len(row)]
    filled = [cell for cell in beside if cell][:10]
    has_units = bool(filled) and all(spelled_unit(cell) in VALUE_UNITS for cell in filled)
    return Columns(value, time, time_unit, value + 1 if has_units else None)


def _heading_says_mjd(layout: Layout, index: int) -> bool:
    """`Start: MJD 60000` says nothing about the column."""
    says = any(re.search(r"\bMJD\b(?![\s:=]*\d)", line, re.IGNORECASE) for line in layout.heading)
    return says and re.match(r"[4-6]\d{4}(?!\d)", layout.rows[0][index]) is not None


def _find(path: Path, layout: Layout, wanted: str | int) -> int:
    if isinstance(wanted, str):
        for form in (str, str.lower, lambda name: split_name(name)[0]):
            matches = [i for i, name in enumerate(layout.names) if form(name) in (wanted, wanted.lower())]
            if len(matches) > 1:
                listed = " and ".join(map(layout.label, matches))
                raise DataError(f"{path}: {quoted(wanted)} names columns {listed}; give the number")
            if matches:
                return matches[0]
    elif 1 <= wanted <= len(layout.kinds):
        return wanted - 1
    every = ", ".join(map(layout.label, range(len(layout.kinds))))
    raise DataError(f"{path}: there is no column {wanted!r}; the columns are {every}")


def _find_time(layout: Layout) -> int | None:
    for kind in (Kind.DATE, Kind.CLOCK):
        if kind in layout.kinds:
            return layout.kinds.index(kind)
    numeric = _value_columns(layout, ())
    for index, name in enumerate(layout.names):
        stem, unit = split_name(name)
        is_named = _TIME_NAME.fullmatch(stem) or "mjd" in stem or (unit == "day" and not stem)
        # A lone column called "time" may well be phase.
        if is_named and (numeric != [index] or _advances(layout, index)):
            return index
    # Beside a column of malformed numbers, the times must not pass for the values.
    malformed = any(
        kind is Kind.TEXT and re.match(r"\W*\d", cell)
        for kind, cell in zip(layout.kinds, layout.rows[0], strict=True)
    )
    if len(numeric) < 2 - malformed:
        return None
    first = numeric[0]
    return first if _INDEX_NAME.fullmatch(layout.name(first).lower()) or _advances(layout, first) else None


def _advances(layout: Layout, index: int) -> bool:
    """Mostly in one direction, so that a few bad rows are reported, and faster than any clock's phase."""
    cells = [row[index] for row in layout.rows if layout.dialect.kind(row[index]) is Kind.NUMBER]
    times = [time for time in map(layout.dialect.number, cells) if not isnan(time)]
    steps = sorted(b - a for a, b in pairwise(times) if a != b)
    if not steps or (split_name(layout.name(index))[1] or "s") not in ("s", "ms", "min", "h", "day"):
        return False
    typical = steps[len(steps) // 2]
    against = sum(step * typical < 0 for step in steps)
    return against <= max(len(steps) // 5, typical > 0) and abs(typical) >= (1e-8 if times[0] > 1e4 else 1e-4)


def _value_columns(layout: Layout, time: tuple[int, ...]) -> list[int]:
    """A delimiter at the end of each line makes an empty column with no name, which is left out."""
    numeric = [i for i, kind in enumerate(layout.kinds) if kind in _NUMERIC and i not in time]
    return [i for i in numeric if layout.kinds[i] is not Kind.MISSING or layout.name(i)]


def _only_value(path: Path, layout: Layout, time: tuple[int, ...]) -> int:
    candidates = _value_columns(layout, time)
    if len(candidates) > 1 and layout.names:
        candidates = [i for i in candidates if layout.names[i] and not _INDEX_NAME.fullmatch(layout.names[i])]
    if len(candidates) > 1 and not layout.is_recording:
        candidates = [i for i in candidates if layout.kinds[i] is Kind.NUMBER]
    if len(candidates) != 1:
        cause = "several columns may hold the values" if candidates else "no column holds values"
        raise DataError(f"{path}, line {len(layout.heading) + 1}: {cause}; {_choices(layout, time)}")
    return candidates[0]


def _choices(layout: Layout, time: tuple[int, ...]) -> str:
    if labels := [layout.label(index) for index in _value_columns(layout, time)]:
        return f"choose with --column from {', '.join(labels)}"
    return f"the first row reads {quoted(' '.join(layout.rows[0]))}"
