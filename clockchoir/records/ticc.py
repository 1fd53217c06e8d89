"""Raw logs of the TAPR TICC.

A float cannot hold picoseconds beside a day's seconds, so timestamps stay as whole seconds and whole
picoseconds until the nominal time has been subtracted. An early pulse is a clock ahead: x = n·τ - t, and
x_A - x_B = t_B - t_A, which is what the TICC's own interval mode prints.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from clockchoir.errors import DataError
from clockchoir.records.grid import fit_grid
from clockchoir.records.series import Floats, Integers, Series, check_length, line_error, quoted

_PS = 10**12
_INTERVAL = "TI(A->B)"
# Debug mode, and loggers that add the host's time, put more in front.
_READING = re.compile(
    r"^(?:[^#\n]*?[ \t])??(-?\d{1,10})(\.\d{0,12}|) (ch\S|TI\(A->B\)|[A-H])[ \t\0]*$", re.MULTILINE
)
_TAGGED = re.compile(r"^[^#\n]*\d\.\d{6,12} (?:ch\S|TI\(A->B\))\s*$|^# timestamp.*\(seconds", re.MULTILINE)
_NOT_DATA = re.compile(r"\s*(?:#|$)|No config found|Got break|Debug\s*$|.*chC \(")
_BANNER = "TAPR TICC"
_THIRD_CORNER = re.compile(r"# timestamp ch\w, ch\w; interval")
# The host's buffer can hold this many lines from before the reboot that opening the port causes.
_STALE_LINES = 200


@dataclass(frozen=True)
class _Channel:
    seconds: Integers
    picoseconds: Integers
    lines: Integers

    def __getitem__(self, rows: slice | Integers) -> "_Channel":
        return _Channel(self.seconds[rows], self.picoseconds[rows], self.lines[rows])

    def elapsed_s(self) -> Floats:
        fractions_s: Floats = (self.picoseconds - self.picoseconds[0]) / _PS
        return fractions_s + (self.seconds - int(self.seconds[0]))

    def start_ps(self) -> int:
        return int(self.seconds[0]) * _PS + int(self.picoseconds[0])


def is_ticc_log(head: str) -> bool:
    return _TAGGED.search(head[:20_000]) is not None


def read_ticc(
    path: Path, blocks: Iterable[str], column: str | int | None, interval_s: float | None
) -> Series:
    notes: list[str] = []
    channels = _read_channels(path, blocks, notes)
    names = _choose(path, list(channels), column)
    if names == [_INTERVAL]:
        only = channels[_INTERVAL]
        notes.append(f"{path}: the TICC's interval mode prints no times, so a missed pulse cannot be seen")
        values = only.seconds + only.picoseconds / _PS
        return Series(path, values, only.lines, unit="s", zero_is_gap=False, notes=notes)

    chosen = [_as_timestamps(path, channels[name]) for name in names]
    grids = []
    for channel in chosen:
        places, interval_s = fit_grid(channel.elapsed_s(), interval_s, partial(_fault, path, channel))
        grids.append(places)
    assert interval_s is not None
    interval_ps = round(interval_s * _PS)
    # Phase counts from the grid point nearest to the first channel's first pulse.
    origin_ps = (chosen[0].start_ps() + interval_ps // 2) // interval_ps * interval_ps
    phases_ps = []
    for channel, places in zip(chosen, grids, strict=True):
        places += round((channel.start_ps() - chosen[0].start_ps()) / interval_ps)
        # Past 106 days these products wrap around 64 bits, alike, and their small difference is still exact.
        since_origin_ps = (channel.seconds - origin_ps // _PS) * _PS + channel.picoseconds - origin_ps % _PS
        phases_ps.append(places * interval_ps - since_origin_ps)

    places, phase_ps, lines = grids[0], phases_ps[0], chosen[0].lines
    if len(chosen) == 2:
        places, first, second = np.intersect1d(grids[0], grids[1], assume_unique=True, return_indices=True)
        if not len(places):
            raise DataError(f"{path}: channels {' and '.join(names)} have no pulses at the same time")
        phase_ps, lines = phases_ps[0][first] - phases_ps[1][second], lines[first]
    against = f"channel {names[1]}" if len(names) == 2 else "the TICC's 10 MHz reference"
    notes.append(f"{path}: TICC log, read as the phase of channel {names[0]} against {against}")
    times = places.astype(np.float64)
    return Series(
        path, phase_ps / _PS, lines, times, "sample", "s", interval_s, zero_is_gap=False, notes=notes
    )


def _fault(path: Path, channel: _Channel, row: int, message: str) -> DataError:
    return line_error(path, int(channel.lines[row]), message)


def _read_channels(path: Path, blocks: Iterable[str], notes: list[str]) -> dict[str, _Channel]:
    parts: dict[str, list[tuple[Integers, Integers, Integers]]] = {}
    first_line, count, has_third_corner = 1, 0, False
    for block in blocks:
        has_third_corner = has_third_corner or (first_line == 1 and bool(_THIRD_CORNER.search(block)))
        found = _READING.findall(block)
        lines = np.arange(first_line, first_line + block.count("\n"))
        if len(found) != len(lines) or first_line == 1:
            found, lines = _read_by_line(path, block, first_line, count, notes)
        first_line += block.count("\n")
        count += len(found)
        check_length(path, count)
        if not found:
            continue
        wholes, fractions, tags = zip(*found, strict=True)
        seconds = np.array(list(map(float, wholes)))
        # Twelve digits survive a float of their own.
        picoseconds = np.rint(np.array([float(each + "0") for each in fractions]) * _PS)
        picoseconds = np.copysign(picoseconds, seconds).astype(np.int64)
        tag_array = np.array(tags)
        for tag in set(tags):
            rows = tag_array == tag
            part = (seconds[rows].astype(np.int64), picoseconds[rows], lines[rows])
            parts.setdefault(tag.removeprefix("ch"), []).append(part)
    if has_third_corner:
        parts.pop("C", None)  # computed by the TICC, and wrongly by some firmware
    if not parts:
        raise DataError(f"{path}: this TICC log holds no readings")
    return {name: _Channel(*map(np.concatenate, zip(*parts[name], strict=True))) for name in sorted(parts)}


def _read_by_line(
    path: Path, block: str, first_line: int, earlier: int, notes: list[str]
) -> tuple[list[tuple[str, ...]], Integers]:
    found: list[tuple[str, ...]] = []
    numbers: list[int] = []
    lines = block.split("\n")
    for number, line in enumerate(lines, first_line):
        if reading := _READING.match(line):
            found.append(reading.groups())
            numbers.append(number)
        elif _BANNER in line and (found or earlier):
            if earlier or len(found) > _STALE_LINES:
                raise line_error(path, number, "the TICC restarted here and lost its time; split the log")
            notes.append(f"{path}: left out {len(found)} readings from before the restart at line {number}")
            found, numbers = [], []
        elif (found or earlier) and not _NOT_DATA.match(line):
            if number < first_line + len(lines) - 1:
                raise line_error(
                    path, number, f"{quoted(line)} is not a TICC reading like '12.01770002302 chA'"
                )
            notes.append(f"{path}: left out what looks cut short, at line {number}")
    # Joining in mid-line leaves the end of a timestamp: no point, or too few seconds.
    if numbers[:1] == [1] and len(found) > 1 and found[0][2] != _INTERVAL:
        (whole, fraction, _), (next_whole, next_fraction, _) = found[:2]
        too_few_seconds = len(whole) < len(next_whole) and int(next_whole) - int(whole) > 60
        if len(fraction) < len(next_fraction) or too_few_seconds:
            notes.append(f"{path}: left out what looks cut short, at line 1")
            found, numbers = found[1:], numbers[1:]
    return found, np.array(numbers, dtype=np.int64)


def _choose(path: Path, present: list[str], column: str | int | None) -> list[str]:
    if column is None and len(present) <= 2 and (len(present) == 1 or _INTERVAL not in present):
        return present
    if isinstance(column, int) and 1 <= column <= len(present):
        return [present[column - 1]]
    if column in present:
        return [str(column)]
    names = [name.removeprefix("ch") for name in str(column).split("-")]
    if len(set(names)) == len(names) <= 2 and all(name in present for name in names):
        return names
    cause = "it has several channels" if column is None else f"it has no channel {column!r}"
    raise DataError(
        f"{path}: this is a TICC log and {cause}; choose with --column from {', '.join(present)}"
        + (f", or a difference such as {present[0]}-{present[1]}" if len(present) > 1 else "")
    )


def _as_timestamps(path: Path, channel: _Channel) -> _Channel:
    """Strictly rising, from periods or from timestamps that may wrap or repeat."""
    if len(channel.lines) < 2:
        raise _fault(path, channel, 0, "this is the channel's only reading")
    steps_s = np.diff(channel.elapsed_s())
    # Period mode prints the same lines, but its numbers stand still. No TICC stamps 10,000 pulses a second.
    if np.median(np.abs(steps_s)) < 1e-4:
        carried, picoseconds = np.divmod(channel.picoseconds, 10**6)
        whole_s, microseconds = np.divmod(np.cumsum(carried), 10**6)
        picoseconds = microseconds * 10**6 + np.cumsum(picoseconds)
        channel = _Channel(np.cumsum(channel.seconds) + whole_s, picoseconds, channel.lines)
    elif (steps_s < 0).any():
        # The wrap setting keeps the last few digits. A restart also falls back, but from anywhere.
        span_s = 10 ** len(str(channel.seconds.max()))
        wraps = (steps_s < 0) & (steps_s + span_s < 10 * np.median(np.abs(steps_s)))
        seconds = channel.seconds + span_s * np.concatenate(([0], np.cumsum(wraps)))
        channel = _Channel(seconds, channel.picoseconds, channel.lines)
    steps_s = np.diff(channel.elapsed_s(), prepend=-1.0)
    if (steps_s < 0).any():
        row = int(np.argmax(steps_s < 0))
        raise _fault(path, channel, row, "the timestamps go back here, as after a restart; split the log")
    return channel[np.flatnonzero(steps_s > 0)]
