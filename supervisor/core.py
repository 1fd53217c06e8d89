"""The supervisor's controller. It reads no clock, socket or file.

`step(k)` comes once the agents have published what they read at epoch k, and returns the broadcast for
k + 1. It filters the steered mean: its own corrections, and whatever else the agents report that their
steering did, go in as known inputs.
"""

import math
import statistics
from collections import Counter

import numpy as np

from clockchoir.design import Design
from clockchoir.estimation.ensemble_model import EnsembleModel
from clockchoir.estimation.innovations import ALL_GUARDS, Guards
from clockchoir.model import DAY_S, clamp
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.messages import STALE_EPOCHS, UNKNOWN_BOUND_S, Broadcast, Estimate
from clockchoir.protocol.modes import EnsembleMode, NodeMode, ReceiverState
from clockchoir.protocol.senders import Senders
from clockchoir.site.graph import Graph
from supervisor.ensemble.roster import Roster
from supervisor.ensemble.tracks import Applied
from supervisor.saved import SavedSupervisor
from supervisor.tracking.estimator import Estimator, Step
from supervisor.tracking.gnss import Gnss
from supervisor.tracking.methods import METHODS, Method
from supervisor.tracking.planner import Planner

BOUND_SIGMAS = 3.7
_BOUND_AFTER_EPOCHS = 30
_SYNC_DOUBT_S = 1e-9
_TIGHT_S = 20e-9
_TIMING_DOUBT_EPOCHS = 0.5
_MISSING_ALARM_EPOCHS = 300
_NOISE_ALARM_RATIO = 1.6
_MAX_SAVED_AGE_S = 30 * DAY_S


class SupervisorCore:
    def __init__(
        self, graph: Graph, design: Design, epoch: int, era: int, guards: Guards = ALL_GUARDS
    ) -> None:
        self.site = site = graph.site
        self.era = era
        self._graph = graph
        self.journal = Journal("supervisor")
        self.journal.epoch = self._born_epoch = self._heard_epoch = epoch
        self.counts: Counter[str] = Counter()
        self._senders = Senders(site, self.journal, self.counts)
        self._applied = Applied(epoch, site.interval_s)
        self.roster = Roster(graph, guards, self.journal)
        self._model = EnsembleModel(site, graph.weights)
        self.gnss = Gnss(self._model, guards, self.journal)
        self._method = METHODS.get(site.tracking.method, Method)(site, self.gnss, self.roster, self._applied)
        self._planner = Planner(site, design, self.gnss, self._method, self.journal)
        self.machine = self._planner.machine
        self._is_real = any(clock.model for clock in site.clocks.values())
        self._filtered_total = 0.0
        """The correction that the filter's frequency contains."""
        self._must_adopt = True
        self._miswired_epoch: int | None = None
        self._long_term_change = self._spread_s = 0.0
        self.bound_s = UNKNOWN_BOUND_S

    def start_settled(self, epoch: int) -> None:
        """Begins as the paper does: on time, with steady gains. The agents' first estimates come before."""
        self.roster.weights = dict(self._graph.weights)
        self.roster.timescale = next(t.newest.timescale for t in self.roster.tracks.values() if t.newest)
        self._planner.start_settled(epoch)
        self._must_adopt = False
        if self.site.receivers:
            self.gnss.start_settled(Estimator(self._model, epoch, self._model.steady.copy()))
            self._method.start_settled(self._model)
        self.journal.take_events()

    def save(self) -> SavedSupervisor | None:
        """None until there is something worth keeping."""
        gnss, planner, timescale = self.gnss, self._planner, self.roster.timescale
        if not (gnss.estimator and planner.plan and gnss.proven) or timescale is None or self._must_adopt:
            return None
        return SavedSupervisor(
            version=1,
            interval_s=self.site.interval_s,
            epoch=gnss.estimator.epoch,
            timescale=timescale,
            weights=self.roster.weights,
            marks={name: track.mark for name, track in self.roster.tracks.items() if track.mark},
            applied_s=self._applied.phase_s + self._filtered_total * self.site.interval_s,
            applied=self._filtered_total,
            plan=planner.plan,
            receivers={name: receiver.offset_s for name, receiver in self.site.receivers.items()},
            excluded={s.name: s.worst_s for s in gnss.sources if s.state is ReceiverState.EXCLUDED},
            standoff_epoch=gnss.standoff_epoch,
            start_epoch=gnss.start_epoch,
            young_epoch=planner.young_epoch,
            state=gnss.estimator.state.tolist(),
            covariance=gnss.estimator.covariance.tolist(),
        )

    def restore(self, saved: SavedSupervisor) -> bool:
        """Call before the first step. False if the state is too old, or of other receivers."""
        site, size = self.site, len(self._model.a)
        receivers = [(name, receiver.offset_s) for name, receiver in site.receivers.items()]
        weights = {
            name: weight for name, weight in saved.weights.items() if name in site.clocks and weight > 0
        }
        if not (
            weights
            and saved.interval_s == site.interval_s
            and 0 <= self._born_epoch - saved.epoch < _MAX_SAVED_AGE_S / site.interval_s
            and list(saved.receivers.items()) == receivers
            and [len(saved.state), *map(len, saved.covariance)] == [size] * (size + 1)
        ):
            return False
        self.roster.weights, self.roster.timescale = weights, saved.timescale
        for name in saved.marks.keys() & site.clocks.keys():
            self.roster.tracks[name].mark = saved.marks[name]
        self._applied.epoch, self._applied.phase_s = saved.epoch, saved.applied_s
        self._applied.total = self._filtered_total = saved.applied
        self._heard_epoch = saved.epoch
        self._model = EnsembleModel(site, weights)
        estimator = Estimator(self._model, saved.epoch, np.array(saved.covariance))
        estimator.state = np.array(saved.state)
        self.gnss.resume(estimator, saved)
        self._planner.resume(saved)
        return True

    def hear(self, estimate: Estimate, now_epoch: int) -> None:
        track = self.roster.tracks.get(estimate.clock)
        if not track:
            self.counts["foreign_messages"] += 1
        elif self._senders.is_timely(estimate.clock, estimate.epoch, estimate.site, now_epoch):
            self.counts["duplicate_messages"] += not track.hear(estimate)
            found = estimate.miswired_epoch
            if found is not None and found != self._miswired_epoch and 0 <= now_epoch - found <= STALE_EPOCHS:
                # The clocks are going back to earlier steers, and all that was learnt since is wrong.
                self._miswired_epoch = found
                self.gnss.start_over()

    def accept_gnss(self) -> None:
        self.journal.note("an operator accepted the receivers; acquiring their time afresh", warning=True)
        self.gnss.start_over()

    def step(self, epoch: int) -> Broadcast | None:
        """None until it has heard what correction the clocks apply, which it must not contradict."""
        self.journal.epoch = epoch
        roster, planner, gnss = self.roster, self._planner, self.gnss
        self._applied.advance(epoch, self._filtered_total)
        weights, timescale, was_settled = roster.weights, roster.timescale, roster.settled
        roster.advance(self._applied, gnss.trust_beside, loyal=gnss.proven or not self.site.receivers)
        heard, was_tight = bool(roster.offsets_s), self._spread_s < _TIGHT_S
        if heard:
            self._heard_epoch, self._spread_s = epoch, roster.spread_s()
            if self._must_adopt or roster.timescale != timescale:
                self._adopt(epoch)
        if not epoch % STALE_EPOCHS:
            self._review_clocks(epoch)

        total = (
            planner.plan.total_at(epoch) if planner.plan and not self._must_adopt else self._filtered_total
        )
        step = Step(epoch, 0.0, total - self._filtered_total)
        self._filtered_total = total
        for name, weight in weights.items():
            track = roster.tracks[name]
            if name in roster.weights:
                step.phase_s += weight * track.surprise_s
                step.frequency += weight * track.hold_change
        if roster.weights != weights or roster.timescale != timescale:
            self._take_new_members(step, weights, roster.timescale == timescale and was_tight, was_settled)
        elif self._is_real and abs(step.frequency) * self.site.interval_s > _SYNC_DOUBT_S:
            # Real clocks take a steer at an uncertain moment of the epoch.
            step.doubt = ((_TIMING_DOUBT_EPOCHS * self.site.interval_s * step.frequency) ** 2, 0.0, 0.0)
        gnss.update(step, gnss.gather(roster, self._applied), self._model)
        self.bound_s = self._bound_s(epoch)

        if self._must_adopt:
            return None
        if self.site.steers_to_gnss:
            planner.step(step, heard=heard, settled=roster.settled)
        else:
            self._run_free(epoch + 1)
        return self._broadcast(epoch + 1)

    def _adopt(self, epoch: int) -> None:
        estimates = [self.roster.tracks[name].estimate for name in self.roster.weights]
        self._planner.adopt(epoch, statistics.median_low(e.correction for e in estimates if e))
        self._must_adopt = False

    def _take_new_members(
        self, step: Step, before: dict[str, float], carries_on: bool, settled: bool
    ) -> None:
        """The steered mean is taken to be the same, but is now known a little less well."""
        weights = self.roster.weights
        self._model = EnsembleModel(self.site, weights)
        self._method.reweigh(self._model)
        if not carries_on:
            # The mean may really have stepped, so a disagreement is not the receivers' fault.
            self.gnss.doubt_clocks()
        if not (self.gnss.proven or self._planner.has_tracked or (settled and self.roster.settled)):
            self.gnss.start_over()
        phase = frequency = aging = 0.0
        for name in weights.keys() | before.keys():
            change = (weights.get(name, 0.0) - before.get(name, 0.0)) ** 2
            noise = self.site.clocks[name].noise
            phase += change * max(_SYNC_DOUBT_S, abs(self.roster.offsets_s.get(name, 0.0))) ** 2
            frequency += change * 2 * noise.white_fm * noise.filter_walk_fm
            aging += change * (noise.aging_per_day / DAY_S) ** 2
        step.doubt = (phase, frequency, aging)
        if before and weights.keys() != before.keys():
            left, came = sorted(before.keys() - weights.keys()), sorted(weights.keys() - before.keys())
            moves = [
                f"{', '.join(names[:8])} {verb}"
                for names, verb in ((left, "left"), (came, "joined"))
                if names
            ]
            self.journal.note(f"{' and '.join(moves)}: {len(weights)} of {len(self.site.clocks)} clocks vote")

    def _run_free(self, epoch: int) -> None:
        roster = self.roster
        if self.site.tracking.method == "allan" and roster.settled:
            # Hold still the mean that is steadiest in the long run, and not the one that the clocks keep.
            long_term = self._graph.long_term_weights
            total = sum(long_term[name] for name in roster.weights)
            for name, weight in roster.weights.items():
                self._long_term_change += (weight - long_term[name] / total) * roster.tracks[name].hold_change
        if not (epoch + 1) % self.site.period_epochs or self.machine.mode is not EnsembleMode.FREE_RUNNING:
            self._planner.run_free(epoch, self._long_term_change)
            self._long_term_change = 0.0

    def _bound_s(self, epoch: int) -> float:
        gnss = self.gnss
        if not gnss.estimator or epoch - gnss.start_epoch < _BOUND_AFTER_EPOCHS:
            return UNKNOWN_BOUND_S
        sigma_s = gnss.sigma_s()
        if unheard_s := (epoch - self._heard_epoch) * self.site.interval_s:
            # Without the broker the clocks cannot hear each other either, so each strays alone.
            unheard_s += STALE_EPOCHS * self.site.interval_s
            alone_s = max(
                self.site.clocks[name].noise.holdover_sigma_s(unheard_s) for name in self.roster.weights
            )
            sigma_s = math.hypot(sigma_s, alone_s)
        known_s = abs(gnss.error[0]) + self._spread_s + gnss.unexplained_s()
        return min(UNKNOWN_BOUND_S, known_s + BOUND_SIGMAS * sigma_s)

    def _review_clocks(self, epoch: int) -> None:
        is_late = epoch - self._born_epoch >= _MISSING_ALARM_EPOCHS
        for name, track in self.roster.tracks.items():
            estimate, key = track.estimate, f"clock {name}"
            if name in self.roster.offsets_s or (estimate and estimate.mode is NodeMode.OUT_OF_SERVICE):
                self.journal.clear(key)
                self._review_noise(name, estimate)
            elif not estimate or epoch - estimate.epoch > STALE_EPOCHS:
                if estimate or is_late:
                    self.journal.alarm(key, f"clock {name} is not heard; check its agent and the broker")
            elif is_late:
                state = "cut off from the others" if estimate.settled else estimate.mode.replace("_", " ")
                self.journal.alarm(key, f"clock {name} is {state}; see its agent's status")

    def _review_noise(self, name: str, estimate: Estimate | None) -> None:
        for to, edge in estimate.edges.items() if estimate else ():
            if to not in self.site.clocks:
                continue
            key = f"noise {name}-{to}"
            if edge.noise_ratio > _NOISE_ALARM_RATIO:
                self.journal.alarm(
                    key,
                    f"link {name}-{to} is {edge.noise_ratio:.1f} times as noisy as the site file says, "
                    "so bound_s may be too narrow; check its cables, or run `clockchoir characterize`",
                )
            elif edge.noise_ratio < 1.2:
                self.journal.clear(key)

    def _broadcast(self, epoch: int) -> Broadcast:
        plan, timescale = self._planner.plan, self.roster.timescale
        assert plan is not None and timescale is not None
        phase_s = frequency = None
        if self.gnss.estimator:
            phase_s, frequency = self._method.error()
            phase_s, frequency = clamp(phase_s, 1.0), clamp(frequency, 1e-3)
        return Broadcast(
            version=1,
            epoch=epoch,
            site=self.site.fingerprint,
            era=self.era,
            mode=self.machine.mode,
            timescale=timescale,
            plan=plan,
            detached=self.roster.detached,
            align_epoch=self._planner.align_epoch,
            correction=plan.total_at(epoch),
            tracking_error_s=phase_s,
            frequency_error=frequency,
            bound_s=self.bound_s,
        )
