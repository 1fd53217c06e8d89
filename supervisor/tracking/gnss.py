"""The ensemble against the receivers: gathers the readings, and feeds the filter those that are believed."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from clockchoir import tuning
from clockchoir.estimation.ensemble_model import AGING, FREQUENCY, PHASE, EnsembleModel
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.messages import STALE_EPOCHS
from clockchoir.protocol.modes import ReceiverState
from clockchoir.site.graph import Graph
from supervisor.ensemble.roster import Roster
from supervisor.saved import SavedSupervisor
from supervisor.tracking.estimator import Doubt, Estimator, Innovation, Move
from supervisor.tracking.sources import Ruling, Source


class Error(NamedTuple):
    """The ensemble against GNSS."""

    phase_s: float
    frequency: float
    aging_per_s: float


class Update(NamedTuple):
    """What the filter took in during one epoch."""

    move: Move
    readings_s: Mapping[int, float]
    undo_epoch: int | None = None
    """Readings since then were undone."""


class _DriftAllowance:
    """Owns the extra wander of clocks that drifted more than their figures allow, and may go on so."""

    def __init__(self, interval_s: float) -> None:
        self._kept = math.exp(-tuning.CHECKPOINT_EPOCHS * interval_s / tuning.DRIFT_MEMORY_S)
        self._due = self._walk = 0.0

    def add(self, ruling: Ruling) -> None:
        self._due += (3 * ruling.drift) ** 2
        self._walk += self._due / ruling.drift_epochs

    def widen(self, move: Move) -> Move:
        variance, self._due = self._due, 0.0
        if self._walk and not move.epoch % tuning.CHECKPOINT_EPOCHS:
            variance += self._walk * tuning.CHECKPOINT_EPOCHS
            self._walk *= self._kept
        if not variance:
            return move
        doubt = move.doubt or Doubt()
        return move._replace(doubt=doubt._replace(frequency=doubt.frequency + variance))


class Gnss:
    """Owns the filter, the receivers, and the stand-off between the two."""

    def __init__(self, graph: Graph, journal: Journal) -> None:
        self._site = site = graph.site
        self._journal, self.model = journal, EnsembleModel(site, graph.weights)
        self.sources = [
            Source(name, site.interval_s, float(self.model.r[n, n]), journal)
            for n, name in enumerate(site.receivers)
        ]
        self._clocks_beside = [[link.at for link in site.links if link.to == name] for name in site.receivers]
        self._known_offsets_s = [receiver.offset_s for receiver in site.receivers.values()]
        self._used_epochs: dict[tuple[int, str], int] = {}
        self.estimator: Estimator | None = None
        self._uncalibrated: set[str] = set()
        self._drift = _DriftAllowance(site.interval_s)
        self.start_epoch = self.agreed_epochs = 0
        self.standoff_epoch: int | None = None
        self._miswired_epoch: int | None = None

    @property
    def proven(self) -> bool:
        """The receivers have agreed with this timescale for a while, so a departure is theirs."""
        return self.agreed_epochs >= tuning.PROVEN_EPOCHS

    def doubt_clocks(self) -> None:
        self.agreed_epochs = 0

    @property
    def is_good(self) -> bool:
        return ReceiverState.GOOD in [source.state for source in self.sources]

    @property
    def error(self) -> Error:
        assert self.estimator
        state = self.estimator.state.tolist()
        return Error(state[PHASE], state[FREQUENCY], state[AGING])

    def sigma_s(self) -> float:
        """Of the phase against true time."""
        assert self.estimator
        elapsed_s = (self.estimator.epoch - self.start_epoch) * self._site.interval_s
        own = float(self.estimator.covariance[PHASE, PHASE])
        return math.sqrt(abs(own) + self.estimator.model.reference_variance(elapsed_s))

    def trust_beside(self, clock: str) -> int:
        """Counts for each receiver that this clock reads, or against if the receiver is in doubt."""
        recent = self._journal.epoch - tuning.LOST_EPOCHS
        read = [index for (index, at), epoch in self._used_epochs.items() if at == clock and epoch >= recent]
        return sum(self.sources[index].trust for index in read)

    def excluded(self) -> dict[str, float]:
        return {s.name: s.worst_s for s in self.sources if s.state is ReceiverState.EXCLUDED}

    def reweigh(self, weights: Mapping[str, float]) -> None:
        self.model = EnsembleModel(self._site, weights)

    def hear_of_miswiring(self, found_epoch: int, now_epoch: int) -> None:
        """The clocks then go back to earlier steers, and all that was learnt since is wrong."""
        if found_epoch != self._miswired_epoch and 0 <= now_epoch - found_epoch <= STALE_EPOCHS:
            self._miswired_epoch = found_epoch
            self.start_over()

    def resume(self, saved: SavedSupervisor, weights: Mapping[str, float]) -> None:
        self.reweigh(weights)
        self.estimator = Estimator(self.model, saved.epoch, np.array(saved.covariance))
        self.estimator.state = np.array(saved.state)
        self.start_epoch, self.agreed_epochs = saved.start_epoch, tuning.PROVEN_EPOCHS
        self.standoff_epoch = saved.standoff_epoch
        for source in self.sources:
            if source.name in saved.excluded:
                source.exclude("it was so before the restart", saved.excluded[source.name])
                source.read_epoch = self._journal.epoch

    def start_over(self) -> None:
        self._uncalibrated.clear()
        self._journal.clear("calibration")
        self._journal.clear("standoff")
        self.estimator, self.agreed_epochs, self.standoff_epoch = None, 0, None
        for source in self.sources:
            source.start_over()

    def gather(self, roster: Roster) -> dict[int, float]:
        """The ensemble mean minus each receiver that has a new reading, brought to the present epoch."""
        applied, readings_s = roster.applied, {}
        epoch = applied.epoch
        for index, source in enumerate(self.sources):
            total_s, count = 0.0, 0
            for clock in self._clocks_beside[index]:
                track = roster.tracks[clock]
                for estimate in (track.newest, track.estimate):
                    if estimate and 0 <= (age := epoch + 1 - estimate.epoch) <= STALE_EPOCHS:
                        break
                else:
                    continue
                reading = estimate.receivers.get(source.name)
                if not reading or self._used_epochs.get((index, clock), -(2**53)) >= estimate.epoch:
                    continue
                self._used_epochs[index, clock] = estimate.epoch
                if clock in roster.offsets_s and track.mark and track.mark.era == estimate.era:
                    # Unsteered, the clock would have fallen behind by the steer that keeps it on frequency.
                    lag = (
                        estimate.hold_steer
                        + applied.total_before
                        - (self.error.frequency if age and self.estimator else 0)
                    )
                    free_s = reading.free_offset_s + age * self._site.interval_s * lag
                    total_s += track.own_s + applied.phase_s - free_s - roster.offsets_s[clock]
                    count += 1
            if count:
                readings_s[index] = total_s / count + self._known_offsets_s[index]
                source.offset_s = -readings_s[index]
        return readings_s

    def update(self, move: Move, readings_s: dict[int, float]) -> Update:
        """Leaves the filter at the next epoch."""
        epoch = move.epoch
        if not self.estimator:
            if not readings_s:
                return Update(move, {})
            self.estimator = Estimator(self.model, epoch, self.model.initial_covariance())
            # The median, or of two the first.
            self.estimator.state[PHASE] = min(
                readings_s.values(), key=lambda one: sum(abs(one - other) for other in readings_s.values())
            )
            self.start_epoch, move = epoch, Move(epoch, doubt=move.doubt)
        estimator, move = self.estimator, self._drift.widen(move)
        estimator.model = self.model
        estimator.begin(move)
        rulings = self._judge(estimator, readings_s)
        estimator.predict()
        believed_s = {index: readings_s[index] for index, ruling in rulings.items() if ruling.believed}
        self.agreed_epochs += bool(believed_s)

        undo_epoch = None
        for index, source in enumerate(self.sources):
            ruling = rulings[index] if index in rulings else source.missed(epoch)
            if ruling.drift:
                self._drift.add(ruling)
            if ruling.undo_epoch is not None:
                estimator.forget(index, undo_epoch := ruling.undo_epoch)
        if self.standoff_epoch is not None or self._journal.alarms:
            self._follow_standoff(epoch)
        return Update(move, believed_s, undo_epoch)

    def _judge(self, estimator: Estimator, readings_s: dict[int, float]) -> dict[int, Ruling]:
        """Each reading meets the filter as the last one left it."""
        order, rulings = list(readings_s), {}
        if not self.proven:
            # While the filter would believe anything, the majority goes first.
            order.sort(key=lambda index: abs(readings_s[index] - estimator.state[PHASE]))
        good = [source.state is ReceiverState.GOOD for source in self.sources]
        for index in order:
            innovation = estimator.innovation(index, readings_s[index])
            if not self.proven and self._is_uncalibrated(index, innovation):
                estimator.doubt_offset(index, innovation.miss_s**2)
                innovation = estimator.innovation(index, readings_s[index])
            rulings[index] = self.sources[index].judge(
                estimator.epoch, innovation, others_good=sum(good) > good[index]
            )
            if rulings[index].believed:
                estimator.absorb(index, readings_s[index], innovation)
        return rulings

    def _is_uncalibrated(self, index: int, innovation: Innovation) -> bool:
        """A first reading that is as far out as an antenna cable explains, with no majority against it."""
        source, (innovation_s, variance, _) = self.sources[index], innovation
        agreeing = sum(other.accepted > 0 for other in self.sources) - len(self._uncalibrated)
        is_first = not source.accepted and source.state is ReceiverState.SILENT
        if not (is_first and agreeing == 1 and 3 * math.sqrt(variance) < abs(innovation_s) < tuning.CABLE_S):
            return False
        self._uncalibrated.add(source.name)
        self._journal.alarm(
            "calibration",
            f"receiver {source.name} started {-innovation_s * 1e9:+.0f} ns from the others; "
            "the clocks keep their mean, and bound_s allows for it; measure the cables and set offset_s",
        )
        return True

    def unexplained_s(self) -> float:
        """How far the filter has had to stretch a receiver's offset or wander beyond the site's figures.

        That receiver may be right after all, and the clocks wrong by as much.
        """
        assert self.estimator
        state, most_s = self.estimator.state.tolist(), 0.0
        for wander, (name, receiver) in zip(
            self.estimator.model.wanders, self._site.receivers.items(), strict=True
        ):
            wandered_s = abs(state[wander]) - 3 * receiver.wander_s
            most_s = max(most_s, wandered_s, abs(state[wander + 1]) - 2 * receiver.offset_uncertainty_s)
            if wandered_s > 2 * receiver.wander_s:
                self._journal.alarm(
                    f"wander {name}",
                    f"receiver {name} and the clocks are {abs(state[wander]) * 1e9:.0f} ns apart, which "
                    "contradicts the site's figures; check the room's temperature, "
                    "and run `clockchoir characterize`",
                )
            elif wandered_s <= 0 and self._journal.alarms:
                self._journal.clear(f"wander {name}")
        return most_s

    def _follow_standoff(self, epoch: int) -> None:
        heard = [source for source in self.sources if epoch - source.read_epoch <= tuning.LOST_EPOCHS]
        excluded = [source.name for source in heard if source.state is ReceiverState.EXCLUDED]
        if not heard or len(excluded) < len(heard):
            self.standoff_epoch = None
            self._journal.clear("standoff")
            if not self.proven and len(heard) == 2 == len(excluded) + 1:
                names = " and ".join(source.name for source in heard)
                text = f"receivers {names} disagree from the start, and two cannot tell which is right"
                self._journal.alarm("tie", f"{text}; {excluded[0]} is left out; check each offset_s")
            elif not excluded:
                self._journal.clear("tie")
            return
        if self.standoff_epoch is None:
            self.standoff_epoch = epoch
        limit_s = self._site.tracking.standoff_s
        if not self.proven or 0 < limit_s <= (epoch - self.standoff_epoch) * self._site.interval_s:
            self._journal.note(
                "believing the receivers, and acquiring their time afresh", warning=self.proven
            )
            self.start_over()
            return
        doubt = "one clock cannot tell which is wrong; " if len(self._site.clocks) == 1 else ""
        after = f", or wait {limit_s:g} s" if limit_s else ""
        self._journal.alarm(
            "standoff",
            f"every receiver ({', '.join(excluded)}) disagrees with the clocks; {doubt}"
            f"if the receivers are right, run `clockchoir accept-gnss`{after}",
        )
