"""Instrument drivers: bytes in, SI values out, no control logic."""

from drivers.interfaces import Clock, ClockState, Counter, Measurement, Port
from drivers.ports import PortSettings, open_port
from drivers.registry import open_clock, open_counter

__all__ = [
    "Clock",
    "ClockState",
    "Counter",
    "Measurement",
    "Port",
    "PortSettings",
    "open_clock",
    "open_counter",
    "open_port",
]
