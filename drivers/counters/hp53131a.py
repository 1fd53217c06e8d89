"""HP 53131A or 53132A, whose RS-232 port only prints."""

import re

from drivers.counters.intervals import NO_SIGNAL_FROM, PrintingCounter, parse_number
from drivers.interfaces import Measurement
from drivers.ports import PortSettings

SETTINGS = PortSettings(baud=9600)

_EXPONENTS = {"s": 0, "ms": -3, "us": -6, "ns": -9}
_LINE = re.compile(r"(?P<sign>[-+]?) *(?P<digits>[\d.,]+) *(?P<unit>[mun]?s)")
# With a point as the radix and commas between groups of three digits.
_DIGITS = re.compile(r"(?P<whole>\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.(?P<fraction>\d+|(?:\d{3},)+\d{1,3}))?")
_OTHER_RADIX = str.maketrans(".,", ",.")
_COARSEST_DIGIT_EXPONENT = -9


def parse_interval_s(line: str) -> float | None:
    """`12,345.6 us` could be in either radix, but only one reading of it ends in a digit of 1 ns or less."""
    if match := _LINE.fullmatch(line):
        for digits in (match["digits"], match["digits"].translate(_OTHER_RADIX)):
            if number := _DIGITS.fullmatch(digits):
                whole, fraction = (part.replace(",", "") for part in number.groups(""))
                exponent = _EXPONENTS[match["unit"]] - len(fraction)
                if exponent <= _COARSEST_DIGIT_EXPONENT:
                    return float(f"{match['sign']}{whole}{fraction}e{exponent}")
    return None


class Hp53131a(PrintingCounter):
    def _take_line(self, line: str) -> Measurement | None:
        if (interval_s := parse_interval_s(line)) is not None:
            return self._take_interval(interval_s)
        if line.endswith("Hz"):
            self._refuse("the 53131A measures frequency; choose TI 1 TO 2 under Time & Period")
        elif (number := parse_number(line.split(" ")[0])) and number >= NO_SIGNAL_FROM:
            return self._take_interval(number)
        elif ":" not in line:  # Statistics have a colon.
            self._garbled(
                "these are not a 53131A's time intervals; check the port and the baud rate, "
                "and that it shows all its digits"
            )
        return None
