"""Which emulator stands in for each `model` of the site file. A new instrument is one row here."""

from collections.abc import Callable
from typing import Any

import numpy as np

from clockchoir.errors import ConfigError
from clockchoir.site_links import Link
from simulators.emulators.interfaces import ClockEmulator, Emulator, Oscillator, Signal
from simulators.emulators.sa45s import Sa45sEmulator, Sa45sSwitches
from simulators.emulators.ticc import TiccEmulator
from simulators.emulators.ticc_printer import TiccSwitches

# Each row is the emulator and the dataclass of its switches.
CLOCK_EMULATORS: dict[str, tuple[Callable[..., ClockEmulator], type]] = {
    "sa45s": (Sa45sEmulator, Sa45sSwitches),
}

COUNTER_EMULATORS: dict[str, tuple[Callable[..., Emulator], type]] = {
    "ticc": (TiccEmulator, TiccSwitches),
}


def make_clock_emulator(
    model: str, oscillator: Oscillator, *, warm_up_s: float, **switches: Any
) -> ClockEmulator:
    """The clock is powered on at time 0, with no steer."""
    if model not in CLOCK_EMULATORS:
        raise ConfigError(f"no clock {model!r} can be emulated; use one of {', '.join(CLOCK_EMULATORS)}")
    build, settings = CLOCK_EMULATORS[model]
    return build(oscillator, warm_up_s, settings(**switches))


def make_counter_emulator(
    link: Link, at: Signal, to: Signal, rng: np.random.Generator, **switches: Any
) -> Emulator:
    """The counter adds the link's noise, but not its delay: that belongs in the signals."""
    if link.model is None or link.model not in COUNTER_EMULATORS:
        raise ConfigError(
            f"link {link.label} needs a model to be emulated; use one of {', '.join(COUNTER_EMULATORS)}"
        )
    build, settings = COUNTER_EMULATORS[link.model]
    return build(link, at, to, rng, settings(**switches))
