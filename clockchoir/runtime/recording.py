"""A service's record of each epoch, in daily CSV files. docs/recordings.md describes the format."""

import csv
import datetime
import errno
import itertools
import os
import re
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from clockchoir.model import DAY_S
from clockchoir.site.tables import Site

FORMAT_VERSION = 2
DEVICE = "device"
"""The key in a row that says which physical clock it is of. It goes into the heading, and is no column."""
_TAIL_BYTES = 65_536
_SPARE_SHARE, _MOST_SPARE_BYTES = 0.05, 500_000_000
"""Left free, for the saved state and the rest of the host: at most the room for one more release."""

Row = Mapping[str, float | int | str | None]
"""The first key is `time_s`, seconds since 1970. None is an empty cell."""


class _Section(NamedTuple):
    """What the rows under one heading have in common."""

    day: int
    columns: tuple[str, ...]
    device: str


class Recorder:
    """Owns one service's daily files: their headings, and how many are kept."""

    def __init__(self, folder: Path, site: Site, name: str) -> None:
        self._folder, self._site, self._name = folder, site, name
        self._open_section: _Section | None = None
        self._latest_s = 0.0

    def write(self, rows: Sequence[Row]) -> None:
        """Blocks, and raises `OSError`."""
        for run in _forward_runs(rows):
            for section, group in itertools.groupby(run, _section_of):
                day, days_rows = section.day, list(group)
                is_new = section != self._open_section or _time_s(days_rows[0]) < self._latest_s
                self._open_section = None
                self._folder.mkdir(parents=True, exist_ok=True)
                try:
                    self._require_room()
                    self._append(section, days_rows, is_new)
                    self._open_section, self._latest_s = section, _time_s(days_rows[-1])
                finally:
                    # Also without room, as it may make some.
                    if is_new:
                        self._prune(day)

    def _require_room(self) -> None:
        disk = shutil.disk_usage(self._folder)
        spare_bytes = min(_SPARE_SHARE * disk.total, _MOST_SPARE_BYTES)
        if disk.free < spare_bytes:
            remedy = "make room, or lower storage.keep_days"
            raise OSError(
                errno.ENOSPC, f"the disk's last {spare_bytes / 1e6:.3g} MB are left free ({remedy})"
            )

    def _append(self, section: _Section, rows: list[Row], is_new: bool) -> None:
        path = self._folder / f"{self._name}.{_date(section.day)}.csv"
        if is_new and path.exists():
            _drop_cut_line(path)
            if _last_time_s(path) > _time_s(rows[0]):
                # The dates have gone back, and within one file time must run one way.
                names = (path.with_suffix(f".{number}.csv") for number in itertools.count(1))
                path.rename(next(name for name in names if not name.exists()))
        with path.open("a", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            if is_new or not file.tell():
                # The columns follow the site file, so they may differ after a restart or a reload.
                site = self._site
                about = f"site={site.name} service={self._name} interval_s={site.interval_s:g}"
                about += f" {DEVICE}={section.device}" if section.device else ""
                file.write(f"# clockchoir-recording version={FORMAT_VERSION} {about}\n")
                writer.writerow(section.columns)
            writer.writerows([row[key] for key in section.columns] for row in rows)

    def _prune(self, day: int) -> None:
        """Counts the days that have files, so that a wrong host clock cannot wipe the record."""
        pattern = re.compile(rf"{re.escape(self._name)}\.(\d{{4}}-\d\d-\d\d)(\.\d+)?\.csv")
        dates = {path: found[1] for path in self._folder.iterdir() if (found := pattern.fullmatch(path.name))}
        expired = sorted(set(dates.values()) - {_date(day)})[: -self._site.storage.keep_days]
        for path, date in dates.items():
            if date in expired:
                path.unlink()


def _date(day: int) -> str:
    return str(datetime.date(1970, 1, 1) + datetime.timedelta(days=day))


def _time_s(row: Row) -> float:
    return float(row["time_s"] or 0)


def _section_of(row: Row) -> _Section:
    columns = tuple(key for key in row if key != DEVICE)
    return _Section(int(_time_s(row) // DAY_S), columns, str(row.get(DEVICE) or ""))


def _forward_runs(rows: Sequence[Row]) -> list[Sequence[Row]]:
    turns = [index for index in range(1, len(rows)) if _time_s(rows[index]) < _time_s(rows[index - 1])]
    return [rows[start:end] for start, end in itertools.pairwise([0, *turns, len(rows)])]


def _last_time_s(path: Path) -> float:
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
        times = re.findall(rb"\n(\d+(?:\.\d+)?),", file.read())
    return float(times[-1]) if times else 0.0


def _drop_cut_line(path: Path) -> None:
    """After a power failure the last line may end in mid-number, which would read as another number."""
    with path.open("r+b") as file:
        start = file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
        tail = file.read()
        if not tail.endswith(b"\n"):
            file.truncate(start + tail.rfind(b"\n") + 1)
