"""From files to one record: evenly spaced, in SI units, with NaN in its gaps."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from math import inf
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from clockchoir.errors import DataError, UsageError
from clockchoir.records.cells import is_comment
from clockchoir.records.columns import choose_columns
from clockchoir.records.layout import RECORDING_MARK, find_layout
from clockchoir.records.series import MAX_BYTES, Floats, Series, line_error, quoted
from clockchoir.records.table import read_table
from clockchoir.records.ticc import is_ticc_log, read_ticc
from clockchoir.records.timeline import place_in_time
from clockchoir.records.units import TIME_UNITS, VALUE_UNITS, Quantity, spelled_unit
from clockchoir.text import read_blocks

ZEROS = ("gaps", "values")
# SCPI counters answer 9.91e37 when they time out.
_NO_READING = 1e30
_STABLE32_ZERO = 1e-99


@dataclass(frozen=True)
class Record:
    values: Floats  # phase in seconds, or fractional frequency; NaN in gaps
    interval_s: float
    is_frequency: bool = False
    notes: tuple[str, ...] = ()  # what was assumed or left out, for the user to see


def read_record(
    path: Path, *, column: str | int | None = None, unit: str | None = None, interval_s: float | None = None
) -> Record:
    """One file of phase. Raises DataError, naming the file and line, where it would have to guess."""
    try:
        return read_records([path], column=column, unit=unit, interval_s=interval_s, frequency=False)
    except UsageError as error:
        raise DataError(f"{path}: {error}") from None


def read_records(
    paths: Sequence[Path],
    *,
    column: str | int | None = None,
    unit: str | None = None,
    interval_s: float | None = None,
    frequency: bool | None = None,
    nominal_hz: float | None = None,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    zeros: str | None = None,
) -> Record:
    """One or more files, joined by their time column. What is not given is taken from the files.

    Columns are header names or count from 1; `time_column="none"` ignores the times. `frequency=False`
    refuses a record of frequency. Raises UsageError for a bad argument and DataError for a bad file.
    """
    if not paths:
        raise UsageError("name at least one file")
    unit = unit and (spelled_unit(unit) or unit)
    _check_choice("unit", unit, VALUE_UNITS)
    _check_choice("time unit", time_unit, TIME_UNITS)
    _check_choice("meaning of zeros", zeros, ZEROS)
    for what, number in (("interval", interval_s), ("nominal frequency", nominal_hz)):
        if number is not None and not 1e-15 < number < inf:
            raise UsageError(f"the {what} is {number:g}; it must be a positive number")
    if nominal_hz is not None:
        frequency = True
    if unit and frequency and VALUE_UNITS[unit].quantity is Quantity.PHASE:
        raise UsageError(f"the unit {unit} is a time, so the values cannot be a frequency")

    parts = [_read_file(path, _numbered(column), _numbered(time_column), interval_s) for path in paths]
    notes = [note for part in parts for note in part.notes]
    if not any(np.isfinite(part.values).any() for part in parts):
        raise DataError(f"{', '.join(map(str, paths))}: there are no readings")
    parts = [part for part in parts if len(part.values)]
    for part in parts:
        part.is_frequency = _is_frequency(part, unit, frequency, notes)
        if part.is_frequency != parts[0].is_frequency:
            raise DataError(f"{parts[0].path} and {part.path}: one holds phase and the other frequency")
        _mark_gaps(part, zeros, notes)
        _scale(part, unit, nominal_hz, notes)

    values, interval_s = place_in_time(parts, interval_s, time_unit, notes)
    if np.isnan(values).all():
        raise DataError(f"{parts[0].path}: there are no readings, only gaps")
    if not parts[0].is_frequency:
        _unfold(values, notes)
    return Record(values, float(interval_s), bool(parts[0].is_frequency), tuple(dict.fromkeys(notes)))


def _check_choice(what: str, given: str | None, choices: Collection[str]) -> None:
    if given is not None and given not in choices:
        raise UsageError(f"unknown {what} {given!r}; choose from {', '.join(choices)}")


def _numbered(column: str | int | None) -> str | int | None:
    return int(column) if isinstance(column, str) and column.isdecimal() and len(column) < 10 else column


def _read_file(
    path: Path, column: str | int | None, time_column: str | int | None, interval_s: float | None
) -> Series:
    blocks = read_blocks(path, max_bytes=MAX_BYTES, error=DataError)
    head = "".join(islice(blocks, 2))
    if is_ticc_log(head):
        return read_ticc(path, chain([head], blocks), column, interval_s)
    if head.startswith(RECORDING_MARK) and isinstance(column, str):
        header = re.compile(rf"^time_s,(.*,)?{re.escape(column)}(,|$)", re.MULTILINE)
        if not header.match(head, head.find("\n") + 1):
            head = _from_restart(head + "".join(blocks), header)
    if layout := find_layout(path, head, column):
        columns = choose_columns(path, layout, column, time_column)
        body = head.split("\n", len(layout.heading))[-1]
        # An unended last line goes alone, so that the rest can be read in one go.
        end = body.rfind("\n") + 1
        return read_table(path, filter(None, chain([body[:end], body[end:]], blocks)), layout, columns)

    text = [(n, line) for n, line in enumerate(head.split("\n"), 1) if line.strip() and not is_comment(line)]
    if len(text) > 1 and not head.startswith(RECORDING_MARK):
        raise line_error(
            path, text[1][0], f"{quoted(text[1][1])} is not a number, and no row of numbers follows"
        )
    return Series(path, np.empty(0), np.empty(0, dtype=np.int64))


def _from_restart(text: str, header: re.Pattern[str]) -> str:
    """An upgrade may add a column in mid-file. The rows before it go blank, to keep the lines' numbers."""
    if not (found := header.search(text)):
        return text
    mark = text.rfind(RECORDING_MARK, 0, found.start())
    return text[mark : found.start()] + "\n" * text.count("\n", 0, mark) + text[found.start() :]


def _is_frequency(series: Series, unit: str | None, wanted: bool | None, notes: list[str]) -> bool:
    stated = series.is_frequency
    if unit := unit or series.unit:
        stated = VALUE_UNITS[unit].quantity is not Quantity.PHASE
    if stated and wanted is False:
        raise DataError(f"{series.path}: this record holds frequency, and phase is needed")
    if stated is False and wanted:
        notes.append(
            f"{series.path}: read as frequency, as asked, although the file says that it holds phase"
        )
        series.unit = None
    elif stated and wanted is None:
        notes.append(f"{series.path}: read as frequency, going by its unit, heading or name")
    return bool(wanted or stated)


def _mark_gaps(series: Series, zeros: str | None, notes: list[str]) -> None:
    values = series.values
    if (timed_out := (values > _NO_READING) | (values < -_NO_READING)).any():
        values[timed_out] = np.nan
        line = series.lines[timed_out.argmax()]
        notes.append(f"{series.path}: a counter's mark for no reading is a gap (the first is at line {line})")

    # Stable32 writes a gap as 0 and a true zero as 1e-99, but lets phase start and end at 0.
    is_zero, is_tiny = values == 0, values == _STABLE32_ZERO
    values[is_tiny] = 0.0
    if not series.is_frequency:
        is_zero[[0, -1]] = False
    if not is_zero.any():
        return
    line = int(series.lines[is_zero.argmax()])
    are_gaps = zeros == "gaps" if zeros else series.zero_is_gap
    if are_gaps is None and is_tiny.any():
        are_gaps = True
    if are_gaps:
        values[is_zero] = np.nan
        if not zeros:
            notes.append(
                f"{series.path}: zeros are gaps, as in Stable32 (the first is at line {line}); see --zeros"
            )
    elif are_gaps is None and _zeros_stand_out(values, is_zero):
        raise line_error(
            series.path,
            line,
            "this 0 is far from the readings around it, and may be Stable32's mark for a gap; "
            "pass --zeros gaps or --zeros values",
        )


def _zeros_stand_out(values: Floats, is_zero: NDArray[np.bool_]) -> bool:
    rows = np.flatnonzero(~is_zero & ~np.isnan(values))
    readings = values[rows]
    before = np.flatnonzero(np.diff(np.cumsum(is_zero)[rows]))
    if not len(before) or len(readings) < 10:
        return False
    distances = np.minimum(np.abs(readings[before]), np.abs(readings[before + 1]))
    return bool(0 < 10 * np.quantile(np.abs(np.diff(readings)), 0.9) < np.median(distances))


def _scale(series: Series, unit: str | None, nominal_hz: float | None, notes: list[str]) -> None:
    if unit and series.unit and unit != series.unit:
        notes.append(f"{series.path}: read in {unit}, as asked, although the file says {series.unit}")
    name = unit or series.unit
    if name:
        quantity = VALUE_UNITS[name].quantity
        if (quantity is Quantity.HERTZ) != (nominal_hz is not None):
            advice = "leave out --nominal" if nominal_hz else "give the nominal frequency with --nominal HZ"
            raise UsageError(f"the values are in {name}; {advice}")
        series.values *= VALUE_UNITS[name].scale
    if nominal_hz is not None:
        series.values -= nominal_hz
        series.values /= nominal_hz

    size = float(np.fmax.reduce(np.abs(series.values[:: len(series.values) // 1000 + 1]), initial=0.0))
    if nominal_hz is not None and size > 0.01:
        notes.append(
            f"{series.path}: the readings are up to {size:.0%} away from the nominal {nominal_hz:g} Hz"
        )
    elif size > 2 and not name:
        as_frequency = "fractional frequency; for hertz, give --nominal"
        taken = as_frequency if series.is_frequency else "seconds; see --unit"
        notes.append(f"{series.path}: values as large as {size:.3g} were taken as {taken}")


def _unfold(phase_s: Floats, notes: list[str]) -> None:
    """A counter between two pulses a second reads 0.999999999 for -1 ns."""
    if not 0.999 < np.nanmax(phase_s) - np.nanmin(phase_s) < 2.001:
        return
    rows = np.flatnonzero(~np.isnan(phase_s))
    steps_s = np.diff(phase_s[rows])
    folds = np.rint(steps_s)
    if folds.any() and 0 < np.abs(steps_s - folds).max() < 1e-4:
        phase_s[rows[1:]] -= np.cumsum(folds)
        notes.append(
            f"the phase wraps around at one second; {np.count_nonzero(folds)} such steps were undone"
        )
