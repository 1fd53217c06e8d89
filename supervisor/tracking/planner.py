"""Decides the ensemble's mode, and the correction that goes with it."""

from clockchoir.design import Design
from clockchoir.model import clamp
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.messages import STALE_EPOCHS, Plan
from clockchoir.protocol.modes import ENSEMBLE_TRANSITIONS, EnsembleMode, Machine
from clockchoir.site.tables import Site
from supervisor.saved import SavedSupervisor
from supervisor.tracking.estimator import Step
from supervisor.tracking.gnss import Gnss
from supervisor.tracking.methods import Method

_ACQUIRE_EPOCHS = 8
"""Time constant of the first approach."""
_RETURN_SLOWER = 10
"""Clocks that are in use come back from holdover this much more gently."""
_ARRIVED_S, _ARRIVED_EPOCHS = 3e-9, 5
_RETURN_ERROR_S = 25e-9
_LOST_ERROR_S, _LOST_SIGMAS = 50e-9, 8
_MOST_HASTE = 4
_MAX_CORRECTION = 1e-5
_MAX_DRIFT_PER_EPOCH = 1e-10


class Planner:
    def __init__(self, site: Site, design: Design, gnss: Gnss, method: Method, journal: Journal) -> None:
        self._site, self._gnss, self._method, self._journal = site, gnss, method, journal
        self._gain, self._period = design.tracking_gain, site.period_epochs
        self._lost_s = _LOST_ERROR_S + _LOST_SIGMAS * design.usual_error_s(site)
        # A loop slower than the filter is old would keep the filter's first mistakes for a long time.
        loop_epochs = self._gain[1] / self._gain[0] / site.interval_s if self._gain[0] else 0.0
        self._mature_epochs = 2 * max(self._period, loop_epochs)
        self.machine = Machine(
            ENSEMBLE_TRANSITIONS, EnsembleMode.WARMING_UP, "waiting for the clocks", journal
        )
        self.plan: Plan | None = None
        self._regular_plan: Plan | None = None
        """The last that the method's own law made."""
        self.align_epoch: int | None = None
        self.young_epoch = 0
        """When the present approach to GNSS time began."""
        self.has_tracked = False
        self._holdover_epoch = self._arrived_epochs = 0

    def start_settled(self, epoch: int) -> None:
        self._issue(epoch, 0.0, 0.0, 0.0, self._period)
        self._regular_plan, self.young_epoch, self.has_tracked = self.plan, epoch - 10**9, True
        if self._site.steers_to_gnss:
            self.machine.go(EnsembleMode.HOLDOVER, "starting settled")
            self.machine.go(EnsembleMode.TRACKING, "starting settled")

    def resume(self, saved: SavedSupervisor) -> None:
        self.plan, self.young_epoch, self.has_tracked = saved.plan, saved.young_epoch, True
        self._regular_plan, self._holdover_epoch = saved.plan, saved.epoch
        if self._site.steers_to_gnss:
            self.machine.go(EnsembleMode.HOLDOVER, "restarted from saved state")

    def adopt(self, epoch: int, total: float) -> None:
        """Carries on from the correction that the clocks say they applied in the last epoch."""
        if not self.plan or abs(self.plan.total_at(epoch - 1) - total) > 1e-14:
            self.plan = Plan(epoch=epoch, total=total, until_epoch=epoch, hold=total, drift_per_epoch=0.0)

    def run_free(self, epoch: int, change: float) -> None:
        assert self.plan
        why = "tracking.method is off" if self._site.receivers else "the site has no receiver"
        self.machine.go(EnsembleMode.FREE_RUNNING, why)
        self._issue(epoch, self.plan.hold_at(epoch) + change, 0.0, 0.0, self._period)

    def step(self, step: Step, *, heard: bool, settled: bool) -> None:
        """Plans for the epoch after that step."""
        assert self.plan
        epoch, total = step.epoch + 1, self.plan.total_at(step.epoch)
        before = self.machine.mode
        self._choose_mode(epoch, heard, settled)
        mode, age = self.machine.mode, epoch - self.young_epoch
        is_mature = mode is EnsembleMode.TRACKING and age >= self._mature_epochs
        since = self._gnss.distrusted_since
        if not is_mature or since is not None:
            self._method.interrupt()
        if is_mature:
            self._method.update(step, total)
        if not heard:
            # The clocks will keep to the last plan that they heard, so it must stand.
            return

        is_tainted = since is not None and self.plan.epoch >= since
        is_due = not (epoch + 1) % self._period or is_tainted or epoch >= self.plan.until_epoch - 1
        if mode is EnsembleMode.WARMING_UP:
            self._issue(epoch, self.plan.hold_at(epoch), 0.0, 0.0, 1)
        elif mode is EnsembleMode.ACQUIRING:
            slower = _RETURN_SLOWER if self.has_tracked else 1
            self._approach(epoch, total, _ACQUIRE_EPOCHS * slower, self._site.slew_limit / slower, 1)
        elif mode is EnsembleMode.HOLDOVER:
            if is_due or before is EnsembleMode.ACQUIRING:
                self._approach(epoch, total, 1, 0.0, self._period)
        elif not is_mature:
            if is_due or epoch >= self.plan.until_epoch - STALE_EPOCHS:
                lasts = max(1, min(self._period, age // 10))
                self._approach(epoch, total, max(age / 2, _ACQUIRE_EPOCHS), self._site.slew_limit, lasts)
        elif is_due or self.plan is not self._regular_plan:
            self._broadcast_law(epoch, total)

    def _choose_mode(self, epoch: int, heard: bool, settled: bool) -> None:
        gnss, machine = self._gnss, self.machine
        if gnss.start_epoch == epoch - 1 and not gnss.proven:
            self.has_tracked = False  # The filter has just started afresh.
        if not gnss.estimator or not (gnss.is_good or gnss.proven or self.has_tracked):
            self.has_tracked = False
            machine.go(
                EnsembleMode.WARMING_UP, "waiting for a receiver" if heard else "waiting for the clocks"
            )
            return
        if not gnss.is_good:
            if machine.mode is not EnsembleMode.HOLDOVER:
                self._holdover_epoch = epoch
            states = ", ".join(f"{source.name} is {source.state}" for source in gnss.sources[:8])
            reason = f"0 of {len(gnss.sources)} receivers can be used: {states}"
            machine.go(EnsembleMode.HOLDOVER, reason if heard else "no clock is heard")
            return
        error_s = gnss.error[0]
        if abs(error_s) > self._site.sync.max_slew_offset_s:
            self._too_far(epoch, error_s)
            return
        if self.align_epoch is not None:
            self.align_epoch = None
            self._journal.clear("far")

        if machine.mode is EnsembleMode.ACQUIRING:
            self._arrived_epochs = self._arrived_epochs + 1 if abs(error_s) < _ARRIVED_S else 0
            if self._arrived_epochs >= _ARRIVED_EPOCHS and settled:
                self.has_tracked = True
                machine.go(EnsembleMode.TRACKING, "on GNSS time")
            return
        was_long_away = (
            machine.mode is EnsembleMode.HOLDOVER and epoch - self._holdover_epoch > self._mature_epochs
        )
        if not self.has_tracked or abs(error_s) > (_RETURN_ERROR_S if was_long_away else self._lost_s):
            self.young_epoch, self._arrived_epochs = epoch, 0
            machine.go(EnsembleMode.ACQUIRING, f"slewing out {error_s * 1e9:+.0f} ns against GNSS")
        elif machine.mode is not EnsembleMode.TRACKING:
            machine.go(EnsembleMode.TRACKING, "on GNSS time")

    def _too_far(self, epoch: int, error_s: float) -> None:
        self.machine.go(EnsembleMode.HOLDOVER, "too far from GNSS time to slew")
        if self.align_epoch is None:
            self.align_epoch = epoch
        self._journal.alarm(
            "far",
            f"the clocks are {error_s * 1e6:+.1f} µs from GNSS, too far to slew; wire the receiver's pulse "
            "to each clock's 1PPS input and set align_pps = true, or raise sync.max_slew_offset_s",
        )

    def _approach(
        self, epoch: int, total: float, time_constant_epochs: float, limit: float, lasts: int
    ) -> None:
        phase_s, frequency, aging = self._gnss.error
        slew = clamp(-phase_s / (time_constant_epochs * self._site.interval_s), limit)
        drift = -aging * self._site.interval_s
        self._issue(epoch, total - frequency + drift, slew, drift, lasts)

    def _broadcast_law(self, epoch: int, total: float) -> None:
        """The paper's `ug`: the total changes by -F_B times the estimated error."""
        phase_s, frequency = self._method.error()
        _, best_frequency, aging = self._gnss.error
        drift = -aging * self._site.interval_s if self._method.feeds_aging else 0.0
        lasts = self._period - (epoch + 1) % self._period
        # A broadcast that was missed is made up for in what is left of its period.
        haste = min(self._period / lasts, _MOST_HASTE)
        slew = best_frequency - haste * self._gain[0] * phase_s - self._gain[1] * frequency
        self._issue(epoch, total - best_frequency + drift, clamp(slew, self._site.slew_limit), drift, lasts)
        self._regular_plan = self.plan

    def _issue(self, epoch: int, hold: float, slew: float, drift: float, lasts: int) -> None:
        hold = clamp(hold, _MAX_CORRECTION)
        self.plan = Plan(
            epoch=epoch,
            total=hold + slew,
            until_epoch=epoch + lasts + STALE_EPOCHS,
            hold=hold,
            drift_per_epoch=clamp(drift, _MAX_DRIFT_PER_EPOCH),
        )
