"""What a node has heard from one neighbour, and what the two of them know of their offset."""

from clockchoir.protocol.messages import STALE_EPOCHS, Estimate
from clockchoir.protocol.modes import LinkState

# A second era under one name is a restart if the first has been silent for this long.
_RESTART_EPOCHS = 3
_BEST_FIRST = [LinkState.WRONG_SIGN, LinkState.GOOD, LinkState.JUMPED, LinkState.UNCONFIRMED]


class View:
    """The neighbour minus this clock, from the two estimates for one epoch.

    Both ends compute it from the same pair of messages, so their views are exactly opposite.
    """

    __slots__ = ("free_frequency", "learnt_s", "mine", "offset_s", "state", "theirs")

    def __init__(self, mine: Estimate, theirs: Estimate) -> None:
        self.mine, self.theirs = mine, theirs
        self.state = LinkState.SILENT
        self.offset_s = self.free_frequency = self.learnt_s = 0.0
        out, back = mine.edges.get(theirs.clock), theirs.edges.get(mine.clock)
        if out and (out.era != theirs.era or out.state is LinkState.SILENT):
            out = None
        if back and (back.era != mine.era or back.state is LinkState.SILENT):
            back = None
        if out and back and out.state is not back.state:
            if _BEST_FIRST.index(out.state) < _BEST_FIRST.index(back.state):
                back = None
            else:
                out = None
        elif out and back and out.state is not LinkState.GOOD:
            # Until confirmed, two DMTDs may be a cycle apart, and their mean would be neither.
            out, back = (out, None) if mine.clock < theirs.clock else (None, back)
        share = 0.5 if out and back else 1.0
        for edge, factor in ((out, share), (back, -share)):
            if edge:
                self.state, self.learnt_s = edge.state, max(self.learnt_s, edge.learnt_s)
                self.offset_s += factor * edge.free_offset_s
                self.free_frequency += factor * edge.free_frequency
        self.offset_s += theirs.steered_s - mine.steered_s


class Neighbour:
    def __init__(self, name: str, share: float, probation_s: float) -> None:
        self.name = name
        self.share = share
        self.probation_s = probation_s
        """How long it takes to learn this pair's frequency difference."""
        self.newest: Estimate | None = None
        self.view: View | None = None
        """The latest, while it is not stale."""
        self.timescale: int | None = None
        self.flow = 0.0
        self.coupled = False
        self.used_epoch: int | None = None
        """Of the last view that moved the flow."""
        self._heard: dict[int, Estimate] = {}

    def hear(self, estimate: Estimate) -> bool:
        """False for a duplicate, and for a second agent under this name."""
        newest = self.newest
        if newest and estimate.era != newest.era:
            if estimate.epoch < newest.epoch + _RESTART_EPOCHS:
                return False
            self._heard.clear()
        if estimate.epoch in self._heard:
            return False
        self._heard[estimate.epoch] = estimate
        if len(self._heard) > 2 * STALE_EPOCHS:
            del self._heard[next(iter(self._heard))]
        if not newest or estimate.epoch > newest.epoch:
            self.newest = estimate
        return True

    def look(self, epoch: int, own: dict[int, Estimate]) -> None:
        """Finds the latest epoch for which both estimates are at hand."""
        oldest = epoch - STALE_EPOCHS
        if self.view and self.view.theirs.epoch < oldest:
            self.view = None
        if self.newest:
            known = self.view.theirs.epoch if self.view else oldest - 1
            for past in range(min(epoch, self.newest.epoch), known, -1):
                if past in self._heard and past in own:
                    self.view = View(own[past], self._heard[past])
                    return

    def steering_at(self, epoch: int, interval_s: float) -> tuple[float, Estimate] | None:
        """The phase that its steering had added by then; the next message tells it too."""
        if estimate := self._heard.get(epoch):
            return estimate.steered_s, estimate
        if estimate := self._heard.get(epoch + 1):
            return estimate.steered_s - estimate.steer * interval_s, estimate
        return None

    def may_still_tell(self, epoch: int, now: int) -> bool:
        newest = self.newest
        return newest is not None and now - STALE_EPOCHS <= newest.epoch < epoch
