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
from supervisor.ensemble.roster import Roster, Standing, Turn
from supervisor.leads import Lead
from supervisor.learning.learner import Learner, Lesson
from supervisor.learning.pace import Pacer
from supervisor.saved import SavedSupervisor
from supervisor.saving import saved_state
from supervisor.tracking.accounts import open_leads
from supervisor.tracking.bound import Bound
from supervisor.tracking.estimator import Move
from supervisor.tracking.gnss import Gnss, Update
from supervisor.tracking.methods import METHODS, Method
from supervisor.tracking.moves import Moves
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
        self.learner = Learner(graph, self.roster, epoch, journal)
        self.gnss = Gnss(graph, self.learner.figures, journal)
        self._moves = Moves(site)
        is_paced = site.steers_to_gnss and site.tracking.method == "allan"
        self.pacer = Pacer(graph, design.tracking_gain) if is_paced else None
        self.method = METHODS.get(site.tracking.method, Method)(site, self.gnss, self.roster)
        self.planner = Planner(graph, design, self.gnss, self.method, journal)
        self.bound = Bound(graph, self.gnss, self.roster, epoch)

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
            self._remodel()
            self.method.reweigh(gnss.model)

        passage = continuity.advance(epoch, turn) if gnss.filter else Passage(Move(epoch))
        change = roster.applied.change_to(planner.plan.total_at(epoch)) if planner.is_in_charge else 0.0
        passage.move = self._moves.known(passage.move, change, self.learner.warming(epoch))
        update = gnss.update(
            passage, gnss.gather(roster), continuity.count_witnesses, self.learner.live_share
        )
        if update.is_fresh or not gnss.filter:
            continuity.start_over(epoch)
        continuity.weigh(update.evidence, is_any_believed=bool(update.readings_s))
        self._learn(turn, passage, update)
        self.bound.update(epoch, self._open_leads())

        if not planner.is_in_charge:
            return None
        if self.site.steers_to_gnss:
            voters = [estimate for name in roster.weights if (estimate := roster.tracks[name].newest)]
            planner.step(update, heard=roster.is_heard, settled=roster.settled, voters=voters)
        else:
            planner.run_free(epoch + 1, roster.weights if roster.settled else {}, turn.changes)
        return self._broadcast(epoch + 1)

    def wait(self, epoch: int) -> None:
        """For an epoch before it has reached the broker. A bound from the saved state must go on growing."""
        if self.gnss.filter:
            self.step(epoch)

    def _learn(self, turn: Turn, passage: Passage, update: Update) -> None:
        roster = self.roster
        is_unbroken = roster.is_heard and roster.settled and not (turn.is_regrouped or update.is_fresh)
        is_tainted = update.is_tainted or bool(passage.dissenters)
        lesson = Lesson(passage.move, self.gnss.above_suspicion(update), is_unbroken, is_tainted)
        if self.learner.learn(lesson, self.gnss.shared):
            if self.pacer and self.learner.figures:
                self.pacer.step(self.learner.figures)
            self._remodel()

    def _remodel(self) -> None:
        """The voters, or the figures in use, have changed."""
        figures = self.learner.figures
        self.gnss.remodel(self.roster.weights, figures)
        if figures and self.learner.is_adopted:
            self.roster.allow_for(figures)
            if self.pacer:
                self.pacer.reweigh(figures)
                self.roster.reweigh(self.pacer.weights)
                self.planner.quicken(self.pacer.pace(figures))

    def _open_leads(self) -> list[Lead]:
        return self.continuity.open_leads() + open_leads(self.gnss)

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
                "responses": self.learner.responses_due(epoch, self.gnss.shared),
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
        if not self.planner.is_in_charge:
            return None
        parts = (self.roster, self.continuity, self.gnss, self.learner, self.planner)
        return saved_state(self.site, *parts, self.bound, self.pacer.times if self.pacer else 1.0)

    def restore(self, saved: SavedSupervisor) -> bool:
        """Call before the first step. False if the state is too old, or of other receivers."""
        age_s = (self._born_epoch - saved.epoch) * self.site.interval_s
        if not (0 <= age_s < tuning.MAX_SAVED_AGE_S and saved.suits(self.site)):
            return False
        self.roster.resume(saved)
        self.continuity.resume(saved)
        if saved.learning:
            self.learner.resume(saved.learning)
        if self.pacer:
            self.pacer.times = saved.pace_times
        self._remodel()
        self.gnss.resume(saved)
        self.planner.resume(saved)
        self.bound.resume(self._born_epoch, saved, self._open_leads())
        return True
