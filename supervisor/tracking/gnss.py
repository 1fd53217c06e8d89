"""The ensemble against the receivers: feeds the filter the readings that are believed."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from clockchoir import tuning
from clockchoir.estimation.ensemble_model import AGING, FREQUENCY, PHASE, EnsembleModel
from clockchoir.estimation.noise_model import Figures
from clockchoir.estimation.thermal import TERMS, doubts
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.messages import STALE_EPOCHS
from clockchoir.protocol.modes import RECEIVER_EXCLUDED, RECEIVER_GOOD, ReceiverState
from clockchoir.site.graph import Graph
from supervisor.ensemble.continuity import Passage
from supervisor.ensemble.roster import Roster
from supervisor.leads import Evidence
from supervisor.saved import Dispute, SavedSupervisor
from supervisor.tracking import disputes
from supervisor.tracking.calibration import Calibration
from supervisor.tracking.drift import DriftAllowance, Stretch
from supervisor.tracking.estimator import Estimator, Innovation, Move, Shared
from supervisor.tracking.readings import Readings
from supervisor.tracking.sources import Ruling, Source
from supervisor.tracking.standoff import Standoff


class Error(NamedTuple):
    """The ensemble against GNSS."""

    phase_s: float
    frequency: float
    aging_per_s: float


@dataclass(slots=True)
class Update:
    """What the filter took in during one epoch."""

    move: Move
    readings_s: Mapping[int, float]
    undo_epoch: int | None = None
    """Readings since then were undone."""
    evidence: Sequence[Evidence] = ()
    """Of every reading, believed or not, while a rival waits for it."""
    is_tainted: bool = False
    """A receiver has just been found at fault."""
    is_fresh: bool = False
    """The filter has just started, from the receivers alone."""


class Gnss:
    """Owns the filter, the receivers, and the stand-off between the two."""

    def __init__(self, graph: Graph, figures: Figures | None, journal: Journal) -> None:
        """`figures` are None if the site does not learn."""
        self._site = site = graph.site
        self._journal, self.model = journal, EnsembleModel(site, graph.weights, figures, warms=site.learns)
        self._shared = Shared(np.zeros(TERMS), np.diag(np.resize(self.model.response_doubts**2, TERMS)))
        self.sources = [
            Source(name, site.interval_s, float(self.model.r[n, n]), journal)
            for n, name in enumerate(site.receivers)
        ]
        per_c = sum(
            graph.weights[name] * doubts(clock)[0] for name, clock in site.clocks.items() if clock.model
        )
        self._room_rate = tuning.ROOM_SWING_C * per_c
        self._stretch = Stretch(self.model, journal)
        self.readings = Readings(site)
        self.standoff = Standoff(site, len(self.model.clock_states), journal)
        self.filter: Estimator | None = None
        self._is_lost = False
        self._calibration = Calibration(site, self.sources, journal)
        self._drift = DriftAllowance(site.interval_s)
        self.start_epoch = self.agreed_epochs = 0
        self._proving_epochs = site.epochs_in(tuning.PROVEN_S, tuning.PROVEN_EPOCHS)
        self._miswired_epoch: int | None = None

    @property
    def estimator(self) -> Estimator | None:
        """The filter, if it says anything of the clocks. While the time is lost it waits for a witness."""
        return None if self._is_lost else self.filter

    @property
    def proven(self) -> bool:
        """The receivers have agreed with this timescale for a while, so a departure is theirs."""
        return self.agreed_epochs >= self._proving_epochs

    @property
    def believed_epoch(self) -> int:
        """When a receiver last was."""
        return max([self.start_epoch, *(source.believed_epoch for source in self.sources)])

    @property
    def is_good(self) -> bool:
        return RECEIVER_GOOD in [source.state for source in self.sources]

    @property
    def error(self) -> Error:
        assert self.estimator
        state = self.estimator.state.tolist()
        return Error(state[PHASE], state[FREQUENCY], state[AGING])

    @property
    def phase_s(self) -> float:
        """The first part of `error`."""
        assert self.filter
        return float(self.filter.state.item(PHASE))

    def sigma_s(self) -> float:
        """Of the phase against true time."""
        assert self.filter
        elapsed_s = (self.filter.epoch - self.start_epoch) * self._site.interval_s
        own = self.filter.covariance.item(PHASE, PHASE)
        return math.sqrt(abs(own) + self.filter.model.reference_variance(elapsed_s))

    def trust_beside(self, clock: str) -> int:
        """Counts for each receiver that this clock reads, or against if the receiver is in doubt."""
        return sum(self.sources[n].trust for n in self.readings.lately_read_by(clock, self._journal.epoch))

    def above_suspicion(self, update: Update) -> Mapping[int, float]:
        """The readings that may be learnt from."""
        is_in_doubt = self.standoff.overruled or self.standoff.drag.is_held or update.evidence
        return {} if is_in_doubt else update.readings_s

    def excluded(self) -> dict[str, float]:
        return {s.name: s.worst_s for s in self.sources if s.state is RECEIVER_EXCLUDED}

    def shared(self) -> Shared:
        """What is known of the response outlasts the filter."""
        if not (self.filter and self._site.learns):
            return self._shared
        place, state = self.model.response, self.filter.state
        return Shared(state[place].copy(), self.filter.covariance[place, place].copy(), float(state[AGING]))

    def remodel(self, weights: Mapping[str, float], figures: Figures | None) -> None:
        self.model = EnsembleModel(self._site, weights, figures, warms=self._site.learns)
        self._stretch = Stretch(self.model, self._journal)
        for index, source in enumerate(self.sources):
            source.noise_variance = float(self.model.r[index, index])

    def hear_of_miswiring(self, found_epoch: int, now_epoch: int) -> None:
        """The clocks then go back to earlier steers, and all that was learnt since is wrong."""
        if found_epoch != self._miswired_epoch and 0 <= now_epoch - found_epoch <= STALE_EPOCHS:
            self._miswired_epoch = found_epoch
            if not self.proven:
                # The wrong sign is what kept it from being proven, and so made those disputes.
                self.standoff.forget()
            self.start_over()

    def resume(self, saved: SavedSupervisor) -> None:
        """Call after `remodel`."""
        if [len(saved.response), *map(len, saved.response)] == [TERMS + 1] + [TERMS] * (TERMS + 1):
            self._shared = Shared(np.array(saved.response[0]), np.array(saved.response[1:]))
        if saved.state:
            # A filter that did not learn has only the first of the states, and one that did has more.
            self.filter, size = self._new_filter(saved.epoch), len(self.model.a)
            size = size if len(saved.state) == size else self.model.response.start
            self.filter.state[:size] = saved.state[:size]
            self.filter.covariance[:size, :size] = np.array(saved.covariance)[:size, :size]
        self.start_epoch, self._is_lost = saved.start_epoch, bool(saved.carried and not saved.carried.is_kept)
        self.agreed_epochs = saved.agreed_epochs
        self.standoff.since_epoch, self.standoff.overruled = saved.standoff_epoch, list(saved.overruled)
        self.standoff.last_words = list(saved.last_words)
        self.standoff.drag.resume(saved.coasting, saved.epoch, saved.start_epoch)
        self.standoff.report()
        for source in self.sources:
            source.dispute = saved.disputes.get(source.name)
            source.believed_epoch = saved.believed_epoch or saved.epoch
            if source.name in saved.excluded:
                source.exclude("it was so before the restart", saved.excluded[source.name])
                source.read_epoch = self._journal.epoch

    def accept(self) -> None:
        """An operator vouches for the receivers."""
        self.standoff.forget()
        self.start_over()

    def start_over(self, keeping: Sequence[Source] = ()) -> None:
        self._calibration.forget()
        self.standoff.begin_afresh()
        self._shared, self.filter, self.agreed_epochs = self.shared(), None, 0
        for source in self.sources:
            if source not in keeping:
                source.start_over()

    def gather(self, roster: Roster) -> dict[int, float]:
        estimator = self.estimator
        readings_s = self.readings.gather(roster, estimator.state.item(FREQUENCY) if estimator else 0.0)
        for index, reading_s in readings_s.items():
            self.sources[index].offset_s = -reading_s
        return readings_s

    def update(
        self,
        passage: Passage,
        readings_s: dict[int, float],
        count_witnesses: Callable[[int], int],
        live_share: float,
    ) -> Update:
        """Leaves the filter at the next epoch. `live_share` is that of the mean which sensors vouch for."""
        move, epoch = passage.move, passage.move.epoch
        if passage.is_lost and not self._is_lost and self.proven:
            text = (
                "no clock has carried the time without a break; bound_s is unknown until a receiver is read"
            )
            self._journal.note(text, warning=True)
        self._is_lost, self.standoff.rivals = passage.is_lost, passage.rivals
        if self.filter and self._journal.alarms:
            # Only with a reading to start from, or the clocks' time would be given up for nothing.
            excluded = self.standoff.review(epoch, self.sources)
            if excluded and readings_s:
                is_vouched = self.agreed_epochs >= tuning.BOUND_AFTER_EPOCHS
                if self.standoff.give_way(epoch, excluded, proven=self.proven, is_vouched=is_vouched):
                    self.start_over()
        is_fresh = bool(readings_s) and not self.estimator
        if is_fresh:
            self._start(epoch, readings_s)
            move = Move(epoch)
        if not (estimator := self.filter):
            return Update(move, {})
        undo_epoch = self._hear_clocks(estimator, passage)
        told = move
        move, estimator.model = self._drift.widen(move), self.model
        estimator.begin(move)
        unseen_rate = (1 - live_share) * self._room_rate
        rulings, evidence = self._judge(
            estimator, readings_s, passage.is_contested, max(tuning.SLOWEST_SPOOF, unseen_rate)
        )
        estimator.predict()
        believed_s = {index: readings_s[index] for index, ruling in rulings.items() if ruling.believed}
        if believed_s:
            self.agreed_epochs += 1
            self.standoff.last_words = []

        is_tainted, was_dragged = False, self.standoff.drag.is_held
        for index, source in enumerate(self.sources):
            ruling = rulings[index] if index in rulings else source.missed(epoch)
            if ruling.drift:
                self._drift.add(ruling)
            if ruling.undo_epoch is not None:
                is_tainted |= source.state is ReceiverState.EXCLUDED
                undone = self._undo(estimator, index, undo_epoch := ruling.undo_epoch)
                if source.state is ReceiverState.SILENT:
                    self.standoff.hear_last_word(source, undone)
            # Giving way to one receiver lets all the others back in.
            if ruling.is_plausible and source.state is RECEIVER_EXCLUDED:
                self._give_way(epoch, source)
            if dispute := source.dispute:
                witnesses = count_witnesses(dispute.believed_epoch)
                source.dispute = disputes.tried(dispute, witnesses, self._majority_against(dispute))
        since_epoch = max(self.start_epoch, self._drift.opened_epoch)
        dragged_rate = self.standoff.drag.follow(estimator, told, self.sigma_s, since_epoch)
        if 0 < dragged_rate < unseen_rate:
            self._drift.keep_up(dragged_rate, float(estimator.covariance[FREQUENCY, FREQUENCY]))
            # A young filter is still finding its frequency.
            if epoch - self.start_epoch > tuning.ADOPT_SAMPLES * self._site.sample_epochs:
                self._drift.tell(self._journal)
        elif 0 < passage.parting_rate < unseen_rate:
            # A room that parts the clocks may be moving all of them.
            self._drift.keep_up(passage.parting_rate, float(estimator.covariance[FREQUENCY, FREQUENCY]))
        if self._journal.alarms or self.standoff.drag.is_held:
            self.standoff.report()
        if is_tainted and not self.proven and self._calibration.is_any_excluded:
            # Its first miss was no cable's, and the filter has shared that out among all the receivers.
            self.start_over(keeping=[source for source in self.sources if source.state is RECEIVER_EXCLUDED])
        elif believed_s and not self._journal.alarms:
            self.standoff.end()
        is_tainted |= self.standoff.drag.is_held and not was_dragged
        return Update(move, believed_s, undo_epoch, evidence, is_tainted, is_fresh)

    def _undo(self, estimator: Estimator, receiver: int, since_epoch: int) -> dict[int, Innovation]:
        if self.proven:
            # Without the readings that proved it, the filter could judge nothing.
            since_epoch = max(since_epoch, self.start_epoch + self._proving_epochs)
        expected_s = estimator.model.c @ estimator.state
        undone = estimator.forget(receiver, since_epoch)
        self.standoff.drag.undo(since_epoch)
        for source, by_s in zip(self.sources, expected_s - estimator.model.c @ estimator.state, strict=True):
            if source.dispute:
                source.shift(float(by_s))
        return undone

    def _majority_against(self, dispute: Dispute) -> bool:
        """Clocks that can tell, and that no receiver is dragging, count as one more receiver."""
        miss_s, against, allies = dispute.lead.phase_s, 0, 0
        for source in self.sources:
            if source.dispute:
                allies += abs(source.dispute.lead.phase_s - miss_s) <= (1 - tuning.SAME_WAY) * abs(miss_s)
            else:
                against += source.contradicts(dispute)
        clocks = disputes.clocks_can_tell(dispute) and not self.standoff.drag.leads
        return against > 0 and against + clocks > allies

    def _start(self, epoch: int, readings_s: dict[int, float]) -> None:
        """From the receivers alone. Those that were excluded stay so, unless there are no others."""
        excluded = [source for source in self.sources if source.state is RECEIVER_EXCLUDED]
        firsts_s = [value_s for n, value_s in readings_s.items() if self.sources[n] not in excluded]
        if not firsts_s:
            believed, firsts_s = [self.sources[index] for index in readings_s], list(readings_s.values())
            names = ", ".join(source.name for source in believed)
            self._journal.note(f"believing {names} though in dispute, as no clock knows better", warning=True)
            self.standoff.overrule(epoch, believed)
            excluded = []
        self.start_over(keeping=excluded)
        self.filter, self._is_lost = self._new_filter(epoch), False
        # The median, or of two the first.
        self.filter.state[PHASE] = min(firsts_s, key=lambda one: sum(abs(one - other) for other in firsts_s))
        self.start_epoch = epoch

    def _new_filter(self, epoch: int) -> Estimator:
        estimator, place = Estimator(self.model, epoch, self.model.initial_covariance()), self.model.response
        if self._site.learns:
            estimator.state[place], estimator.covariance[place, place], _ = self._shared
        return estimator

    def _hear_clocks(self, estimator: Estimator, passage: Passage) -> int | None:
        """A receiver is not to blame for what a clock did. Returns since when readings are undone."""
        for clock in passage.dissenters:
            for index in self.readings.lately_read_by(clock, passage.move.epoch):
                dispute = self.sources[index].dispute
                if dispute and passage.move.epoch - dispute.first.epoch < tuning.DETACH_EPOCHS:
                    self.sources[index].acquit()
        if passage.overturned_epoch is None:
            return None
        for index, source in enumerate(self.sources):
            self._undo(estimator, index, passage.overturned_epoch)
            source.watch.clear()
            if (
                source.dispute
                and source.dispute.first.epoch >= passage.overturned_epoch - tuning.DETACH_EPOCHS
            ):
                source.start_over()
        return passage.overturned_epoch

    def _give_way(self, epoch: int, source: Source) -> None:
        text = f"believing receiver {source.name}, as the clocks may by now have strayed as far as it says"
        self._journal.note(text, warning=True)
        self.standoff.overrule(epoch, [source])
        for other in self.sources:
            if other.state is RECEIVER_EXCLUDED:
                other.start_over()

    def _judge(
        self, estimator: Estimator, readings_s: dict[int, float], is_contested: bool, room_rate: float
    ) -> tuple[dict[int, Ruling], list[Evidence]]:
        """Each reading meets the filter as the last one left it."""
        order, rulings, evidence, proven = list(readings_s), {}, [], self.proven
        if not proven:
            # While the filter would believe anything, the majority goes first.
            order.sort(key=lambda index: abs(readings_s[index] - estimator.state[PHASE]))
        good = [source.state is RECEIVER_GOOD for source in self.sources]
        good_count = sum(good)
        for index in order:
            source, innovation = self.sources[index], estimator.innovation(index, readings_s[index])
            is_mended = self._calibration.takes_for_mended(index, estimator)
            if is_mended:
                source.start_over()
                self.standoff.shift(estimator.epoch, innovation.miss_s / len(self.sources))
            if is_mended or (not proven and self._calibration.takes_for_cable(index, innovation)):
                estimator.doubt_offset(index, innovation.miss_s**2)
                innovation = estimator.innovation(index, readings_s[index])
            rulings[index] = ruling = source.judge(
                estimator.epoch,
                innovation,
                others_good=good_count > good[index],
                proven=proven,
                room_rate=room_rate,
            )
            if ruling.believed:
                estimator.absorb(index, readings_s[index], innovation)
            if is_contested:
                reading = estimator.evidence(index, innovation, believed=ruling.believed)
                evidence.append(reading._replace(disputed=source.first_claim))
        return rulings, evidence

    def unexplained_s(self) -> float:
        assert self.filter
        behind_s = max(source.behind_s for source in self.sources)
        return self._stretch.unexplained_s(self.filter.state.tolist()) + behind_s
