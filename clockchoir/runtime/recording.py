"""A service's record of each epoch, in daily CSV files. docs/recordings.md describes the format."""

import csv
import datetime
import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from clockchoir.model import DAY_S
from clockchoir.site.tables import Site

FORMAT_VERSION = 1

Row = Mapping[str, float | int | str | None]
"""The first key is `time_s`, seconds since 1970. None is an empty cell."""


class Recorder:
    """Owns one service's daily files: their headings, and how many are kept."""

    def __init__(self, folder: Path, site: Site, name: str) -> None:
        self._folder, self._site, self._name = folder, site, name
        self._open_day: int | None = None

    def write(self, rows: Sequence[Row]) -> None:
        """Blocks, and raises `OSError`."""
        for day, days_rows in itertools.groupby(rows, lambda row: int(float(row["time_s"] or 0) // DAY_S)):
            is_new, self._open_day = day != self._open_day, None
            self._append(day, list(days_rows), is_new)
            self._open_day = day
            if is_new:
                self._prune(day)

    def _file_name(self, day: int) -> str:
        return f"{self._name}.{datetime.date(1970, 1, 1) + datetime.timedelta(days=day)}.csv"

    def _append(self, day: int, rows: list[Row], is_new: bool) -> None:
        path = self._folder / self._file_name(day)
        self._folder.mkdir(parents=True, exist_ok=True)
        if is_new and path.exists():
            _drop_cut_line(path)
        with path.open("a", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            if is_new or not file.tell():
                # Again after each restart, as the columns follow the site file.
                site = self._site
                about = f"site={site.name} service={self._name} interval_s={site.interval_s:g}"
                file.write(f"# clockchoir-recording version={FORMAT_VERSION} {about}\n")
                writer.writerow(rows[0])
            writer.writerows(row.values() for row in rows)

    def _prune(self, day: int) -> None:
        """Counts files and not dates, so that a wrong host clock cannot wipe the record."""
        pattern = re.compile(rf"{re.escape(self._name)}\.\d{{4}}-\d\d-\d\d\.csv")
        today = self._file_name(day)
        earlier = sorted(p for p in self._folder.iterdir() if pattern.fullmatch(p.name) and p.name != today)
        for path in earlier[: -self._site.storage.keep_days]:
            path.unlink()


def _drop_cut_line(path: Path) -> None:
    """After a power failure the last line may end in mid-number, which would read as another number."""
    with path.open("r+b") as file:
        start = file.seek(max(0, file.seek(0, os.SEEK_END) - 65_536))
        tail = file.read()
        if not tail.endswith(b"\n"):
            file.truncate(start + tail.rfind(b"\n") + 1)
