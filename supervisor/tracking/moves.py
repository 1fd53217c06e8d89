"""What the clocks' steering has done to their mean in one epoch: the filter's known input."""

from clockchoir import tuning
from clockchoir.model import DAY_S
from clockchoir.site.tables import Site
from supervisor.ensemble.roster import Roster, Turn
from supervisor.tracking.estimator import Doubt, Move


def known_move(site: Site, epoch: int, correction_change: float, turn: Turn, roster: Roster) -> Move:
    phase_s, frequency = 0.0, correction_change
    for name, weight in turn.weights_before.items():
        if name in roster.weights:
            phase_s += weight * turn.changes[name].surprise_s
            frequency += weight * turn.changes[name].hold
    doubt = None
    if turn.is_regrouped:
        doubt = _regrouping_doubt(site, turn.weights_before, roster)
    elif abs(frequency) * site.interval_s > tuning.SYNC_DOUBT_S and any(
        c.model for c in site.clocks.values()
    ):
        doubt = Doubt(phase=(tuning.TIMING_DOUBT_EPOCHS * site.interval_s * frequency) ** 2)
    return Move(epoch, phase_s, frequency, doubt)


def _regrouping_doubt(site: Site, before: dict[str, float], roster: Roster) -> Doubt:
    """The steered mean is taken to be the same, but is now known a little less well."""
    phase = frequency = aging = 0.0
    for name in sorted(roster.weights.keys() | before.keys()):
        change = (roster.weights.get(name, 0.0) - before.get(name, 0.0)) ** 2
        noise = site.clocks[name].noise
        phase += change * max(tuning.SYNC_DOUBT_S, abs(roster.offsets_s.get(name, 0.0))) ** 2
        frequency += change * 2 * noise.white_fm * noise.filter_walk_fm
        aging += change * (noise.aging_per_day / DAY_S) ** 2
    return Doubt(phase, frequency, aging)
