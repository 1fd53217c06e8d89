"""An SRS PRS10 as its serial port shows it."""

import math
import re
from dataclasses import dataclass

from clockchoir.model import clamp
from simulators.emulators.clocks.clock import ClockSwitches, EmulatedClock
from simulators.emulators.interfaces import Oscillator

_MAX_COMMAND_BYTES = 64
_MAX_STEER = 2000
_PULSES_TO_LOCK = 256
_LOOP_TIME_S = 1000
_SLOPE, _FIELD_OFFSET = 1450, 2700
_BAD_SYNTAX, _BAD_PARAMETER = 0x20, 0x40


@dataclass(frozen=True)
class Prs10Switches(ClockSwitches):
    """The unit's stored state, and each behaviour that its manual leaves open."""

    pps_loop: bool = True
    """As shipped."""
    trim_steps: int = 0
    """What the trim pot holds SF at until it is first set."""
    verbose: bool = False
    """Another program has left it so."""
    dithers: bool = True
    """Without dither the frequency moves in counts of the field's DAC, about 4e-12."""
    clamps_over_range: bool = False
    answers_errors: bool = False
    sends_xon: bool = False


class Prs10Emulator(EmulatedClock):
    def __init__(self, oscillator: Oscillator, warm_up_s: float, switches: Prs10Switches) -> None:
        self._switches = switches
        self._stored_loop = switches.pps_loop
        super().__init__(oscillator, warm_up_s, switches)
        self._verbose = switches.verbose

    def _boot(self) -> None:
        self.status = [16, 3, 21, 1, 2, 129]
        self.loop_on = self._stored_loop
        self._steer = self._switches.trim_steps
        self._verbose = False
        self._good_pulses = 0
        self._tag_ns = -1
        self._tagged_second = self._measured_second
        self._command = ""
        self._send("PRS_10\r")

    @property
    def _loop_locked(self) -> bool:
        return self.loop_on and self._good_pulses >= _PULSES_TO_LOCK

    def _next_event_s(self) -> float:
        return self._next_second_s if self.loop_on else math.inf

    def _run(self, seconds: int) -> None:
        phase_ns = self._metered_ns()
        if phase_ns is not None and self._measured_second > self._tagged_second:
            self._tag_ns = round(phase_ns) % 10**9
        self._tagged_second = self._measured_second
        if seconds > 0 and self.loop_on and self._locked and phase_ns is not None:
            was_locked = self._loop_locked
            self._good_pulses += seconds
            if self._loop_locked and not was_locked:
                self._jam_pps(1e-9)
            elif was_locked:
                lead_s = self._lead_s(self._now_s) or 0.0
                self._steer = round(clamp(-lead_s / _LOOP_TIME_S * 1e12, _MAX_STEER))
        self.status[3] |= not self._locked
        self.status[4] |= (4 if self._loop_locked else 2 if self.loop_on else 1) | (phase_ns is None) << 7

    def _tuning(self) -> float:
        if self._switches.dithers:
            return self._steer / 1e12
        return (self._field_counts**2 - _FIELD_OFFSET**2) / _SLOPE / 1e12

    @property
    def _field_counts(self) -> int:
        return math.isqrt(self._steer * _SLOPE + _FIELD_OFFSET**2)

    def _hear(self, data: bytes) -> None:
        for character in data.decode("latin-1"):
            if character == "\r":
                command, self._command = self._command, ""
                self._execute(command.upper())
            elif character not in " \n\x11\x13" and len(self._command) < _MAX_COMMAND_BYTES:
                self._command += character

    def _execute(self, command: str) -> None:
        reply, error = None, 0
        if match := re.fullmatch(r"(SF|PL|VB|PP|RS|RC)([-+]?[0-9]+)", command):
            error = 0 if self._set(match[1], int(match[2])) else _BAD_PARAMETER
        elif re.fullmatch(r"[A-Z]{2}[0-9]*!", command):
            self.nonvolatile_writes += 1
            self._stored_loop = self.loop_on if command == "PL!" else self._stored_loop
        elif command:
            reply = self._answer(command)
            error = _BAD_SYNTAX if reply is None else 0
        self.status[5] |= error
        if error and self._switches.answers_errors:
            reply = "?"
        text = "" if reply is None else f"{reply}\r"
        if self._verbose:
            text = f"\n{text}\nOK\r\n>"
        if self._switches.sends_xon:
            text = f"\x13{text[:1]}\x11{text[1:]}"
        self._send(text)

    def _set(self, name: str, value: int) -> bool:
        if name == "SF" and (abs(value) <= _MAX_STEER or self._switches.clamps_over_range):
            if not (self._loop_locked or self._switches.ignores_steer):
                self._steer = int(clamp(value, _MAX_STEER))
        elif name == "PL" and value in (0, 1):
            self.loop_on, self._good_pulses = bool(value), 0
        elif name == "VB" and value in (0, 1):
            self._verbose = bool(value)
        elif name == "PP" and 0 <= value < 10**9:
            self._oscillator.shift_phase(math.remainder(value, 10**9) / 1e9, self._now_s)
        elif name in ("RS", "RC") and value == 1:
            self.nonvolatile_writes += name == "RC"
            self.power_off(self._now_s)
            self.power_on(self._now_s)
        else:
            return False
        return True

    def _answer(self, query: str) -> object:
        if query == "ST?":
            self._run(0)
            status, self.status = self.status, [0] * 6
            return ",".join(map(str, status))
        if query == "TT?":
            tag_ns, self._tag_ns = self._tag_ns, -1
            return tag_ns
        return {
            "ID?": f"PRS10_3.24_SN_{self._switches.serial or f'{self._switches.unit:05d}'}",
            "SF?": self._steer,
            "LO?": int(self._locked),
            "PL?": int(self.loop_on),
            "PL!?": int(self._stored_loop),
            "SP?": "6120,3440,31",
            "SS?": _SLOPE,
            "MO?": _FIELD_OFFSET,
            "MR?": self._field_counts,
            "AD10?": f"{self._case_v():.3f}",
        }.get(query)

    def _case_v(self) -> float:
        """10 mV per °C, within the range of its converter."""
        return min(max(0.0, self._temperature_c(70.5 if self._locked else 41.0) / 100), 4.998)
