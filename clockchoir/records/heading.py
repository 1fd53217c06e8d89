"""What a file's titles, comments and column name say about its values."""

import re

from clockchoir.records.series import Series, line_error, quoted
from clockchoir.records.units import DURATIONS_S, VALUE_UNITS, spelled_unit, split_name

_INTERVAL = re.compile(
    r"(?:^\W*(?:tau|τ|interval)\s*[:=]"
    r"|\b(?:tau_?0|τ0|interval_s|(?:sample|sampling|data) (?:interval|period)))"
    r"\s*[:=]?\s*(\d+(?:[.,]\d*)?(?:e[-+]?\d+)?)\s*([^\W\d]*)",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"(?:\bunits?\s*[:=]|\b(?:phase|values|data) (?:is |are )?in )\s*([^\W\d]+)", re.IGNORECASE
)
_TYPE = re.compile(r"^\W*(?:data )?type\s*:\s*(phase|freq)", re.IGNORECASE)
_STABLE32 = re.compile(r"stable32|^\W*header end", re.IGNORECASE)
_STABLE32_SUFFIXES = {".phd": False, ".frd": True}


def apply_heading(series: Series, heading: list[str], name: str) -> None:
    """Fills in the unit, interval, quantity and gap convention of `series`, where the file states them."""
    for suffix in series.path.suffixes:
        if suffix.lower() in _STABLE32_SUFFIXES:
            series.is_frequency, series.zero_is_gap = _STABLE32_SUFFIXES[suffix.lower()], True

    stem, unit = split_name(name)
    if series.unit is None and unit in VALUE_UNITS:
        series.unit = unit
    if re.search(r"(?<![a-z])freq", stem) and "phase" not in stem:
        series.is_frequency = True
    if series.is_recording:
        series.zero_is_gap = False
        return

    for number, line in enumerate(heading, 1):
        if _STABLE32.search(line):
            series.zero_is_gap = True
        if found := _TYPE.search(line):
            series.is_frequency = found[1].lower() == "freq"
            series.zero_is_gap = True
        if (found := _UNIT.search(line)) and (unit := spelled_unit(found[1])) in VALUE_UNITS:
            series.unit = series.unit or unit
        if found := _INTERVAL.search(line):
            scale = DURATIONS_S.get(spelled_unit(found[2]) or "s", 1.0)
            series.interval_s = float(found[1].replace(",", ".")) * scale
            if not 0 < series.interval_s < 1e9:
                raise line_error(series.path, number, f"{quoted(found[0])} is not a usable interval")
