"""The kinds of noise that clocks and receivers have, and the Allan variance that a unit of each gives."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from clockchoir import tuning
from clockchoir.model import Array, ClockNoise
from clockchoir.site.tables import Receiver, Site

LONGEST_WANDER_S = 1e6
_QUICK_LADDER_S = (3.0, 12.0, 50.0, 200.0, 800.0)


class Wander(NamedTuple):
    """A first-order correlated error."""

    size_s: float
    time_s: float


class ReceiverNoise(NamedTuple):
    jitter_s: float
    quick: tuple[Wander, ...]
    slow: Wander

    @property
    def wander_s(self) -> float:
        return float(np.hypot.reduce([wander.size_s for wander in (*self.quick, self.slow)]))


class Figures(NamedTuple):
    """The noise of a whole site."""

    clocks: Mapping[str, ClockNoise]
    receivers: Mapping[str, ReceiverNoise]
    shared_walk_fm: float = 0.0
    """A random walk that all clocks have in common, as from a room that no sensor shows."""


def room_share(walk_fm: float, receivers: Iterable[ReceiverNoise]) -> float:
    """Near 1 if a walk that the clocks share is too large to be mistaken for a receiver's daily swing."""
    walked = walk_fm**2 * tuning.SLOW_WANDER_TIME_S**3 / 3
    swing_s = tuning.SWING_SIGMAS * min((noise.wander_s for noise in receivers), default=0.0)
    return walked / (walked + swing_s**2) if walked else 0.0


def quick_ladder_s(interval_s: float) -> list[float]:
    """The times of quick wander that a whole record can tell apart. A running filter can afford fewer."""
    return [time_s for time_s in _QUICK_LADDER_S if time_s >= interval_s]


def stated_noise(receiver: Receiver, *, with_quick: bool) -> ReceiverNoise:
    quick = tuple(Wander(0.0, time_s) for time_s in tuning.QUICK_WANDER_TIMES_S if with_quick)
    return ReceiverNoise(receiver.jitter_s, quick, Wander(receiver.wander_s, receiver.wander_time_s))


def stated_figures(site: Site, *, with_quick: bool = False) -> Figures:
    return Figures(
        {name: clock.noise for name, clock in site.clocks.items()},
        {name: stated_noise(receiver, with_quick=with_quick) for name, receiver in site.receivers.items()},
    )


def white_phase(tau_s: Array) -> Array:
    return 3 / tau_s**2


def white_frequency(tau_s: Array) -> Array:
    return 1 / tau_s


def random_walk(tau_s: Array) -> Array:
    return tau_s / 3


def wandering(tau_s: Array, time_s: float) -> Array:
    kept = np.exp(-tau_s / time_s) if time_s else 0.0
    return np.asarray((3 - 4 * kept + kept**2) / tau_s**2)


def wander_knee(sharpness: Array, decay: float) -> Array:
    """`wandering` as a spectrum is in inverse proportion to this.

    `sharpness` is 4 sin²(ω/2), and `decay` is the interval over the wander's time.
    """
    return np.asarray(np.expm1(-decay) ** 2 + np.exp(-decay) * sharpness)
