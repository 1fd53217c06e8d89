"""One clock's controller. It reads no clock, socket or file.

Each epoch k, in this order:
    begin(k)            returns the steer for the interval from k to k + 1
    acknowledge(...)    with what the clock accepted
    finish(k, readings) returns the estimate to publish for k + 1
Messages and news of the clock may come in at any time.
"""

import math
from collections import Counter
from collections.abc import Mapping

from clockchoir.estimation.innovations import ALL_GUARDS, Guards
from clockchoir.model import clamp
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.messages import STALE_EPOCHS, Broadcast, Estimate, ReceiverReading
from clockchoir.protocol.modes import NODE_TRANSITIONS, LinkState, Machine, NodeMode
from clockchoir.protocol.senders import Senders
from clockchoir.site.graph import Graph
from clockchoir.site.tables import Clock
from node_agent.control.correction import Correction
from node_agent.control.fitness import Fitness
from node_agent.control.law import SyncLaw
from node_agent.control.links import Links, Reading
from node_agent.control.membership import Membership
from node_agent.control.neighbour import Neighbour
from node_agent.control.saved import SavedNode
from node_agent.control.sign import SignCheck
from node_agent.control.steering import Steering

MAX_PROBATION_S = 3000.0
_RECEIVER_SIGN_LAG_EPOCHS = 12
_ALIGN_AGAIN_EPOCHS = 3600
_ALIGN_AFTER_EPOCHS = 5
_SAFE_STEER_EPOCHS = 600
_MAX_SAVED_AGE_S = 30 * 86_400


def _probation_s(one: Clock, other: Clock) -> float:
    white_fm = math.hypot(one.noise.white_fm, other.noise.white_fm)
    return min(MAX_PROBATION_S, white_fm / math.hypot(one.noise.filter_walk_fm, other.noise.filter_walk_fm))


class NodeCore:
    def __init__(self, graph: Graph, name: str, epoch: int, era: int, guards: Guards = ALL_GUARDS) -> None:
        """`era` must exceed that of any earlier run of this agent."""
        self.site = site = graph.site
        self.name, self.era = name, era
        self._fingerprint, self._interval_s = site.fingerprint, site.interval_s
        self._clock = site.clocks[name]
        self.journal = Journal(name)
        self.journal.epoch = epoch
        self.machine = Machine(NODE_TRANSITIONS, NodeMode.WARMING_UP, "waiting for the clock", self.journal)
        self.fitness = Fitness(name, self.journal)
        # Steadiest first, as a newcomer follows the first that will do.
        names = sorted(graph.neighbours[name], key=lambda other: site.clocks[other].noise.white_fm)
        self._neighbours = {
            other: Neighbour(other, graph.share(name, other), _probation_s(self._clock, site.clocks[other]))
            for other in names
        }
        neighbours = list(self._neighbours.values())
        self.steering = Steering(self._clock, site.interval_s)
        self.steering.epoch = epoch
        self._links = Links(graph, name, self._neighbours, guards, self.journal)
        self._law = SyncLaw(graph, neighbours, self.steering.limit, guards)
        self._membership = Membership(site, neighbours, self.machine, self.journal, guards)
        self._correction = Correction(guards)
        self.link_ends = [link.to for link in graph.links_at[name]]
        self._receivers: dict[str, SignCheck] = {}
        for link in graph.links_at[name]:
            if receiver := site.receivers.get(link.to):
                lag = _RECEIVER_SIGN_LAG_EPOCHS
                clock_s = self._clock.noise.white_fm * math.sqrt(lag * site.interval_s)
                noise_s = math.hypot(receiver.jitter_s, link.rms_noise_s, clock_s, 1e-9)
                self._receivers[link.to] = SignCheck(lag, noise_s, None)
        self.counts: Counter[str] = self._links.counts
        self._senders = Senders(site, self.journal, self.counts)
        self.wants_alignment = False
        """The service should align the clock's 1PPS and then call `aligned`."""
        self._published: dict[int, Estimate] = {}
        self._at_epoch = (0.0, 0.0)
        self._has_hold = False
        self._safe_steers = (0.0, 0.0)
        self._aligned_epoch = epoch - _ALIGN_AGAIN_EPOCHS
        self._born_epoch = epoch
        self._far_epochs = 0
        self._miswired_epoch: int | None = None

    def start_settled(self, epoch: int) -> Estimate:
        """Begins as the paper does: in step, and with steady gains. Returns the first estimate."""
        self.clock_reports(epoch, locked=True, steer=0.0)
        self._links.start_settled(epoch, self.era)
        self._membership.join(epoch, epoch - 10**7)
        self.machine.go(NodeMode.ACQUIRING, "starting settled")
        self.machine.go(NodeMode.TRACKING, "starting settled")
        self.journal.take_events()
        return self._publish(epoch, {})

    def save(self, device: str) -> SavedNode | None:
        """None until there is something worth keeping."""
        if not self._membership.settled:
            return None
        return SavedNode(
            version=1,
            clock=self.name,
            device=device,
            time_s=max(0.0, self.journal.epoch * self._interval_s),
            epoch=self.journal.epoch,
            hold_steer=self._law.hold,
            correction=self._correction.total,
            broadcast=self._correction.broadcast,
            links=self._links.learnt(),
        )

    def restore(self, saved: SavedNode, device: str) -> bool:
        """Call before the clock first reports. False if the state is of another clock or too old."""
        away_s = (self.journal.epoch - saved.epoch) * self._interval_s
        if saved.clock != self.name or saved.device != device:
            return False
        self._law.rest_at(saved.hold_steer)
        self._has_hold = True
        if 0 <= away_s < _MAX_SAVED_AGE_S and saved.epoch * self._interval_s == saved.time_s:
            self._links.restore(saved.links, away_s)
            self._correction.restore(saved.broadcast, saved.correction)
        else:
            # The host's time or the interval has changed, so only the frequency itself still means anything.
            self._correction.restore(None, saved.correction)
        self._safe_steers = (self.parking_steer,) * 2
        return True

    def hear(self, estimate: Estimate, now_epoch: int) -> None:
        neighbour = self._neighbours.get(estimate.clock)
        if not neighbour:
            self.counts["foreign_messages"] += 1
        elif self._senders.is_timely(estimate.clock, estimate.epoch, estimate.site, now_epoch):
            self.counts["duplicate_messages"] += not neighbour.hear(estimate)

    def hear_broadcast(self, broadcast: Broadcast, now_epoch: int) -> None:
        # A retained broadcast may be old and still stand.
        stands = broadcast.epoch <= now_epoch < broadcast.plan.until_epoch
        dated = now_epoch if stands else broadcast.epoch
        if self._senders.is_timely("supervisor", dated, broadcast.site, now_epoch):
            self.counts["duplicate_messages"] += not self._correction.hear(broadcast)

    def clock_reports(self, at_epochs: float, *, locked: bool, steer: float, restarted: bool = False) -> None:
        if not self._has_hold:
            self._law.rest_at(steer - self._correction.total)
            self._has_hold, self._safe_steers = True, (steer, steer)
        if restarted or (self.fitness.locked and not locked):
            cause = "was power-cycled" if restarted else "lost its lock"
            self.journal.note(f"the clock {cause}", warning=True)
            self._begin_era(frequency_lost=True)
        self.steering.acknowledge(steer, at_epochs)
        self.fitness.reported(math.floor(at_epochs), locked)

    def acknowledge(self, sent: float, steer: float, at_epochs: float) -> None:
        self.steering.acknowledge(steer, at_epochs)
        self.fitness.acknowledged(math.floor(at_epochs), obeyed=abs(steer - sent) <= self.steering.step)

    def aligned(self, moved: bool) -> None:
        self.wants_alignment = False
        if moved:
            self.journal.note("moved the 1PPS output on to the 1PPS input", warning=True)
            self._begin_era(frequency_lost=False)
        else:
            self.journal.note("no pulse at the clock's 1PPS input to align to; check its cable", warning=True)

    @property
    def steered_at_epoch_s(self) -> float:
        """The phase that steering had added when the present epoch began."""
        return self._at_epoch[0]

    @property
    def parking_steer(self) -> float:
        """The best frequency to leave the clock at."""
        if self.fitness.miswired:
            return self._safe_steers[0]
        return self._law.hold + self._correction.hold_at(self.journal.epoch)

    def begin(self, epoch: int) -> float | None:
        """None if the clock is to be left alone."""
        self.journal.epoch = epoch
        self.steering.advance(epoch)
        self._at_epoch = (self.steering.phase_s, self.steering.steer)
        for neighbour in self._neighbours.values():
            neighbour.look(epoch, self._published)
        membership, law = self._membership, self._law
        is_first = self._correction.take_up(epoch)
        if unfit := self.fitness.verdict(epoch):
            membership.leave(*unfit)
        else:
            if self.machine.mode in (NodeMode.WARMING_UP, NodeMode.OUT_OF_SERVICE):
                self.machine.go(NodeMode.ACQUIRING, "looking for neighbours")
            membership.update(epoch, self._correction.broadcast)

        leader = membership.parent.view if membership.parent else None
        before = self._correction.total
        correction = self._correction.update(epoch, membership.timescale, leader.theirs if leader else None)
        if is_first and self._has_hold and not self._correction.is_for(membership.timescale):
            # The clock's present steer already contains whatever was broadcast before we listened.
            law.shift(before - correction)
        self._undo_runaway(epoch)
        if membership.votes:
            wanted = law.synchronise(epoch, membership.partners, correction) + correction
            behind_s = sum(p.view.offset_s for p in membership.partners if p.view) if law.is_at_limit else 0.0
            self.fitness.strained(epoch, abs(behind_s))
            if not epoch % _SAFE_STEER_EPOCHS and membership.settled:
                self._safe_steers = (self._safe_steers[1], self.parking_steer)
        elif leader:
            wanted = law.follow(epoch, leader, correction) + correction
        else:
            law.rest()
            wanted = self.parking_steer
        # Whatever the neighbours claim, it must still fit in our own message.
        law.hold = clamp(law.hold, 1e-3)
        return self.steering.command(wanted) if self.fitness.may_steer(self.machine.mode) else None

    def _undo_runaway(self, epoch: int) -> None:
        """A link with the wrong sign has misled every clock, so each goes back to an earlier steer."""
        known = self._miswired_epoch
        if known is not None and not self.fitness.miswired and epoch - known > _SAFE_STEER_EPOCHS:
            self._miswired_epoch = None
        if self.fitness.miswired and known is None:
            self._miswired_epoch = epoch
        for neighbour in self._neighbours.values():
            heard = neighbour.view.theirs.miswired_epoch if neighbour.view else None
            if heard is not None and known is None and epoch - _SAFE_STEER_EPOCHS < heard <= epoch:
                self._miswired_epoch = heard
        if known is None and self._miswired_epoch is not None:
            self._law.rest_at(self._safe_steers[0] - self._correction.hold_at(epoch))
            self._law.reset_epoch = epoch

    def finish(self, epoch: int, readings: Mapping[str, Reading]) -> Estimate:
        """`readings` are keyed by the far end of each link."""
        steered_s, steer = self._at_epoch
        if not self.fitness.locked:
            readings = {}
        self._links.add(epoch, readings, steered_s, steer)
        receivers = {}
        for to, sign in self._receivers.items():
            if reading := readings.get(to):
                sign.add(epoch, reading.offset_s, reading.age_s * steer - steered_s)
                if sign.wrong:
                    self.fitness.found_miswired(to)
                # Over the reading's age the clock ran off GNSS by its steer beyond the long-term one.
                offset_s = reading.offset_s - reading.age_s * (steer - self.parking_steer)
                receivers[to] = ReceiverReading(offset_s=offset_s, free_offset_s=offset_s + steered_s)
        self._consider_alignment(epoch)
        self.steering.advance(epoch + 1)
        estimate = self._publish(epoch + 1, receivers)
        for to, edge in estimate.edges.items():
            if edge.state is LinkState.WRONG_SIGN:
                self.fitness.found_miswired(to)
        return estimate

    def _consider_alignment(self, epoch: int) -> None:
        broadcast, membership = self._correction.broadcast, self._membership
        far = membership.too_far.name if membership.too_far else ""
        self._far_epochs = self._far_epochs + 1 if far else 0
        asked = broadcast.align_epoch if broadcast else None
        if self._far_epochs >= _ALIGN_AFTER_EPOCHS:
            remedy = "its 1PPS must be aligned: wire a common pulse to each clock's 1PPS input and set"
            limit_us = self.site.sync.max_slew_offset_s * 1e6
            self.journal.alarm(
                "far",
                f"{self.name} is over {limit_us:g} µs from {far}, too far to slew; "
                f"{remedy} clocks.NAME.align_pps = true, or raise sync.max_slew_offset_s",
            )
        elif asked is None or asked <= max(self._aligned_epoch, self._born_epoch - STALE_EPOCHS):
            if self.journal.alarms:
                self.journal.clear("far")
            return
        # A clock that keeps the ensemble's time is never the one to move, unless the supervisor asks.
        keeps_time = self._correction.is_for(membership.timescale) or (
            membership.settled and membership.partners
        )
        is_due = epoch - self._aligned_epoch >= _ALIGN_AGAIN_EPOCHS
        if self._clock.align_pps and is_due and (asked is not None or not keeps_time):
            self.wants_alignment, self._aligned_epoch = True, epoch

    def _begin_era(self, *, frequency_lost: bool) -> None:
        self.era += 1
        self.steering.phase_s = 0.0
        self._at_epoch = (0.0, self.steering.steer)
        self._links.forget(frequency=frequency_lost)
        self._published.clear()
        for neighbour in self._neighbours.values():
            neighbour.view = None
        for sign in self._receivers.values():
            sign.forget()
        mode = NodeMode.WARMING_UP if frequency_lost else NodeMode.ACQUIRING
        self._membership.leave(mode, "its phase has moved")

    def _publish(self, epoch: int, receivers: dict[str, ReceiverReading]) -> Estimate:
        membership = self._membership
        estimate = Estimate(
            version=1,
            clock=self.name,
            epoch=epoch,
            site=self._fingerprint,
            era=self.era,
            mode=self.machine.mode,
            timescale=membership.timescale,
            joined_epoch=membership.joined_epoch,
            depth=membership.depth,
            steered_s=self.steering.phase_s,
            steer=self.steering.steer,
            hold_steer=self._law.hold,
            correction=self._correction.total,
            reset_epoch=self._law.reset_epoch,
            miswired_epoch=self._miswired_epoch,
            flows={name: neighbour.flow for name, neighbour in self._neighbours.items()},
            edges=self._links.edges(
                epoch, membership.settled, membership.timescale if membership.votes else None
            ),
            receivers=receivers,
            good_links=membership.good_links,
            jumped_links=membership.jumped_links,
        )
        self._published[epoch] = estimate
        if len(self._published) > STALE_EPOCHS + 2:
            del self._published[next(iter(self._published))]
        return estimate

    def link_states(self) -> dict[str, tuple[LinkState, float | None]]:
        """For each neighbour, the state of the link and how far ahead it is."""
        return {
            name: (view.state, view.offset_s)
            if (view := neighbour.view) and view.state is not LinkState.SILENT
            else (LinkState.SILENT, None)
            for name, neighbour in self._neighbours.items()
        }
