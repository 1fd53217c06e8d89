"""Whose time a node keeps, and whether it has a say in it.

Clocks that start together found a timescale, named by its first epoch, and meet at their mean. Any other
clock is a newcomer: it follows one neighbour, which does not move for it, and votes only once its
frequency is known, for an error in that would be shared out as a lasting kick. A clock that jumps, or was
cut off, comes back the same way.
"""

from collections.abc import Sequence

from clockchoir.estimation.innovations import Guards
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.messages import STALE_EPOCHS, Broadcast, timescale_of
from clockchoir.protocol.modes import LinkState, Machine, NodeMode
from clockchoir.site.tables import Site
from node_agent.control.links import AGREEMENT_EPOCHS, AGREEMENT_S
from node_agent.control.neighbour import Neighbour, View

_FOUND_ALONE_EPOCHS = 60
_SETTLE_EPOCHS = 15
_BLAME_EPOCHS = 2
# With one link there is no majority, so the other clock's links get longer to speak.
_BLAME_LEAF_EPOCHS = 30
_DISAGREEMENT_ALARM_EPOCHS = 50
_USABLE = (LinkState.GOOD, LinkState.UNCONFIRMED)


class Membership:
    def __init__(
        self,
        site: Site,
        neighbours: Sequence[Neighbour],
        machine: Machine[NodeMode],
        journal: Journal,
        guards: Guards,
    ) -> None:
        self._site, self._neighbours = site, neighbours
        self._machine, self._journal, self._guards = machine, journal, guards
        self.timescale: int | None = None
        self.joined_epoch = 0
        self.depth = 0
        self.good_links = self.jumped_links = 0
        self.parent: Neighbour | None = None
        """The neighbour being followed."""
        self.partners: list[Neighbour] = []
        """The neighbours being synchronised with."""
        self.too_far: Neighbour | None = None
        self._favoured: int | None = None
        self._run = self._orphan_epochs = self._blame_epochs = 0
        self._resting_offsets_s: dict[str, float] = {}
        self._apart_epochs: dict[str, int] = {}

    @property
    def votes(self) -> bool:
        return self.timescale is not None and self.depth == 0

    @property
    def settled(self) -> bool:
        return self.timescale is not None and self._machine.mode is not NodeMode.ACQUIRING

    def leave(self, mode: NodeMode, reason: str) -> None:
        self.timescale, self.depth, self.parent, self.partners = None, 0, None, []
        self.good_links = self.jumped_links = 0
        self._run = self._orphan_epochs = self._blame_epochs = 0
        self._machine.go(mode, reason)

    def join(self, epoch: int, timescale: int, depth: int = 0) -> None:
        self.timescale, self.depth, self.joined_epoch, self._run = timescale, depth, epoch, 0

    def update(self, epoch: int, broadcast: Broadcast | None) -> None:
        detached = broadcast.detached if broadcast else {}
        self._favoured = broadcast.timescale if broadcast else None
        since = detached.get(self._journal.source)
        if since is not None and self.timescale is not None and since > self.joined_epoch:
            self._journal.note("cut off from the ensemble; it will come back as a newcomer", warning=True)
            self.join(max(epoch, since), since, self.depth)

        heard: list[tuple[Neighbour, View]] = []
        self.too_far = None
        for neighbour in self._neighbours:
            if view := neighbour.view:
                neighbour.timescale = timescale_of(view.theirs, detached)
                if view.state in _USABLE and abs(view.offset_s) > self._site.sync.max_slew_offset_s:
                    self.too_far = neighbour
                elif view.state is not LinkState.SILENT:
                    heard.append((neighbour, view))
        if self.votes:
            self._as_member(epoch, heard, broadcast)
        if not self.votes:
            self._as_newcomer(epoch, heard)

    def _rank(self, timescale: int) -> tuple[bool, int]:
        """Lower is better: the one that the supervisor keeps on GNSS, then the oldest."""
        return timescale != self._favoured, timescale

    def _as_member(
        self, epoch: int, heard: list[tuple[Neighbour, View]], broadcast: Broadcast | None
    ) -> None:
        assert self.timescale is not None
        settled = self.settled
        partners, jumped, in_touch = [], [], False
        for neighbour, view in heard:
            theirs = view.theirs
            if neighbour.timescale == self.timescale:
                if view.state is LinkState.GOOD:
                    in_touch = True
                    if theirs.depth == 0:
                        partners.append(neighbour)
                elif theirs.depth == 0 and view.state is LinkState.JUMPED:
                    jumped.append(view)
                if self._apart_epochs or view.state is not LinkState.GOOD:
                    self._note_disagreement(neighbour, view)
            elif neighbour.timescale is not None and view.state in _USABLE:
                senior = self._rank(neighbour.timescale) < self._rank(self.timescale)
                if theirs.settled and (senior or not settled):
                    self.leave(
                        NodeMode.ACQUIRING, f"joining {neighbour.name}, which keeps the ensemble's time"
                    )
                    return
                if senior and not settled:
                    self.join(epoch, neighbour.timescale)
        self.partners, self.parent = partners, None
        self.good_links, self.jumped_links = len(partners), len(jumped)

        if self._is_to_blame(jumped):
            names = ", ".join(view.theirs.clock for view in jumped)
            doubt = "" if len(jumped) > 1 else " (or its counter did: one link cannot tell which)"
            self.leave(NodeMode.EXCLUDED, f"the clock jumped against {names}{doubt}")
        elif not settled and not partners and any(v.theirs.settled and v.state in _USABLE for _, v in heard):
            self.leave(NodeMode.ACQUIRING, "its neighbours settled without it")
        elif settled or self._has_come_to_rest():
            supervised_until = (
                broadcast.plan.until_epoch if broadcast else self.joined_epoch + _SETTLE_EPOCHS // 2
            )
            if in_touch or (not self._neighbours and epoch < supervised_until):
                self._machine.go(NodeMode.TRACKING, "keeping the ensemble's time")
            else:
                self._machine.go(NodeMode.HOLDOVER, self._isolation())

    def _isolation(self) -> str:
        if not self._neighbours:
            return "the supervisor is not heard"
        if self.too_far:
            return f"{self.too_far.name} is too far away to slew to"
        causes = []
        for neighbour in self._neighbours[:8]:
            name, view = neighbour.name, neighbour.view
            if view and view.state is not LinkState.GOOD:
                causes.append(f"the link to {name} is {view.state}")
            else:
                causes.append(f"{name} is {view.theirs.mode if view else 'not heard'}")
        return "no neighbour to keep time with: " + ", ".join(causes)

    def _note_disagreement(self, neighbour: Neighbour, view: View) -> None:
        key, name = f"apart {neighbour.name}", self._journal.source
        if view.state is LinkState.GOOD or abs(view.offset_s) < AGREEMENT_S / 2:
            self._apart_epochs.pop(neighbour.name, None)
            self._journal.clear(key)
            return
        self._apart_epochs[neighbour.name] = epochs = self._apart_epochs.get(neighbour.name, 0) + 1
        if epochs >= _DISAGREEMENT_ALARM_EPOCHS and self.settled and view.state is not LinkState.WRONG_SIGN:
            if self.good_links and view.theirs.good_links:
                remedy = "both clocks agree with others, so check the counter, its cables and delay_s"
            else:
                remedy = f"the graph cannot tell whether {name}, {neighbour.name} or the counter is wrong"
            text = f"the link between {name} and {neighbour.name} is not used: it shows them"
            self._journal.alarm(key, f"{text} {view.offset_s * 1e9:+.1f} ns apart; {remedy}")

    def _is_to_blame(self, jumped: list[View]) -> bool:
        """All of its links jumped, and each clock at their other ends has a better account."""
        accused = (
            bool(jumped)
            and not self.partners
            and all(view.theirs.good_links or view.theirs.jumped_links < len(jumped) for view in jumped)
        )
        self._blame_epochs = self._blame_epochs + 1 if accused else 0
        return self._blame_epochs >= (_BLAME_EPOCHS if len(jumped) > 1 else _BLAME_LEAF_EPOCHS)

    def _has_come_to_rest(self) -> bool:
        """Offsets have stopped moving. They need not be zero: cable delays may not add up round a loop."""
        offsets_s = {partner.name: partner.view.offset_s for partner in self.partners if partner.view}
        resting = self._resting_offsets_s
        moved_s = AGREEMENT_S * min(1.0, self._site.slew_limit / 1e-9)
        if offsets_s.keys() != resting.keys() or any(
            abs(offsets_s[n] - resting[n]) > moved_s for n in resting
        ):
            self._resting_offsets_s, self._run = offsets_s, 0
        self._run += 1
        return self._run >= _SETTLE_EPOCHS

    def _as_newcomer(self, epoch: int, heard: list[tuple[Neighbour, View]]) -> None:
        if self._machine.mode is NodeMode.EXCLUDED and not self._orphan_epochs:
            # Let the neighbours hear of it before it moves.
            self._orphan_epochs = 1
            return
        usable = [(neighbour, view) for neighbour, view in heard if view.state in _USABLE]
        leaders = [
            ((self._rank(n.timescale), view.theirs.depth, view.state is not LinkState.GOOD, order), n, view)
            for order, (n, view) in enumerate(usable)
            if n.timescale is not None
            and view.theirs.settled
            # Only ever follow towards the members, so that followers cannot follow each other in a ring.
            and (n.timescale != self.timescale or view.theirs.depth < self.depth)
        ]
        if leaders:
            self._follow(epoch, *min(leaders)[1:])
            return
        if self.timescale is not None:
            self.leave(NodeMode.HOLDOVER, self._isolation())
        self.parent = None
        self._orphan_epochs += 1
        founders = [n.timescale for n, _ in usable if n.timescale is not None]
        alone = not self._neighbours or self._orphan_epochs >= _FOUND_ALONE_EPOCHS
        # A neighbour that has just lost its own leader must not look like a fellow founder.
        fresh = any(view.theirs.mode is NodeMode.ACQUIRING for _, view in usable)
        waiting = any(n.view and n.view.theirs.settled for n in self._neighbours)
        if founders or alone or (fresh and not waiting and self._machine.mode is NodeMode.ACQUIRING):
            self.join(epoch, min(founders, key=self._rank, default=epoch))
            self._resting_offsets_s = {}
            self._machine.go(NodeMode.ACQUIRING, "pulling together with the clocks that are starting")

    def _follow(self, epoch: int, leader: Neighbour, view: View) -> None:
        assert leader.timescale is not None
        self.parent, self._orphan_epochs = leader, 1
        if self.timescale != leader.timescale or view.state is not LinkState.GOOD:
            if self.timescale is not None:
                self.leave(NodeMode.ACQUIRING, f"it lost step with {leader.name}")
                self.parent = leader
            if self._machine.mode is not NodeMode.EXCLUDED:
                self._machine.go(NodeMode.ACQUIRING, f"slewing to {leader.name}")
            close = view.state is LinkState.GOOD and abs(view.offset_s) < 2 * AGREEMENT_S
            self._run = self._run + 1 if close else 0
            if self._run < AGREEMENT_EPOCHS:
                return
            self.join(epoch, leader.timescale)
        self.depth = min(view.theirs.depth + 1, 10_000)
        self._machine.go(NodeMode.FOLLOWING, f"following {leader.name} while its frequency is learnt")
        # No need to know its frequency much better than a young ensemble knows its own.
        age_s = (epoch - leader.timescale) * self._site.interval_s
        needed_s = min(leader.probation_s, max(age_s / 2, STALE_EPOCHS * self._site.interval_s))
        if self.depth == 1 and (view.learnt_s >= needed_s or not self._guards.probation):
            self.depth, self.parent = 0, None
            self._machine.go(NodeMode.TRACKING, "keeping the ensemble's time")
