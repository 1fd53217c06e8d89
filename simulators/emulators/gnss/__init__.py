"""GNSS receivers as their status ports show them, and what they do to their own pulse."""

from collections.abc import Callable

from simulators.emulators.gnss.gpsd import GpsdEmulator
from simulators.emulators.gnss.nmea import NmeaEmulator
from simulators.emulators.gnss.receiver import GnssEmulator, GnssSwitches, receiver_pulse, sawtooth_s
from simulators.emulators.gnss.ublox import UbloxEmulator

GNSS_EMULATORS: dict[str, Callable[[Callable[[float], bool], GnssSwitches], GnssEmulator]] = {
    "ublox": UbloxEmulator,
    "nmea": NmeaEmulator,
    "gpsd": GpsdEmulator,
}

__all__ = ["GNSS_EMULATORS", "GnssEmulator", "GnssSwitches", "receiver_pulse", "sawtooth_s"]
