"""All that steering has done to the mean in one epoch: the filter's known input."""

from clockchoir import tuning
from clockchoir.site.tables import Site
from supervisor.tracking.estimator import Doubt, Move, Warming


def known_move(site: Site, own: Move, correction_change: float, warming: Warming | None) -> Move:
    """`own` is what the clocks did of themselves."""
    frequency, doubt = own.frequency + correction_change, own.doubt
    is_large = abs(frequency) * site.interval_s > tuning.SYNC_DOUBT_S
    if not doubt and is_large and any(clock.model for clock in site.clocks.values()):
        timing_s = min(tuning.TIMING_DOUBT_EPOCHS * site.interval_s, tuning.TIMING_DOUBT_S)
        doubt = Doubt(phase=(timing_s * frequency) ** 2)
    return Move(own.epoch, own.phase_s, frequency, doubt, warming)
