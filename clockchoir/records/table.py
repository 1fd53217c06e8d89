"""Reads the chosen columns of a table, a block of lines at a time.

A block of plain rows is split in one go. Any other goes line by line, which gives the same result and
can name the line at fault.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from math import isinf, isnan, nan
from pathlib import Path

import numpy as np

from clockchoir.model import DAY_S
from clockchoir.records.cells import Kind, clock_s, date_s, is_comment
from clockchoir.records.columns import Columns
from clockchoir.records.heading import apply_heading
from clockchoir.records.layout import RECORDING_MARK, Layout
from clockchoir.records.series import Floats, Integers, Series, check_length, line_error, quoted
from clockchoir.records.units import VALUE_UNITS, spelled_unit

_Rows = tuple[Floats, Floats, Integers]  # values, times, line numbers
_ROW_END = "\0"
_START_OF_NUMBER = re.compile(r"[-+]?\d*[.,]?\d*([eE][-+]?)?")
_RECENT_ROWS = 200
_TIME_PARSERS = {Kind.DATE: date_s, Kind.TEXT: date_s, Kind.CLOCK: clock_s}


def read_table(path: Path, blocks: Iterable[str], layout: Layout, columns: Columns) -> Series:
    """`blocks` start at the first row, and only the last may lack a line end."""
    reader = _Reader(path, layout, columns)
    parts, count = [], 0
    for block in blocks:
        parts.append(reader.read(block))
        count += len(parts[-1][0])
        check_length(path, count)
    values, times, lines = (np.concatenate(part) for part in zip(*parts, strict=True))
    series = Series(path, values, lines, unit=reader.unit, is_recording=layout.is_recording)
    if columns.time:
        if layout.kinds[columns.time[0]] is Kind.CLOCK:
            times[1:] += DAY_S * np.cumsum(np.diff(times) < -DAY_S / 2)
        series.times, series.time_unit = times, columns.time_unit
    elif inner_blanks := [line for line in reader.blanks if len(lines) and line < lines[-1]]:
        series.notes.append(f"{path}: empty lines are not gaps (the first is line {inner_blanks[0]}); NaN is")
    if reader.cut:
        listed = ", ".join(map(str, reader.cut[:10]))
        series.notes.append(f"{path}: left out what looks cut short, at line {listed}")
    apply_heading(series, layout.heading, layout.name(columns.value))
    return series


class _Reader:
    def __init__(self, path: Path, layout: Layout, columns: Columns) -> None:
        self._path, self._layout, self._columns = path, layout, columns
        self._dialect = layout.dialect
        self._is_recording = layout.is_recording
        self._width = len(layout.kinds)
        self._value_name = layout.name(columns.value)
        self._column_is_absent = False
        self._titles = {line.strip() for line in layout.heading}
        self._next_line = len(layout.heading) + 1
        self._recent: list[str] = []  # the latest value cells
        self._parse_time = _TIME_PARSERS.get(layout.kinds[columns.time[0]]) if columns.time else None
        self.unit: str | None = None
        self.blanks: list[int] = []
        self.cut: list[int] = []

    def read(self, block: str) -> _Rows:
        try:
            rows = self._read_plain(block)
        except ValueError:
            rows = self._read_by_line(block)
        self._next_line += block.count("\n")
        return rows

    def _read_plain(self, block: str) -> _Rows:
        """Raises ValueError if anything in the block needs a closer look."""
        columns, count = self._columns, block.count("\n")
        special = columns.unit is not None or self._column_is_absent or not block.endswith("\n")
        if special or any(mark in block for mark in '"#%!*\0') or "//" in block:
            raise ValueError
        # With a marker cell after each row, one comparison checks the width of all.
        gap = self._dialect.delimiter or " "
        cells = block.replace("\n", f"{gap}{_ROW_END}{gap}").split(self._dialect.delimiter)
        stride = self._width + 1
        if cells[self._width :: stride] != [_ROW_END] * count:
            raise ValueError

        def column(index: int) -> list[str]:
            return cells[index : count * stride : stride]

        value_cells = column(columns.value)
        values = np.array(self._dialect.numbers(value_cells))
        times = np.empty(0)
        if self._parse_time:
            stamps = map(" ".join, zip(*map(column, columns.time), strict=True))
            times = np.fromiter(map(self._parse_time, stamps), np.float64, count)
        elif columns.time:
            times = np.array(self._dialect.numbers(column(columns.time[0])))
        if np.isinf(values).any() or not np.isfinite(times).all() or (not columns.time and "" in value_cells):
            raise ValueError
        self._recent = value_cells[-_RECENT_ROWS:]
        return values, times, np.arange(self._next_line, self._next_line + count)

    def _read_by_line(self, block: str) -> _Rows:
        values, times, numbers = [], [], []
        lines = block.removesuffix("\n").split("\n")
        for index, line in enumerate(lines):
            number = self._next_line + index
            if not (cells := self._cells(line, number)):
                continue
            if self._is_cut(cells, is_unended=index == len(lines) - 1 and not block.endswith("\n")):
                self.cut.append(number)
                continue
            try:
                value, time = self._parse(cells)
            except ValueError as cause:
                if line.strip() in self._titles:  # files joined with `cat` repeat them
                    continue
                raise line_error(self._path, number, str(cause)) from None
            values.append(value)
            numbers.append(number)
            if self._columns.time:
                times.append(time)
        del self._recent[:-_RECENT_ROWS]
        return np.array(values), np.array(times), np.array(numbers, dtype=np.int64)

    def _cells(self, line: str, number: int) -> list[str]:
        """Empty for a line that is not a row."""
        if self._is_recording:
            # After a power failure, a restart's heading follows the torn row or zero bytes on one line.
            start = max(
                line.rfind("\0") + 1, line.find(RECORDING_MARK), line.find(f"{self._layout.name(0)},")
            )
            if start > 0:
                self.cut.append(number)
                line = line[start:]
        if not line.strip(" \t,;\0"):
            if not self.blanks:
                self.blanks.append(number)
            return []
        if is_comment(line):
            return []
        cells = self._dialect.split(line)
        if self._is_recording and cells[0] == self._layout.name(0):
            self._width, self._column_is_absent = len(cells), self._value_name not in cells
            value = 0 if self._column_is_absent else cells.index(self._value_name)
            self._columns = replace(self._columns, value=value)
            return []
        return cells

    def _is_cut(self, cells: list[str], is_unended: bool) -> bool:
        """`2.7e-07` cut to `2.7e-0` is still a number, so a last line with no line end is suspect."""
        if self._is_recording:
            return is_unended or len(cells) < self._width
        if not is_unended or not self._recent:
            return False
        if len(cells) < self._width:
            return bool(_START_OF_NUMBER.fullmatch(cells[-1])) or self._parse_time is not None
        cell = cells[self._columns.value]
        if self._columns.value < self._width - 1 or not re.fullmatch(r"[-+\d.,eE]+", cell):
            return False
        recent = [each for each in map(str.strip, self._recent) if self._dialect.kind(each) is Kind.NUMBER]
        if self._dialect.kind(cell) is not Kind.NUMBER:
            return bool(_START_OF_NUMBER.fullmatch(cell))
        lengths = {len(each.lstrip("+-")) for each in recent}
        if len(recent) >= 20 and len(lengths) == 1 and len(cell.lstrip("+-")) < min(lengths):
            return self._dialect.number(cell) != 0
        largest = max((abs(self._dialect.number(each)) for each in recent), default=0.0)
        mostly_small = sum("e-" in each.lower() for each in recent) > len(recent) / 2
        return mostly_small and abs(self._dialect.number(cell)) > 1e4 * largest

    def _parse(self, cells: list[str]) -> tuple[float, float]:
        columns = self._columns
        if len(cells) != self._width:
            cells = self._fitted(cells)
        cell = "" if self._column_is_absent else cells[columns.value]
        value = self._dialect.number(cell)
        if isinf(value):
            raise ValueError(f"{quoted(cell)} is not a finite number; mark a gap with NaN")
        if columns.unit is not None and not isnan(value):
            value *= self._scale(cells[columns.unit])
        time = nan
        if columns.time:
            stamp = " ".join(cells[index] for index in columns.time)
            time = (self._parse_time or self._dialect.number)(stamp)
            if not np.isfinite(time):
                raise ValueError("the row has no time")
        self._recent.append(cell)
        return value, time

    def _fitted(self, cells: list[str]) -> list[str]:
        """Only empty cells may be added or dropped, and only at the end: nothing can shift."""
        extra = len(cells) - self._width
        if extra > 0 and not any(cells[self._width :]):
            return cells[: self._width]
        if extra < 0 and set(self._layout.kinds[len(cells) :]) == {Kind.MISSING}:
            return cells + [""] * -extra
        # Between blanks an empty value cannot be seen, but a time alone can mean nothing else.
        if extra == -1 and self._columns.time == tuple(range(len(cells))) and self._dialect.delimiter is None:
            return [*cells, ""]
        raise ValueError(
            f"{quoted((self._dialect.delimiter or ' ').join(cells))} has {len(cells)} "
            f"column{'s' * (len(cells) != 1)} where the other rows have {self._width}; "
            "a comment starts with #"
        )

    def _scale(self, cell: str) -> float:
        """From this row's unit to the first row's."""
        name = spelled_unit(cell) or ""
        self.unit = self.unit or (name if name in VALUE_UNITS else None)
        unit, first = VALUE_UNITS.get(name), VALUE_UNITS.get(self.unit or "")
        if unit is None or first is None or unit.quantity is not first.quantity:
            raise ValueError(f"{quoted(cell)} is not a unit like those of the other rows")
        return unit.scale / first.scale
