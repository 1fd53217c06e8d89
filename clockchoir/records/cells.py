"""One line into cells, and one cell into a number or a time. A bad cell raises ValueError with the cause."""

import csv
import re
from dataclasses import dataclass
from datetime import datetime
from enum import Enum
from math import nan

from clockchoir.records.series import quoted

_MISSING = {"", "nan", "na", "n/a", "#n/a", "#nv", "null", "none", "-", "--", "---", "1.#qnan", "-nan(ind)"}
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|#+\s*$)|#+\s*$|%|//|!|\*|;\s*[^\W\d_]{2,}\s)')
_TRAILING_COMMENT = re.compile(r'\s(?:#(?!N/A|NV\b)|//)[^"]*$')
_SPELLING = str.maketrans({"−": "-", "–": "-", "D": "e", "d": "e", "\xa0": " ", "\u202f": " ", "’": "'"})
_SWAP_MARKS = str.maketrans(",.", ".,")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:(?:[ ']\d{3})+(?:\.\d*)?|(?:,\d{3})+\.\d*|(?:,\d{3}){2,})")
_DATE = re.compile(r"\d{4}([-/.])\d\d?\1\d\d?(?!\d)|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?(?!\d)|\d{8}T\d")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?:Z|[-+]\d\d:?\d\d)?")
_YEAR_FIRST = re.compile(r"(?P<y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)")
_DAY_FIRST = re.compile(r"(?P<d>\d\d?)\.(?P<m>\d\d?)\.(?P<y>\d{4})")
_EPOCH = datetime(1970, 1, 1)


class Kind(Enum):
    NUMBER = "number"
    DATE = "date"  # with or without the time of day
    CLOCK = "time of day"
    MISSING = "missing"
    TEXT = "text"


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


@dataclass(frozen=True)
class Dialect:
    delimiter: str | None  # None: any run of blanks
    decimal_comma: bool = False

    def split(self, line: str) -> list[str]:
        line = _TRAILING_COMMENT.sub("", line)
        if '"' not in line:
            return [cell.strip() for cell in line.split(self.delimiter)]
        if self.delimiter is None:
            line = " ".join(line.split())
        try:
            cells = next(csv.reader([line], delimiter=self.delimiter or " ", skipinitialspace=True))
        except csv.Error:
            return [line]
        return [cell.strip() for cell in cells]

    def number(self, cell: str) -> float:
        plain = cell.translate(_SWAP_MARKS) if self.decimal_comma else cell
        try:
            return float(plain)
        except ValueError:
            plain = plain.translate(_SPELLING).strip("' ")
        if cell.strip().lower() in _MISSING:
            return nan
        try:
            return float(re.sub("[ ',]", "", plain) if _GROUPED.fullmatch(plain) else plain)
        except ValueError:
            ours, other = ("comma", ".") if self.decimal_comma else ("point", ",")
            hint = f" with a decimal {ours}, as the others have" if other in cell else ""
            raise ValueError(f"{quoted(cell)} is not a number{hint}") from None

    def numbers(self, cells: list[str]) -> list[float]:
        """Many cells at once, if all are plain numbers or empty."""
        if self.decimal_comma:
            cells = "\n".join(cells).translate(_SWAP_MARKS).split("\n")
        return list(map(float, [cell or "nan" for cell in cells] if "" in cells else cells))

    def kind(self, cell: str) -> Kind:
        if cell.lower() in _MISSING:
            return Kind.MISSING
        try:
            self.number(cell)
        except ValueError:
            date = _DATE.match(cell)
            if date and re.fullmatch(r"[\d\s:.,T_Z+-]*(UTC|GMT|[AP]M)?", cell[date.end() :]):
                return Kind.DATE
            return Kind.CLOCK if _CLOCK.fullmatch(cell) else Kind.TEXT
        return Kind.NUMBER


def date_s(cell: str) -> float:
    """Unix seconds. A time with no zone is taken as UTC."""
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        moment = _loose_date(cell.strip())
    return (moment - _EPOCH).total_seconds() if moment.tzinfo is None else moment.timestamp()


def _loose_date(cell: str) -> datetime:
    if re.search(r":59:60", cell):
        raise ValueError(f"{quoted(cell)} is a leap second; if no reading is missing, use --time-column none")
    if found := _YEAR_FIRST.match(cell) or _DAY_FIRST.match(cell):
        clock = re.sub(r"\s*(UTC|GMT)$|\s", "", cell[found.end() :]).lstrip("T_")
        clock = re.sub(r"^(?=\d:)", "0", clock) or "00:00"
        try:
            return datetime.fromisoformat(f"{found['y']}-{found['m']:0>2}-{found['d']:0>2}T{clock}")
        except ValueError:
            pass
    elif _DATE.match(cell):
        raise ValueError(
            f"the order of day, month and year in {quoted(cell)} is ambiguous; write YYYY-MM-DD or, "
            "if no reading is missing, use --time-column none"
        )
    raise ValueError(f"{quoted(cell)} is not a date and time like 2026-03-01T12:00:00")


def clock_s(cell: str) -> float:
    """Seconds since midnight."""
    if not (found := _CLOCK.fullmatch(cell.strip())):
        raise ValueError(f"{quoted(cell)} is not a time of day like 12:00:00")
    return int(found[1]) * 3600 + int(found[2]) * 60 + float((found[3] or "0").replace(",", "."))
