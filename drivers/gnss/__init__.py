"""What a GNSS receiver says about its own pulse."""

from drivers.gnss.link import StatusLink, make_parser, open_status
from drivers.gnss.reports import Fix, Interference, Level, PulseError, Report, StatusParser

__all__ = [
    "Fix",
    "Interference",
    "Level",
    "PulseError",
    "Report",
    "StatusLink",
    "StatusParser",
    "make_parser",
    "open_status",
]
