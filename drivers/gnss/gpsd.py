"""gpsd's JSON: TPV tells whether there is a fix, and PPS carries qErr."""

import json
from collections import deque
from typing import Any

from drivers.gnss.reports import PulseError, Report, judged_fix

MAX_LINE_BYTES = 32_768
_RECORD_START = b'{"class":'
_SURVEYED = 7
_STATUS_FAULTS = {5: "dead reckoning only", 6: "a fix aided by dead reckoning", 8: "a simulated fix"}
_ANTENNA_FAULTS = {2: " and a shorted antenna", 3: " and an open antenna"}
_RECENT_FIXES = 20


class GpsdParser:
    request = b'?WATCH={"enable":true,"json":true,"pps":true};\n'

    def __init__(self, device: str | None = None) -> None:
        self.dropped_lines = 0
        self._device = device
        self._recent_devices: deque[str] = deque(maxlen=_RECENT_FIXES)
        self._rest = b""

    def feed(self, data: bytes) -> list[Report]:
        *lines, rest = (self._rest + data).split(b"\n")
        self._rest = rest[-MAX_LINE_BYTES:]
        return [report for line in lines for report in self._line_reports(line[-MAX_LINE_BYTES:])]

    def _line_reports(self, line: bytes) -> list[Report]:
        if not line.strip():
            return []
        reports = self._parse(line)
        if reports is None:
            self.dropped_lines += 1
            # A good record may follow one that was cut short.
            reports = self._parse(line[max(0, line.rfind(_RECORD_START)) :])
        return reports or []

    def _parse(self, line: bytes) -> list[Report] | None:
        try:
            record = json.loads(line.decode())
            if record["class"] not in ("TPV", "PPS"):
                return []
            if self._device and record.get("device", self._device) != self._device:
                return []
            return self._fix(record) if record["class"] == "TPV" else _pulse(record)
        except (ValueError, TypeError, KeyError, RecursionError):
            return None

    def _fix(self, record: dict[str, Any]) -> list[Report]:
        mode, status = _integer(record["mode"]), _integer(record.get("status", 0))
        self._recent_devices.append(str(record.get("device", ""))[:200])
        if len(set(self._recent_devices)) > 1:
            fault = "several receivers through gpsd, and status.device does not say which this is"
        elif mode == 3 or (mode == 2 and status == _SURVEYED):
            fault = _STATUS_FAULTS.get(status, "")
        else:
            antenna = _ANTENNA_FAULTS.get(record.get("ant", 0), "")
            fault = "only a 2D fix" if mode == 2 else f"no fix{antenna}"
        return [judged_fix("TPV", fault)]


def _pulse(record: dict[str, Any]) -> list[Report]:
    if "qErr" not in record or record.get("real_nsec", 0) != 0:
        return []
    # gpsd ignores the receiver's invalid flag, which comes with a qErr of 0.
    early_s = _integer(record["qErr"]) / 1e12 or None
    return [PulseError(_integer(record["real_sec"]), early_s, lead_s=0)]


def _integer(value: object) -> int:
    if type(value) is not int or abs(value) > 2**40:
        raise ValueError("not an integer")
    return value
