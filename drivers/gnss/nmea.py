"""NMEA 0183: RMC and GGA tell whether there is a fix, and nothing more.

Wanted records are searched for, and all else is passed over unread. So no damaged length or missing line
end can hide the good record that follows it.
"""

import re

from drivers.gnss.reports import Report, judged_fix
from drivers.lines import xor_checksum

# A talker that starts with P is a maker's own sentence, such as Garmin's PGRMC.
SENTENCE_START = rb"\$[A-OQ-Z][A-Z](?:RMC|GGA),"
_LONGEST_START = 7
_SENTENCE = re.compile(rb"\$([^$*\x00-\x1f\x7f-\xff]{0,160})(?:\*([0-9A-Fa-f]{0,2}))?")
_RMC_FAULTS = {"N": "no fix", "E": "dead reckoning only", "S": "a simulated fix"}
_GGA_FAULTS = {"6": "dead reckoning only", "8": "a simulated fix"}
_GGA_VALID = ("1", "2", "3", "4", "5", "9")
_GGA_MANUAL = "7"

Record = tuple[list[Report], int]
"""Its reports, and where it ends."""


class NmeaParser:
    request = b""
    _starts = re.compile(SENTENCE_START)

    def __init__(self) -> None:
        self.dropped_lines = 0
        self._rest = b""

    def feed(self, data: bytes) -> list[Report]:
        data, position = self._rest + data, 0
        reports: list[Report] = []
        while found := self._starts.search(data, position):
            try:
                record = self._record(data, found.start())
            except ValueError:
                self.dropped_lines += 1
                record = [], found.start() + 1
            if record is None:
                self._rest = data[found.start() :]
                return reports
            reports += record[0]
            position = record[1]
        self._rest = data[max(position, len(data) - _LONGEST_START) :]
        return reports

    def _record(self, data: bytes, start: int) -> Record | None:
        """None while it is incomplete. Raises `ValueError` if it is damaged."""
        match = _SENTENCE.match(data, start)
        assert match
        body, checksum = match[1].decode(), (match[2] or b"").decode()
        if len(checksum) < 2 and match.end() == len(data):
            return None
        if checksum.upper() != xor_checksum(body):
            raise ValueError("bad checksum")
        return _sentence_reports(body.split(",")), match.end()


def _sentence_reports(fields: list[str]) -> list[Report]:
    if len(fields) < 12:
        raise ValueError("too few fields")
    if fields[0].endswith("RMC"):
        # The mode came with NMEA 2.3. A V in the field after it is normal with a good fix.
        mode = fields[12] if len(fields) > 12 else ""
        return [judged_fix("RMC", _RMC_FAULTS.get(mode, None if fields[2] == "A" else "no fix"))]
    quality = fields[6]
    if quality == _GGA_MANUAL:
        # A position given by hand says nothing of the time.
        return []
    return [judged_fix("GGA", None if quality in _GGA_VALID else _GGA_FAULTS.get(quality, "no fix"))]
