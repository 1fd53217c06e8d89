"""The ensemble against the receivers: gathers the readings, and feeds the filter those that are believed."""

import math

from clockchoir.estimation.ensemble_model import AGING, FREQUENCY, PHASE, EnsembleModel
from clockchoir.estimation.innovations import Guards
from clockchoir.model import DAY_S
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.messages import STALE_EPOCHS
from clockchoir.protocol.modes import ReceiverState
from supervisor.ensemble.roster import Roster
from supervisor.ensemble.tracks import Applied
from supervisor.saved import SavedSupervisor
from supervisor.tracking.estimator import Estimator, Step
from supervisor.tracking.sources import LOST_EPOCHS, Source

_PROVEN_EPOCHS = 120
_CABLE_S = 250e-9
_DOUBT_EPOCHS, _DRIFT_MEMORY_S = 64, 2 * DAY_S


class Gnss:
    def __init__(self, model: EnsembleModel, guards: Guards, journal: Journal) -> None:
        site = model.site
        self._site, self._guards, self._journal = site, guards, journal
        self.sources = [
            Source(name, site.interval_s, float(model.r[n, n]), guards, journal)
            for n, name in enumerate(site.receivers)
        ]
        self._clocks_beside = [[link.at for link in site.links if link.to == name] for name in site.receivers]
        self._known_offsets_s = [receiver.offset_s for receiver in site.receivers.values()]
        self._used_epochs: dict[tuple[int, str], int] = {}
        self.estimator: Estimator | None = None
        self._uncalibrated: set[str] = set()
        self._extra_walk = 0.0
        self.start_epoch = 0
        self._agreed_epochs = 0
        self.standoff_epoch: int | None = None
        self.distrusted_since: int | None = None
        """Set for one epoch when readings since then were undone."""

    @property
    def proven(self) -> bool:
        """The receivers have agreed with this timescale for a while, so a departure is theirs."""
        return self._agreed_epochs >= _PROVEN_EPOCHS

    def doubt_clocks(self) -> None:
        self._agreed_epochs = 0

    @property
    def is_good(self) -> bool:
        return ReceiverState.GOOD in [source.state for source in self.sources]

    @property
    def error(self) -> tuple[float, float, float]:
        """The ensemble's phase, frequency and ageing per second against GNSS."""
        assert self.estimator
        state = self.estimator.state.tolist()
        return state[PHASE], state[FREQUENCY], state[AGING]

    def sigma_s(self) -> float:
        """Of the phase against true time."""
        assert self.estimator
        elapsed_s = (self.estimator.epoch - self.start_epoch) * self._site.interval_s
        own = float(self.estimator.covariance[PHASE, PHASE])
        return math.sqrt(abs(own) + self.estimator.model.reference_variance(elapsed_s))

    def trust_beside(self, clock: str) -> int:
        """Counts for each receiver that this clock reads, or against if the receiver is in doubt."""
        recent = self._journal.epoch - LOST_EPOCHS
        read = [index for (index, at), epoch in self._used_epochs.items() if at == clock and epoch >= recent]
        return sum(self.sources[index].trust for index in read)

    def start_settled(self, estimator: Estimator) -> None:
        self.estimator, self.start_epoch, self._agreed_epochs = estimator, estimator.epoch, _PROVEN_EPOCHS
        for source in self.sources:
            source.state, source.accepted, source.read_epoch = ReceiverState.GOOD, 1, estimator.epoch

    def resume(self, estimator: Estimator, saved: SavedSupervisor) -> None:
        self.estimator, self.start_epoch, self._agreed_epochs = estimator, saved.start_epoch, _PROVEN_EPOCHS
        self.standoff_epoch = saved.standoff_epoch
        for source in self.sources:
            if source.name in saved.excluded:
                source.exclude("it was so before the restart", saved.excluded[source.name])
                source.read_epoch = self._journal.epoch

    def start_over(self) -> None:
        self._uncalibrated.clear()
        self._journal.clear("calibration")
        self._journal.clear("standoff")
        self.estimator, self._agreed_epochs, self.standoff_epoch = None, 0, None
        for source in self.sources:
            source.start_over()

    def gather(self, roster: Roster, applied: Applied) -> dict[int, float]:
        """The ensemble mean minus each receiver that has a new reading, brought to the present epoch."""
        epoch, readings_s = applied.epoch, {}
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
                if clock in roster.offsets_s and track.mark and track.mark[0] == estimate.era:
                    # Unsteered, the clock would have fallen behind by the steer that keeps it on frequency.
                    lag = (
                        estimate.hold_steer + applied.total - (self.error[1] if age and self.estimator else 0)
                    )
                    free_s = reading.free_offset_s + age * self._site.interval_s * lag
                    total_s += track.own_s + applied.phase_s - free_s - roster.offsets_s[clock]
                    count += 1
            if count:
                readings_s[index] = total_s / count + self._known_offsets_s[index]
                source.offset_s = -readings_s[index]
        return readings_s

    def update(self, step: Step, readings_s: dict[int, float], model: EnsembleModel) -> None:
        """Afterwards `step` holds the readings that were believed, and the filter is at the next epoch."""
        if not self.estimator:
            if not readings_s:
                return
            self.estimator = Estimator(model, step.epoch, model.initial_covariance())
            # The median, or of two the first.
            self.estimator.state[PHASE] = min(
                readings_s.values(), key=lambda one: sum(abs(one - other) for other in readings_s.values())
            )
            self.start_epoch = step.epoch
            step.phase_s = step.frequency = 0.0
        estimator = self.estimator
        estimator.model = model
        self._allow_for_drift(step)
        estimator.begin(step)
        order = list(readings_s)
        if not self.proven:
            # While the filter would believe anything, the majority goes first.
            order.sort(key=lambda index: abs(readings_s[index] - estimator.state[PHASE]))
        good = [source.state is ReceiverState.GOOD for source in self.sources]
        for index in order:
            innovation = estimator.innovation(index, readings_s[index])
            if not self.proven and self._is_uncalibrated(index, *innovation[:2]):
                estimator.doubt_offset(index, innovation[0] ** 2)
                innovation = estimator.innovation(index, readings_s[index])
            if self.sources[index].believes(step.epoch, *innovation[:2], others_good=sum(good) > good[index]):
                estimator.absorb(index, readings_s[index], innovation)
        estimator.predict()
        self._agreed_epochs += bool(step.readings_s)

        self.distrusted_since = None
        for index, source in enumerate(self.sources):
            if index not in readings_s:
                source.missed(step.epoch)
            if source.distrust_since is not None:
                if self._guards.distrust_last_samples:
                    estimator.forget(index, source.distrust_since)
                    self.distrusted_since = source.distrust_since
                source.distrust_since = None
        if self.standoff_epoch is not None or self._journal.alarms:
            self._follow_standoff(step.epoch)

    def _allow_for_drift(self, step: Step) -> None:
        """Clocks that have drifted more than their figures allow are expected to go on so for a while."""
        variance = 0.0
        for source in self.sources:
            if source.unexpected_rate:
                variance += (3 * source.unexpected_rate) ** 2
                self._extra_walk += variance / source.watch.suspect_epochs
                source.unexpected_rate = 0.0
        if self._extra_walk and not step.epoch % _DOUBT_EPOCHS:
            variance += self._extra_walk * _DOUBT_EPOCHS
            self._extra_walk *= math.exp(-_DOUBT_EPOCHS * self._site.interval_s / _DRIFT_MEMORY_S)
        if variance:
            phase, frequency, aging = step.doubt or (0.0, 0.0, 0.0)
            step.doubt = (phase, frequency + variance, aging)

    def _is_uncalibrated(self, index: int, innovation_s: float, variance: float) -> bool:
        """A first reading that is as far out as an antenna cable explains, with no majority against it."""
        source = self.sources[index]
        agreeing = sum(other.accepted > 0 for other in self.sources) - len(self._uncalibrated)
        is_first = not source.accepted and source.state is ReceiverState.SILENT
        if not (is_first and agreeing == 1 and 3 * math.sqrt(variance) < abs(innovation_s) < _CABLE_S):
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
        heard = [source for source in self.sources if epoch - source.read_epoch <= LOST_EPOCHS]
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
