"""The synchronising law, in totals: steer = base + flows + the supervisor's correction.

Flows cancel in pairs, so they move the clocks towards each other and leave their mean alone. They also
carry the noise of the last few epochs. `hold` is the steer without that noise: a consensus on the
filters' frequencies, with the same mean. When a link drops out, its flow would be stranded, noise and
all. So every node then restarts from `hold` with no flows, in a wave that spreads one link an epoch.
"""

from collections.abc import Sequence

from clockchoir.estimation.innovations import Guards
from clockchoir.model import clamp
from clockchoir.site.graph import Graph
from node_agent.control.neighbour import Neighbour, View

HOLD_ANCHOR = 1e-3
"""Per-epoch pull of `hold` towards the real steer, which undoes what lost messages do to its mean."""
FOLLOW_GAIN = 0.25


class SyncLaw:
    def __init__(self, graph: Graph, neighbours: Sequence[Neighbour], limit: float, guards: Guards) -> None:
        self._neighbours, self._limit, self._guards = neighbours, limit, guards
        self._interval_s, self._slew = graph.site.interval_s, graph.site.slew_limit
        self._phase_gain, self._frequency_gain = graph.sync_gain
        self._hold_gain = graph.hold_gain
        # An offset held at this size is slewed at the limit.
        self._offset_limit_s = self._slew * self._frequency_gain / self._phase_gain
        self.hold = 0.0
        self._base = 0.0
        self.reset_epoch = 0
        self.is_at_limit = False

    def rest(self) -> float:
        """Drops all flows, and returns the long-term steer."""
        self._base = self.hold
        for neighbour in self._neighbours:
            neighbour.flow, neighbour.coupled = 0.0, False
        return self.hold

    def rest_at(self, hold: float) -> None:
        self.hold = hold
        self.rest()

    def shift(self, by: float) -> None:
        self.hold += by
        self._base += by

    def follow(self, epoch: int, view: View, correction: float) -> float:
        """The steer, less `correction`, that takes this clock to a neighbour which does not move for it."""
        theirs = view.theirs
        # The two corrections are of one epoch, so a broadcast since then moves both clocks alike.
        self.hold = theirs.hold_steer + theirs.correction - view.mine.correction + view.free_frequency
        self.hold = clamp(self.hold + correction, self._limit) - correction
        self.reset_epoch = theirs.reset_epoch
        lag = 1 + epoch - theirs.epoch
        return self.rest() + clamp(FOLLOW_GAIN / lag * view.offset_s / self._interval_s, self._slew)

    def synchronise(self, epoch: int, partners: Sequence[Neighbour], correction: float) -> float:
        """The steer, less `correction`, of a full member among those neighbours."""
        self._reset_if_needed(epoch, partners)
        own, hold = self._base, self.hold
        for neighbour in self._neighbours:
            view = neighbour.view
            if view and neighbour.coupled and neighbour.used_epoch != view.theirs.epoch:
                hold += self._exchange(neighbour, view, epoch)
            own += neighbour.share * neighbour.flow
        excess = own + correction - clamp(own + correction, self._limit)
        self.hold = hold + HOLD_ANCHOR * (own - self.hold)
        # At the end of the range the flows go on growing. The base takes that up, and `hold` with it.
        self.shift(-excess)
        self.is_at_limit = excess != 0
        return own - excess

    def _reset_if_needed(self, epoch: int, partners: Sequence[Neighbour]) -> None:
        latest = self.reset_epoch
        for neighbour in self._neighbours:
            if neighbour.view and neighbour in partners:
                latest = max(latest, min(neighbour.view.theirs.reset_epoch, epoch))
            elif neighbour.coupled and self._guards.reset_flows:
                latest = epoch
            else:
                neighbour.coupled = False
        if latest != self.reset_epoch:
            self.reset_epoch = latest
            self.rest()
        for neighbour in partners:
            neighbour.coupled = True

    def _exchange(self, neighbour: Neighbour, view: View, epoch: int) -> float:
        """Adds the link's term to its flow, and returns its term for `hold`."""
        mine, theirs = view.mine, view.theirs
        neighbour.used_epoch = theirs.epoch
        if not mine.reset_epoch == theirs.reset_epoch == self.reset_epoch:
            return 0.0
        # A late message counts for less, which keeps the loop stable under any delay.
        weight = 1 / (1 + epoch - theirs.epoch)
        if self._guards.reconcile_flows:
            mismatch = mine.flows.get(neighbour.name, 0.0) + theirs.flows.get(mine.clock, 0.0)
            neighbour.flow -= weight * clamp(mismatch / 2, self._slew)
        frequency = view.free_frequency + theirs.steer - mine.steer
        phase_term = self._phase_gain * clamp(view.offset_s, self._offset_limit_s)
        neighbour.flow += weight * (weight * phase_term + self._frequency_gain * frequency)
        neighbour.flow = clamp(neighbour.flow, 1e3)
        disagreement = view.free_frequency + theirs.hold_steer - mine.hold_steer
        return weight * self._hold_gain * neighbour.share * disagreement
