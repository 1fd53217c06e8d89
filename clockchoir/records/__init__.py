"""Reads phase and frequency records."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from clockchoir.errors import DataError
from clockchoir.text import read_text

__all__ = ["Record", "read_record"]


@dataclass(frozen=True)
class Record:
    values: NDArray[np.float64]
    interval_s: float


def read_record(
    path: Path, *, column: str | int | None = None, unit: str | None = None, interval_s: float | None = None
) -> Record:
    """Read a record of one column, in seconds."""
    if column not in (None, 1) or unit not in (None, "s"):
        raise DataError(f"{path}: only one column of seconds can be read")
    values = []
    for number, line in enumerate(read_text(path, max_bytes=1 << 30, error=DataError).split("\n"), 1):
        if cell := line.partition("#")[0].strip():
            try:
                values.append(float(cell))
            except ValueError:
                raise DataError(f"{path}, line {number}: {cell!r} is not a number") from None
    return Record(np.array(values), interval_s or 1.0)
