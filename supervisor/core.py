"""The supervisor's controller. It reads no clock, socket or file.

`step(k)` comes once the agents have published what they read at epoch k, and returns the broadcast for
k + 1. It filters the steered mean: its own corrections, and whatever else the agents report that their
steering did, go in as known inputs.
"""

from collections import Counter

from clockchoir import tuning
from clockchoir.design import Design
from clockchoir.model import clamp
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.messages import MAX_FREQUENCY, STALE_EPOCHS, Broadcast, Estimate
from clockchoir.protocol.senders import Senders
from clockchoir.site.graph import Graph
from supervisor.ensemble.alarms import review_clocks
from supervisor.ensemble.continuity import Continuity, Passage
from supervisor.ensemble.roster import Roster, Standing
from supervisor.leads import Lead
from supervisor.saved import SavedSupervisor
from supervisor.tracking.bound import Bound
from supervisor.tracking.estimator import Move
from supervisor.tracking.gnss import Gnss
from supervisor.tracking.methods import METHODS, Method
from supervisor.tracking.moves import known_move
from supervisor.tracking.planner import Planner


class SupervisorCore:
    """Owns the parts of the supervisor's controller, and the order in which they are called."""

    def __init__(self, graph: Graph, design: Design, epoch: int, era: int) -> None:
        self.site = site = graph.site
        self.era, self._born_epoch = era, epoch
        self.journal = journal = Journal("supervisor", epoch)
        self.counts: Counter[str] = Counter()
        self._senders = Senders(site, journal, self.counts)
        self.roster = Roster(graph, epoch, journal)
        self.continuity = Continuity(graph, self.roster, epoch, journal)
        self.gnss = Gnss(graph, journal)
        self.method = METHODS.get(site.tracking.method, Method)(site, self.gnss, self.roster)
        self.planner = Planner(graph, design, self.gnss, self.method, journal)
        self.bound = Bound(graph, self.gnss, self.roster)

    def step(self, epoch: int) -> Broadcast | None:
        """None until it has heard what correction the clocks apply, which it must not contradict."""
        self.journal.epoch = epoch
        roster, continuity, gnss, planner = self.roster, self.continuity, self.gnss, self.planner
        loyal, is_overturned = gnss.proven or not self.site.receivers, continuity.overturned_epoch is not None
        turn = roster.advance(epoch, Standing(gnss.trust_beside, continuity.anchors, loyal, is_overturned))
        if roster.is_heard and (turn.is_new_timescale or not planner.is_in_charge):
            planner.adopt(epoch, roster.correction())
        if not epoch % STALE_EPOCHS:
            review_clocks(roster, self.journal, epoch - self._born_epoch)
        if turn.is_regrouped:
            gnss.reweigh(roster.weights)
            self.method.reweigh(gnss.model)

        passage = continuity.advance(epoch, turn) if gnss.filter else Passage(Move(epoch))
        change = roster.applied.change_to(planner.plan.total_at(epoch)) if planner.is_in_charge else 0.0
        passage.move = known_move(self.site, passage.move, change)
        update = gnss.update(passage, gnss.gather(roster), continuity.count_witnesses)
        if update.is_fresh or not gnss.filter:
            continuity.start_over(epoch)
        continuity.weigh(update.evidence)
        self.bound.update(epoch, self._open_leads())

        if not planner.is_in_charge:
            return None
        if self.site.steers_to_gnss:
            voters = [estimate for name in roster.weights if (estimate := roster.tracks[name].newest)]
            planner.step(update, heard=roster.is_heard, settled=roster.settled, voters=voters)
        else:
            planner.run_free(epoch + 1, roster.weights if roster.settled else {}, turn.changes)
        return self._broadcast(epoch + 1)

    def _open_leads(self) -> list[Lead]:
        return self.continuity.rivals.open_leads() + self.gnss.open_leads()

    def _broadcast(self, epoch: int) -> Broadcast:
        plan, timescale = self.planner.plan, self.continuity.timescale
        assert timescale is not None
        phase_s = frequency = None
        if self.gnss.estimator:
            phase_s, frequency = self.method.error()
            phase_s, frequency = clamp(phase_s, 1.0), clamp(frequency, MAX_FREQUENCY)
        return Broadcast.of(
            {
                "version": 1,
                "epoch": epoch,
                "site": self.site.fingerprint,
                "era": self.era,
                "mode": self.planner.machine.mode,
                "timescale": timescale,
                "plan": plan,
                "detached": self.roster.detached,
                "align_epoch": self.planner.align_epoch,
                "correction": plan.total_at(epoch),
                "tracking_error_s": phase_s,
                "frequency_error": frequency,
                "bound_s": self.bound.bound_s,
            }
        )

    def hear(self, estimate: Estimate, now_epoch: int) -> None:
        track = self.roster.tracks.get(estimate.clock)
        if not track:
            self.counts["foreign_messages"] += 1
        elif self._senders.is_timely(estimate.clock, estimate.epoch, estimate.site, now_epoch):
            self.counts["duplicate_messages"] += not track.hear(estimate)
            if estimate.miswired_epoch is not None:
                self.gnss.hear_of_miswiring(estimate.miswired_epoch, now_epoch)

    def accept_gnss(self) -> None:
        self.journal.note("an operator accepted the receivers; acquiring their time afresh", warning=True)
        self.gnss.accept()

    def save(self) -> SavedSupervisor | None:
        """None until there is something worth keeping."""
        gnss, planner, roster = self.gnss, self.planner, self.roster
        if not (planner.is_in_charge and self.site.receivers) or roster.timescale is None:
            return None
        return SavedSupervisor(
            version=2,
            interval_s=self.site.interval_s,
            epoch=roster.applied.epoch + 1,
            timescale=roster.timescale,
            weights=roster.weights,
            marks={name: track.mark for name, track in roster.tracks.items() if track.mark},
            applied_s=roster.applied.phase_s + roster.applied.total * self.site.interval_s,
            applied=roster.applied.total,
            plan=planner.plan,
            receivers={name: receiver.offset_s for name, receiver in self.site.receivers.items()},
            excluded=gnss.excluded(),
            standoff_epoch=gnss.standoff.since_epoch,
            start_epoch=gnss.start_epoch,
            young_epoch=planner.young_epoch,
            state=gnss.filter.state.tolist() if gnss.filter else [],
            covariance=gnss.filter.covariance.tolist() if gnss.filter else [],
            agreed_epochs=gnss.agreed_epochs,
            has_tracked=planner.has_tracked,
            bound_s=self.bound.bound_s,
            threads={name: track.thread for name, track in roster.tracks.items() if track.mark},
            carried=self.continuity.save(),
            disputes={source.name: source.dispute for source in gnss.sources if source.dispute},
            overruled=list(gnss.standoff.overruled),
            coasting=gnss.standoff.drag.save(gnss.filter) if gnss.filter else [],
            believed_epoch=max(gnss.start_epoch, *(source.believed_epoch for source in gnss.sources)),
        )

    def restore(self, saved: SavedSupervisor) -> bool:
        """Call before the first step. False if the state is too old, or of other receivers."""
        age_s = (self._born_epoch - saved.epoch) * self.site.interval_s
        if not (0 <= age_s < tuning.MAX_SAVED_AGE_S and saved.suits(self.site, len(self.gnss.model.a))):
            return False
        self.roster.resume(saved)
        self.continuity.resume(saved)
        self.gnss.resume(saved, self.roster.weights)
        self.planner.resume(saved)
        self.bound.resume(self._born_epoch, saved, self._open_leads())
        return True
