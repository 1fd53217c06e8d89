"""What each instrument model supplies when the site file is silent: noise figures and limits."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ClockModel:
    white_fm: float
    random_walk_fm: float
    aging_per_day: float
    steer_step: float
    steer_range: float
    max_steer_change: float
    """The most that one command may move the frequency."""
    warm_up_s: float
    """From power-on to lock, typically."""


@dataclass(frozen=True)
class CounterModel:
    noise_s: float
    """Rms error of one interval between its two inputs."""


CLOCK_MODELS = {
    # White FM and ageing are the data sheet's limits; the random walk is our estimate.
    "sa45s": ClockModel(
        white_fm=3e-10,
        random_walk_fm=3e-14,
        aging_per_day=3e-11,
        steer_step=1e-12,
        steer_range=1e-6,
        max_steer_change=2e-8,
        warm_up_s=55.0,
    ),
}

COUNTER_MODELS = {
    "ticc": CounterModel(noise_s=85e-12),
}
