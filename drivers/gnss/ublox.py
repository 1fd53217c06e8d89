"""u-blox receivers: UBX frames, mixed with NMEA. pyubx2 decodes a frame once it has been found here."""

import re
from collections.abc import Callable, Container
from typing import Any

import pyubx2

from drivers.gnss.nmea import SENTENCE_START, NmeaParser, Record
from drivers.gnss.reports import Fix, Interference, Level, PulseError, Report, judged_fix

_SYNC = b"\xb5\x62"
_HEADER_BYTES, _CHECKSUM_BYTES = 6, 2
_GPS_ORIGIN_S = 315_964_800
_WEEK_S = 604_800
# Galileo and BeiDou count their own weeks.
_FIRST_WEEKS = {2: 1356, 3: 1024}
_FIX_3D, _FIX_TIME_ONLY = 3, 5
_FIX_FAULTS = {1: "dead reckoning only", 2: "only a 2D fix", 4: "a fix aided by dead reckoning"}
_UNRESOLVED = "that its time is not yet resolved"


def _time_pulse(message: Any) -> list[Report]:
    unlocked = Fix("TIM-TP", False, "that its pulse is not locked")
    lock = unlocked if message.TpNotLocked else Fix("TIM-TP", None)
    # pyubx2 has scaled towSubMS to milliseconds. It can sit just under one.
    of_week_s = (message.towMS + message.towSubMS) / 1000
    if abs(of_week_s - round(of_week_s)) > 0.002:
        return [lock]
    week = message.week + (0 if message.timeBase else _FIRST_WEEKS.get(message.timeRefGnss, 0))
    early_s = None if message.qErrInvalid else message.qErr / 1e12
    return [lock, PulseError(_GPS_ORIGIN_S + week * _WEEK_S + round(of_week_s), early_s, lead_s=1)]


def _fix_fault(kind: int, within_limits: int, resolved: int) -> str | None:
    if kind not in (_FIX_3D, _FIX_TIME_ONLY):
        return _FIX_FAULTS.get(kind, "no fix")
    if not within_limits:
        return "a fix outside its own limits"
    return None if resolved else _UNRESOLVED


def _solution(message: Any) -> list[Report]:
    resolved = message.validDate and message.validTime and message.fullyResolved
    fault = _fix_fault(message.fixType, message.gnssFixOk, resolved)
    return [judged_fix("NAV-PVT", fault, message.tAcc / 1e9)]


def _status(message: Any) -> list[Report]:
    fault = _fix_fault(message.gpsFix, message.gpsFixOk, message.wknSet and message.towSet)
    spoofing = Level(message.spoofDetState)
    return [judged_fix("NAV-STATUS", fault), Interference("NAV-STATUS", spoofing=spoofing)]


def _utc(message: Any) -> list[Report]:
    # These flags stay set while the receiver coasts, so they prove no fix.
    if message.validTOW and message.validWKN and message.validUTC:
        return [Fix("NAV-TIMEUTC", None, accuracy_s=message.tAcc / 1e9)]
    return [judged_fix("NAV-TIMEUTC", _UNRESOLVED)]


def _radio(message: Any) -> list[Report]:
    states = [getattr(message, f"jammingState_{block + 1:02d}") for block in range(message.nBlocks)]
    return [Interference("MON-RF", jamming=Level(max(states, default=0)))]


def _hardware(message: Any) -> list[Report]:
    return [Interference("MON-HW", jamming=Level(message.jammingState))]


def _security(message: Any) -> list[Report]:
    if message.version not in (1, 2):
        return []
    # Decoders disagree on whether the spoofing state has a third bit; no state that needs it is known.
    return [Interference("SEC-SIG", Level(message.jammingState), Level(message.spoofingState & 3))]


# By class and id: the payload lengths that it may have, and its reader.
_MESSAGES: dict[bytes, tuple[Container[int], Callable[[Any], list[Report]]]] = {
    b"\x0d\x01": ((16,), _time_pulse),
    b"\x01\x07": ((84, 92), _solution),
    b"\x01\x03": ((16,), _status),
    b"\x01\x21": ((20,), _utc),
    b"\x0a\x38": (range(28, 200, 24), _radio),
    b"\x0a\x09": ((56, 60, 68), _hardware),
    b"\x27\x09": (range(4, 200, 4), _security),
}


def _enabling_commands() -> bytes:
    """For generation 8 and then for later ones. Each refuses what it does not know, to no harm."""
    commands = [
        pyubx2.UBXMessage("CFG", "CFG-MSG", pyubx2.SET, payload=identity + b"\x01")
        for identity in (b"\x0d\x01", b"\x01\x03", b"\x01\x21", b"\x0a\x09")
    ]
    # A command apiece, since one unknown key voids the others beside it.
    for name in ("TIM_TP", "NAV_STATUS", "NAV_TIMEUTC", "MON_RF", "SEC_SIG"):
        rates = [(f"CFG_MSGOUT_UBX_{name}_{port}", 1) for port in ("UART1", "USB")]
        commands.append(pyubx2.UBXMessage.config_set(pyubx2.SET_LAYER_RAM, pyubx2.TXN_NONE, rates))
    return b"".join(command.serialize() for command in commands)


class UbloxParser(NmeaParser):
    _starts = re.compile(b"|".join([SENTENCE_START, *(re.escape(_SYNC + key) for key in _MESSAGES)]))

    def __init__(self, enable_messages: bool = False) -> None:
        super().__init__()
        self.request = _enabling_commands() if enable_messages else b""

    def _record(self, data: bytes, start: int) -> Record | None:
        if not data.startswith(_SYNC, start):
            return super()._record(data, start)
        header = data[start : start + _HEADER_BYTES]
        if len(header) < _HEADER_BYTES:
            return None
        lengths, read = _MESSAGES[header[2:4]]
        length = int.from_bytes(header[4:], "little")
        if length not in lengths:
            raise ValueError("bad length")
        end = start + _HEADER_BYTES + length + _CHECKSUM_BYTES
        if end > len(data):
            return None
        try:
            return read(pyubx2.UBXReader.parse(data[start:end])), end
        except (pyubx2.UBXParseError, pyubx2.UBXMessageError, pyubx2.UBXTypeError) as error:
            raise ValueError("bad frame") from error
