"""Counters that only print: an HP 53131A, and a home-made instrument for the `lines` model."""

import math
from abc import abstractmethod
from dataclasses import dataclass

from simulators.emulators.counters.edges import Wiring
from simulators.emulators.counters.start_stop import IntervalMeter, StartStopSwitches
from simulators.emulators.interfaces import Emulator

_GIVES_UP_S = 3.0


@dataclass(frozen=True)
class PrinterSwitches(StartStopSwitches):
    line_end: str = "\r\n"
    no_reading: str = ""
    """What it prints every few seconds without a signal, if anything."""


class _Printer(Emulator):
    def __init__(self, wiring: Wiring, switches: PrinterSwitches) -> None:
        super().__init__()
        self._switches = switches
        self._meter = IntervalMeter(wiring, switches)
        self._meter.arm(0.0)
        self._printed_s = 0.0

    def _advance(self, now_s: float) -> None:
        lines = []
        while (interval_s := self._meter.interval_s(now_s)) is not None:
            lines += self._print(interval_s)
        if not lines and self._switches.no_reading and now_s > self._printed_s + _GIVES_UP_S:
            lines = [self._switches.no_reading]
        if lines:
            self._printed_s = now_s
            self._outbox.put("".join(line + self._switches.line_end for line in lines).encode(), now_s)

    def next_output_s(self) -> float:
        return self._meter.next_s

    @abstractmethod
    def _print(self, interval_s: float) -> list[str]: ...


@dataclass(frozen=True)
class Hp53131aSwitches(PrinterSwitches):
    decimal_comma: bool = False
    seconds_from: float = 0.1
    """Shorter intervals are printed in microseconds."""
    prints_statistics: bool = False
    sends_xon: bool = False


class Hp53131aEmulator(_Printer):
    _switches: Hp53131aSwitches

    def _print(self, interval_s: float) -> list[str]:
        switches = self._switches
        unit, places = ("s", 10) if abs(interval_s) >= switches.seconds_from else ("us", 4)
        radix, comma = ",." if switches.decimal_comma else ".,"
        counts = round(interval_s * 1e10)
        whole, fraction = divmod(abs(counts), 10**places)
        groups = (f"{fraction:0{places}d}"[start : start + 3] for start in range(0, places, 3))
        text = f"{'-' * (counts < 0)}{f'{whole:,}'.replace(',', comma)}{radix}{comma.join(groups)} {unit}"
        first = f"\x11{text}" if switches.sends_xon else text
        return [first, f"MEAN: {text}", "N: 1"] if switches.prints_statistics else [first]


@dataclass(frozen=True)
class LinesSwitches(PrinterSwitches):
    separator: str = " "


class LinesEmulator(_Printer):
    """Prints what the link's `lines` table describes, with a count of lines in every other column."""

    def __init__(self, wiring: Wiring, switches: LinesSwitches) -> None:
        super().__init__(wiring, switches)
        link = wiring.link
        assert link.lines, "the site file requires it for this model"
        self._format, self._dmtd, self._separator = link.lines, link.dmtd, switches.separator
        self._count = 0
        self._phase_s = 0.0
        self._beat_hz = link.dmtd.beat_hz * (1 + switches.beat_error) if link.dmtd else 1.0
        if link.lines.gives == "phase":
            self._meter.arm(0.5, either_starts=True)

    def _print(self, interval_s: float) -> list[str]:
        form, value_s = self._format, interval_s
        if form.gives == "phase":
            # It knows its own beat, and follows the phase from cycle to cycle.
            dmtd = self._dmtd
            cycle_s = 1 / dmtd.carrier_hz if dmtd else 1.0
            lag = interval_s * self._beat_hz * (-1 if dmtd and dmtd.offset_oscillator == "above" else 1)
            self._phase_s += math.remainder(-lag * cycle_s - self._phase_s, cycle_s)
            value_s = self._phase_s
        self._count += 1
        number = f"{form.sign * value_s / form.scale:.15g}"
        cells = [str(self._count)] * (form.column + 1)
        cells[form.column - 1] = number.replace(".", ",") if form.decimal_comma else number
        return [self._separator.join(cells)]
