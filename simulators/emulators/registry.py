"""Which emulator stands in for each `model` of the site file. A new instrument is one row here."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from clockchoir.site.links import Link
from simulators.emulators.clocks import prs10, sa5x, sa45s
from simulators.emulators.clocks.clock import EmulatedClock
from simulators.emulators.counters import keysight53230a, printers, sr620, ticc, ticc_printer
from simulators.emulators.counters.edges import Wiring
from simulators.emulators.gnss import gpsd, nmea, ublox
from simulators.emulators.gnss.receiver import GnssEmulator, GnssSwitches
from simulators.emulators.host import Host
from simulators.emulators.interfaces import Emulator, Oscillator, Signal
from simulators.emulators.line import EmulatedLine
from simulators.emulators.tcp import EmulatedSocket

# Each row is the emulator and the dataclass of its switches.
CLOCK_EMULATORS: dict[str, tuple[Callable[..., EmulatedClock], type]] = {
    "sa45s": (sa45s.Sa45sEmulator, sa45s.Sa45sSwitches),
    "sa65": (sa45s.Sa45sEmulator, sa45s.Sa45sSwitches),
    "sa5x": (sa5x.Sa5xEmulator, sa5x.Sa5xSwitches),
    "prs10": (prs10.Prs10Emulator, prs10.Prs10Switches),
}

COUNTER_EMULATORS: dict[str, tuple[Callable[..., Emulator], type]] = {
    "ticc": (ticc.TiccEmulator, ticc_printer.TiccSwitches),
    "53230a": (keysight53230a.Keysight53230aEmulator, keysight53230a.Keysight53230aSwitches),
    "53131a": (printers.Hp53131aEmulator, printers.Hp53131aSwitches),
    "sr620": (sr620.Sr620Emulator, sr620.Sr620Switches),
    "lines": (printers.LinesEmulator, printers.LinesSwitches),
}

GNSS_EMULATORS: dict[str, Callable[[Callable[[float], bool], GnssSwitches], GnssEmulator]] = {
    "ublox": ublox.UbloxEmulator,
    "nmea": nmea.NmeaEmulator,
    "gpsd": gpsd.GpsdEmulator,
}

_ON_TCP = {"53230a"}


def make_clock_emulator(
    model: str, oscillator: Oscillator, *, warm_up_s: float, **switches: Any
) -> EmulatedClock:
    """The clock is powered on at time 0, with no steer. Give each of a site its own `unit`."""
    build, settings = CLOCK_EMULATORS[model]
    return build(oscillator, warm_up_s, settings(**switches))


def make_counter_emulator(
    link: Link, at: Signal, to: Signal, rng: np.random.Generator, **switches: Any
) -> Emulator:
    """The counter adds the link's noise, but not its delay: that belongs in the signals."""
    assert link.model, "the rig requires it"
    build, settings = COUNTER_EMULATORS[link.model]
    return build(Wiring(link, at, to, rng), settings(**switches))


def make_host(model: str, emulator: Emulator, path: Path, now_s: Callable[[], float], speed: float) -> Host:
    """A loopback socket for a model that is on the network, or else a pseudo-terminal at `path`."""
    if model in _ON_TCP:
        return EmulatedSocket(emulator, now_s, speed)
    return EmulatedLine(emulator, path, now_s, speed)
