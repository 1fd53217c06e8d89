"""What one file holds, before it is scaled and put on a grid."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from clockchoir.errors import DataError

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

MAX_BYTES = 4 << 30
MAX_SAMPLES = 50_000_000


@dataclass
class Series:
    path: Path
    values: Floats
    lines: Integers  # where each value stands in the file
    times: Floats | None = None
    # What the file itself says, where it does.
    time_unit: str | None = None
    unit: str | None = None
    interval_s: float | None = None
    is_frequency: bool | None = None
    zero_is_gap: bool | None = None
    is_recording: bool = False
    notes: list[str] = field(default_factory=list)


def line_error(path: Path, line: int, message: str) -> DataError:
    return DataError(f"{path}, line {line}: {message}")


def check_length(path: Path, count: int) -> None:
    if count > MAX_SAMPLES:
        raise DataError(f"{path}: more than {MAX_SAMPLES:,} readings, which is the limit; split the record")


def quoted(text: str) -> str:
    """A user's text, short and with control characters escaped, for a message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
