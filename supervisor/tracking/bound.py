"""How far from true time a clock that keeps the ensemble's time may be."""

import math

from clockchoir import tuning
from clockchoir.protocol.messages import STALE_EPOCHS, UNKNOWN_BOUND_S
from clockchoir.site.tables import Site
from supervisor.ensemble.roster import Roster
from supervisor.tracking.gnss import Gnss


class Bound:
    """Owns `bound_s`."""

    def __init__(self, site: Site, gnss: Gnss, roster: Roster) -> None:
        self._site, self._gnss, self._roster = site, gnss, roster
        self.bound_s = UNKNOWN_BOUND_S

    def update(self, epoch: int) -> None:
        site, gnss, roster = self._site, self._gnss, self._roster
        if not gnss.estimator or epoch - gnss.start_epoch < tuning.BOUND_AFTER_EPOCHS:
            self.bound_s = UNKNOWN_BOUND_S
            return
        sigma_s = gnss.sigma_s()
        if epoch > roster.heard_epoch:
            # Without the broker the clocks cannot hear each other either, so each strays alone.
            unheard_s = (epoch - roster.heard_epoch + STALE_EPOCHS) * site.interval_s
            alone_s = max(site.clocks[name].noise.holdover_sigma_s(unheard_s) for name in roster.weights)
            sigma_s = math.hypot(sigma_s, alone_s)
        known_s = abs(gnss.error.phase_s) + roster.spread_s + gnss.unexplained_s()
        self.bound_s = min(UNKNOWN_BOUND_S, known_s + tuning.BOUND_SIGMAS * sigma_s)
