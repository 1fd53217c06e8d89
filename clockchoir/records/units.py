"""Units, and the ways in which files spell them."""

import re
from dataclasses import dataclass
from enum import Enum

from clockchoir.model import DAY_S


class Quantity(Enum):
    PHASE = "phase"
    FRACTION = "fractional frequency"
    HERTZ = "frequency in hertz"


@dataclass(frozen=True)
class Unit:
    quantity: Quantity
    scale: float


_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}
_SCALES = {
    Quantity.PHASE: _SECONDS,
    Quantity.FRACTION: {"ppm": 1e-6, "ppb": 1e-9, "ppt": 1e-12},
    Quantity.HERTZ: {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6},
}
VALUE_UNITS = {name: Unit(kind, scale) for kind, units in _SCALES.items() for name, scale in units.items()}
DURATIONS_S = {**_SECONDS, "min": 60.0, "h": 3600.0, "day": DAY_S}
# What a time column may count.
TIME_UNITS = ("s", "ms", "us", "ns", "min", "h", "day", "mjd", "sample")

_PREFIXES = {"": "", "m": "milli", "u": "micro", "n": "nano", "p": "pico", "f": "femto"}
_SPELLINGS = {
    **{name.lower(): name for name in (*VALUE_UNITS, *DURATIONS_S)},
    **{
        spelling + plural: f"{short}s"
        for short, long in _PREFIXES.items()
        for spelling in (f"{short}sec", f"{long}second")
        for plural in ("", "s")
    },
    **{"minute": "min", "minutes": "min", "hour": "h", "hours": "h", "days": "day", "d": "day"},
    **{"mjd": "day", "jd": "day", "hertz": "Hz"},
}
_NAME_AND_UNIT = re.compile(r"(?:(.*?)[\s_/,(\[]+(?:in\s+)?)?([^\W\d_]+)[)\]]?")


def spelled_unit(word: str) -> str | None:
    """Our name for a unit, if `word` is one."""
    if word == "mHz":  # must not pass for MHz
        return None
    return _SPELLINGS.get(word.lower().replace("µ", "u").replace("μ", "u"))


def split_name(name: str) -> tuple[str, str | None]:
    """A column's name without its unit, and the unit: `phase_ns`, `Phase (ns)`, `phase/ns` or just `ns`."""
    found = _NAME_AND_UNIT.fullmatch(name.strip())
    # `clock_d` and `h` are more likely clocks than days and hours.
    if found and (unit := spelled_unit(found[2])):
        stem = (found[1] or "").lower()
        if found[2].lower() not in ("d", "h") or re.search(r"time|elapsed|^t$", stem):
            return stem, unit
    return name.strip().lower(), None
