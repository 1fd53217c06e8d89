"""What every status protocol is turned into. `source` names the message that said it."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol


class Level(IntEnum):
    """Of jamming or spoofing. A monitor that is off, or has moved to another message, gives `UNKNOWN`."""

    UNKNOWN = 0
    CLEAR = 1
    SEEN = 2
    SEVERE = 3


@dataclass(frozen=True)
class Fix:
    source: str
    valid: bool | None
    """None if the message finds no fault but cannot show that there is a fix."""
    fault: str = ""
    """What is wrong, if not `valid`."""
    accuracy_s: float | None = None
    """Of its time, as the receiver claims it."""


@dataclass(frozen=True)
class Interference:
    source: str
    jamming: Level = Level.UNKNOWN
    spoofing: Level = Level.UNKNOWN


@dataclass(frozen=True)
class PulseError:
    second: int
    """The pulse's second since 1970, in the receiver's time base: GPS time is whole seconds off UTC."""
    early_s: float | None
    """qErr: true second = pulse time + early_s. None if the receiver disowns it."""
    lead_s: int
    """How many seconds before its pulse such a report is sent."""


Report = Fix | Interference | PulseError


class StatusParser(Protocol):
    dropped_lines: int
    request: bytes
    """What makes the other end report; may be empty."""

    def feed(self, data: bytes) -> list[Report]: ...


def judged_fix(source: str, fault: str | None, accuracy_s: float | None = None) -> Fix:
    return Fix(source, not fault, fault or "", accuracy_s)
