"""Finds the agents' recordings, and reads the columns that tell of the free-running clocks."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from clockchoir.errors import DataError
from clockchoir.model import Array
from clockchoir.records.cells import Dialect, is_comment
from clockchoir.records.layout import RECORDING_MARK
from clockchoir.records.series import MAX_BYTES, line_error, quoted
from clockchoir.runtime.recording import FORMAT_VERSION
from clockchoir.site.tables import Site
from clockchoir.text import read_blocks

MAX_ROWS = 30_000_000
MAX_TOTAL_BYTES = 8 << 30

Columns = dict[str, Array]
"""One agent's rows in the order of their epochs, with NaN in empty cells."""

_OWN_COLUMNS = ["epoch", "era", "steered_s", "locked", "miswired"]
TEMPERATURE = "temperature_c"
_FIRST_COLUMN = "time_s"
_SETTING = re.compile(r"(\w+)=([\w.+-]+)")
_NEVER_EMPTY = slice(0, len(_OWN_COLUMNS))
_MOST_LISTED = 3


class _ForeignError(DataError):
    """Not a recording of this site as it now is. Such a file may lie in a folder, but not be named."""


def read_agents(site: Site, paths: Sequence[Path], notes: list[str]) -> dict[str, Columns]:
    files = _find(paths)
    if sum(path.stat().st_size for path in files) > MAX_TOTAL_BYTES:
        raise DataError(
            f"the files hold over {MAX_TOTAL_BYTES >> 30} GiB, which is the limit; name fewer days"
        )
    parts: dict[str, list[Array]] = {}
    foreign, cut, count = [], [], 0
    for path, was_named in files.items():
        reader = _Reader(site, path)
        try:
            for name, rows in reader.read():
                parts.setdefault(name, []).append(rows)
                count += len(rows)
                if count > MAX_ROWS:
                    raise DataError(
                        f"{path}: over {MAX_ROWS:,} rows in all, which is the limit; name fewer days"
                    )
        except _ForeignError as error:
            if was_named:
                raise
            foreign.append(str(error))
        foreign += reader.passed_over
        cut += [f"{path}, line {number}" for number in reader.cut]
    if not count:
        found = f" ({_listed(foreign)})" if foreign else ""
        raise DataError(
            f"{_listed(list(map(str, paths)))}: no agent of site {site.name} has recorded here{found}; "
            "name the files or folders gathered from the agents' hosts"
        )
    if foreign:
        notes.append(f"left out {_listed(foreign)}")
    if cut:
        notes.append(f"left out rows that were cut short: {_listed(cut)}")
    return {name: _in_order(site, name, parts.pop(name), notes) for name in list(parts)}


def _listed(items: list[str]) -> str:
    more = len(items) - _MOST_LISTED
    return "; ".join(items[:_MOST_LISTED]) + (f"; and {more} more" if more > 0 else "")


def _find(paths: Sequence[Path]) -> dict[Path, bool]:
    """Each file, and whether it was named itself."""
    files: dict[Path, bool] = {}
    for path in paths:
        try:
            if path.is_dir():
                for file in sorted(path.rglob("*")):
                    if re.fullmatch(r"(?i)[^.].*\.csv(\.gz)?", file.name) and file.is_file():
                        files.setdefault(file, False)
            else:
                path.stat()
                files[path] = True
        except OSError as error:
            raise DataError(f"{path}: {error.strerror}; name a recording or a folder of them") from None
    return files


def _wanted(site: Site, name: str) -> list[str]:
    ends = [link.to for link in site.links if link.at == name]
    return [*_OWN_COLUMNS, *(f"{kind}_{to}_s" for to in ends for kind in ("reading", "age")), TEMPERATURE]


def _in_order(site: Site, name: str, parts: list[Array], notes: list[str]) -> Columns:
    rows = np.concatenate(parts)
    parts.clear()
    if (np.diff(rows[:, 0]) <= 0).any():
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        again = np.flatnonzero(np.diff(rows[:, 0]) == 0) + 1
        same = np.isclose(rows[again], rows[again - 1], rtol=1e-14, atol=0, equal_nan=True).all(axis=1)
        if len(disputed := np.unique(rows[again[~same], 0])):
            notes.append(
                f"left out {len(disputed):,} epochs for which {name} has rows that differ, "
                "as after a restart, a step of the host's time, or when two runs are mixed"
            )
        rows = np.delete(rows, again, axis=0)
        rows[np.isin(rows[:, 0], disputed), _OWN_COLUMNS.index("locked")] = 0
    return dict(zip(_wanted(site, name), rows.T, strict=True))


class _Reader:
    """One file. Each restart repeats the heading, perhaps with other columns or another interval."""

    def __init__(self, site: Site, path: Path) -> None:
        self._site, self._path = site, path
        self._is_marked = False
        self._clock: str | None = None
        """None while the rows are not wanted."""
        self._header: list[str] = []
        self._dialect = Dialect(",")
        self._next_line = 1
        self.cut: list[int] = []
        self.passed_over: list[str] = []

    def read(self) -> Iterator[tuple[str, Array]]:
        for block in read_blocks(self._path, max_bytes=MAX_BYTES, error=DataError):
            start = 0
            for begin, end in _heading_lines(block):
                yield from self._rows(block[start:begin])
                self._heading(block[begin:end])
                start = end
            yield from self._rows(block[start:])
            if not self._is_marked:
                raise self._unmarked()

    def _unmarked(self) -> DataError:
        return _ForeignError(f"{self._path}: not a recording, which starts with {RECORDING_MARK!r}")

    def _heading(self, line: str) -> None:
        number, self._next_line = self._next_line, self._next_line + 1
        is_mark = RECORDING_MARK in line
        before, found, rest = line.partition(RECORDING_MARK if is_mark else _FIRST_COLUMN)
        if not is_mark and is_comment(line):
            return
        if before.strip('" \t'):
            self.cut.append(number)
        if is_mark:
            self._take_mark(dict(_SETTING.findall(rest)), number)
        elif not self._is_marked:
            raise self._unmarked()
        elif self._clock and not line.endswith("\n"):
            self.cut.append(number)
        elif self._clock:
            self._dialect = Dialect(next((mark for mark in ",;\t|" if mark in rest), None))
            self._header = self._dialect.split(found + rest.replace('"', ""))
            for name in _OWN_COLUMNS:
                if self._header.count(name) != 1:
                    raise line_error(
                        self._path, number, f"expected one column {name} after time_s; use the original"
                    )

    def _take_mark(self, settings: dict[str, str], number: int) -> None:
        site, self._is_marked, self._clock, self._header = self._site, True, None, []
        version = settings.get("version", "")
        if version and version != str(FORMAT_VERSION):
            problem = (
                f"format version {version[:9]}, and this release reads {FORMAT_VERSION}; upgrade clockchoir"
            )
            raise line_error(self._path, number, problem)
        try:
            _, theirs, service = (settings[key] for key in ("version", "site", "service"))
            interval_s = float(settings["interval_s"])
        except (KeyError, ValueError):
            self.cut.append(number)
            return
        if theirs != site.name:
            raise _ForeignError(f"{self._path}: a recording of site {quoted(theirs)}, not of {site.name!r}")
        if not math.isclose(interval_s, site.interval_s, rel_tol=1e-5):
            self.passed_over.append(
                f"{self._path}: rows {interval_s:g} s apart, which need --set interval_s={interval_s:g}"
            )
        elif service in site.clocks:
            self._clock = service
        elif service != "supervisor":
            self.passed_over.append(f"{self._path}: the site has no clock {quoted(service)}")

    def _rows(self, text: str) -> Iterator[tuple[str, Array]]:
        first, self._next_line = self._next_line, self._next_line + text.count("\n")
        if not self._clock or not text.strip():
            return
        wanted = _wanted(self._site, self._clock)
        present = [index for index, name in enumerate(wanted) if name in self._header]
        columns = [self._header.index(wanted[index]) for index in present]
        try:
            values = self._plain(text, columns)
        except ValueError:
            values = self._by_line(text, columns, first)
        if len(values):
            rows = np.full((len(values), len(wanted)), np.nan)
            rows[:, present] = values
            yield self._clock, rows

    def _plain(self, text: str, columns: list[int]) -> Array:
        """Raises ValueError if anything needs a closer look."""
        count = text.count("\n")
        if not (self._header and self._dialect.delimiter == "," and text.endswith("\n")):
            raise ValueError
        if text.count(",") != count * (len(self._header) - 1) or "\0" in text:
            raise ValueError
        filled = text.replace(",,", ",nan,").replace(",,", ",nan,").replace(",\n", ",nan\n")
        rows = np.loadtxt(filled.split("\n"), delimiter=",", usecols=columns, comments=None, ndmin=2)
        return self._checked(rows)

    def _by_line(self, text: str, columns: list[int], first: int) -> Array:
        *lines, unended = text.split("\n")
        if unended.strip():
            self.cut.append(first + len(lines))
        delimiter = self._dialect.delimiter
        dialect = Dialect(delimiter, decimal_comma=delimiter != "," and bool(re.search(r"\d,\d", text)))
        rows = []
        for number, line in enumerate(lines, first):
            if not line.strip(' \t,;"') or is_comment(line):
                continue
            if not self._header:
                raise line_error(
                    self._path, number, "expected the heading, time_s,epoch,...; use the original"
                )
            cells = dialect.split(line)
            # A power failure leaves zero bytes, or half a row.
            if "\0" in line or len(cells) < len(self._header):
                self.cut.append(number)
                continue
            try:
                if any(cells[len(self._header) :]):
                    raise ValueError(f"the row has {len(cells)} cells and the heading {len(self._header)}")
                rows.append(
                    self._checked(np.array([[dialect.number(cells[column]) for column in columns]]))[0]
                )
            except ValueError as cause:
                raise line_error(
                    self._path, number, f"{cause}; remove the row, or use the original"
                ) from None
        return np.array(rows)

    def _checked(self, rows: Array) -> Array:
        # A wild temperature is the sensor's fault, and no damage to the file.
        _check(rows[:, :-1] if TEMPERATURE in self._header else rows)
        return rows


def _check(rows: Array) -> None:
    epochs = rows[:, 0]
    if np.isnan(rows[:, _NEVER_EMPTY]).any():
        raise ValueError(f"none of {', '.join(_OWN_COLUMNS)} may be empty")
    if (np.abs(rows[:, :2]) > 2**53).any() or (epochs != np.rint(epochs)).any():
        raise ValueError("epoch and era must be whole numbers")
    if (np.abs(rows[:, 2:]) > 1e4).any():
        raise ValueError("a value is too large to be an offset in seconds")


def _heading_lines(block: str) -> list[tuple[int, int]]:
    """Where each begins and ends."""
    places = [found.start() for word in (RECORDING_MARK, _FIRST_COLUMN) for found in re.finditer(word, block)]
    return sorted({(block.rfind("\n", 0, at) + 1, block.find("\n", at) + 1 or len(block)) for at in places})
