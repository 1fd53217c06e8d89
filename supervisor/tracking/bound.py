"""How far from true time a clock that keeps the ensemble's time may be."""

import math
from collections.abc import Iterable

from clockchoir import tuning
from clockchoir.protocol.messages import STALE_EPOCHS, UNKNOWN_BOUND_S
from clockchoir.site.graph import Graph
from supervisor.ensemble.positions import locate, parted_s, slipped_s
from supervisor.ensemble.roster import Roster
from supervisor.leads import Lead
from supervisor.saved import SavedSupervisor
from supervisor.tracking.accounts import furthest_unheeded_s
from supervisor.tracking.blindness import Blindness
from supervisor.tracking.gnss import Gnss


class Bound:
    """Owns `bound_s`. It covers the filter's account of the time, and every other that is left open."""

    def __init__(self, graph: Graph, gnss: Gnss, roster: Roster, epoch: int) -> None:
        self._graph, self._gnss, self._roster = graph, gnss, roster
        self._has_dmtd = any(link.dmtd for link in graph.clock_links)
        self.blindness = Blindness(graph.site, roster, epoch)
        self.bound_s = UNKNOWN_BOUND_S

    def update(self, epoch: int, leads: Iterable[Lead]) -> None:
        site, gnss, roster = self._graph.site, self._gnss, self._roster
        estimator, unseen_s = gnss.estimator, self.blindness.advance_s(epoch, gnss.believed_epoch)
        if not estimator or estimator.epoch - 1 - gnss.start_epoch < tuning.BOUND_AFTER_EPOCHS:
            self.bound_s = UNKNOWN_BOUND_S
            return
        sigma_s = gnss.sigma_s()
        if epoch > roster.heard_epoch:
            # Without the broker the clocks cannot hear each other either, so each strays alone.
            unheard_s = (epoch - roster.heard_epoch + STALE_EPOCHS) * site.interval_s
            alone_s = max(roster.noises[name].holdover_sigma_s(unheard_s) for name in roster.weights)
            sigma_s = math.hypot(sigma_s, alone_s)
        error_s = gnss.phase_s
        furthest_s = abs(error_s) + tuning.BOUND_SIGMAS * sigma_s
        for account in leads:
            lead = account.at(epoch + 1, site.interval_s)
            doubt_s = tuning.BOUND_SIGMAS * math.hypot(sigma_s, lead.sigma_s)
            furthest_s = max(furthest_s, abs(error_s + lead.phase_s) + doubt_s)
        if (seen_s := furthest_unheeded_s(self._graph, gnss, roster)) > furthest_s:
            furthest_s = seen_s + tuning.BOUND_SIGMAS * sigma_s
        furthest_s += roster.unconfirmed_step_s()
        if self._has_dmtd:
            furthest_s += slipped_s(self._graph, roster)
        self.bound_s = min(UNKNOWN_BOUND_S, furthest_s + self._spread_s() + gnss.unexplained_s() + unseen_s)

    def resume(self, epoch: int, saved: SavedSupervisor, leads: Iterable[Lead]) -> None:
        """Gives a bound for the epochs before the first step, while the filter is still as it was saved."""
        self.blindness.worst = saved.unseen or Lead(saved.epoch, 0.0)
        self.update(epoch + STALE_EPOCHS, leads)
        if self._gnss.estimator:
            plan, slew = saved.plan, saved.plan.total - saved.plan.hold
            drift = (self._gnss.error.frequency - slew) * (epoch + STALE_EPOCHS - saved.epoch)
            moved_s = (abs(drift) + abs(slew) * max(0, plan.until_epoch - saved.epoch)) * saved.interval_s
            self.bound_s = min(UNKNOWN_BOUND_S, max(self.bound_s, saved.bound_s) + moved_s)

    def _spread_s(self) -> float:
        """A clock that has left the ensemble may not know it yet."""
        roster = self._roster
        if not roster.is_heard:
            return roster.spread_s + parted_s(self._graph, roster)
        if not (claimants := roster.claimants()):
            return roster.spread_s
        positions = locate(self._graph, roster)
        return max([roster.spread_s, *(abs(positions[n].offset_s) for n in claimants if n in positions)])
