"""The PRS10's replies, without I/O. Each parser returns None for a line that is not its own."""

import re
from dataclasses import dataclass

from drivers.lines import integer_parser, text_parser

BANNER = "PRS_10"
NS_PER_S = 10**9
NO_NEW_TAG = -1


def _low_and_high(*quantities: str) -> tuple[str, ...]:
    return tuple(f"{quantity} {side}" for quantity in quantities for side in ("low", "high"))


# By status byte, from bit 0 upward. The bits left out are states, not faults.
_ALARMS = (
    _low_and_high("electronics supply", "heater supply", "lamp light", "gate voltage"),
    ("synthesiser unlocked", *_low_and_high("crystal varactor", "VCO", "AGC"), "bad synthesiser parameter"),
    _low_and_high("lamp temperature", "crystal temperature", "cell temperature", "case temperature"),
    (
        "frequency lock off",
        "frequency lock disabled",
        "crystal control high",
        "crystal control low",
        "analog input high",
        "analog input low",
    ),
    (),
    ("lamp restarted", "watchdog reset", "bad interrupt", "EEPROM write failed", "EEPROM corrupt"),
)


@dataclass(frozen=True)
class Status:
    """A bit shows that its condition held at some time since the status was last read."""

    alarms: tuple[str, ...]
    lock_off: bool
    pps_loop_off: bool
    no_input: bool
    was_reset: bool


def parse_status(text: str) -> Status | None:
    if not re.fullmatch(r"\d{1,3}(?: *, *\d{1,3}){5}", text):
        return None
    values = [int(each) for each in text.split(",")]
    if max(values) > 255:
        return None
    return Status(
        alarms=tuple(
            name
            for value, names in zip(values, _ALARMS, strict=True)
            for bit, name in enumerate(names)
            if value >> bit & 1
        ),
        lock_off=bool(values[3] & 0x01),
        pps_loop_off=bool(values[4] & 0x01),
        no_input=bool(values[4] & 0x80),
        was_reset=bool(values[5] & 0x80),
    )


def parse_identity(text: str) -> str | None:
    """Also among the prompts of verbose mode."""
    match = re.search(r"PRS10_(\d+\.\w+?)_SN_(\d+)", text)
    return f"PRS10 {match[2]}, firmware {match[1]}" if match else None


parse_synthesiser = text_parser(r"\d{4},\d{3,4},\d{1,2}")
parse_flag = {"0": False, "1": True}.get
parse_steer = integer_parser(r"[-+]?\d{1,4}")
parse_tag = integer_parser(r"-1|\d{1,9}")
"""Nanoseconds from the 1PPS output to the input, or `NO_NEW_TAG`."""


def tag_phase_ns(tag_ns: int) -> int:
    """x_input - x_clock: an input that comes after the output is behind."""
    return (NS_PER_S // 2 - tag_ns) % NS_PER_S - NS_PER_S // 2


def parse_temperature_c(text: str) -> float | None:
    return round(float(text) * 100, 2) if re.fullmatch(r"\d\.\d{1,4}", text) else None
