"""What the filter and the bound make of clocks and receivers that drift more than their figures allow."""

import math
from dataclasses import replace

from clockchoir import tuning
from clockchoir.estimation.ensemble_model import EnsembleModel
from clockchoir.model import DAY_S
from clockchoir.protocol.journal import Journal
from supervisor.tracking.estimator import Doubt, Move
from supervisor.tracking.sources import Ruling


class DriftAllowance:
    """Owns the extra wander of clocks that drifted more than their figures allow, and may go on so."""

    def __init__(self, interval_s: float) -> None:
        self._kept = math.exp(-tuning.CHECKPOINT_EPOCHS * interval_s / tuning.DRIFT_MEMORY_S)
        self._due = self._walk = 0.0
        self._interval_s = interval_s
        self._told_epoch: int | None = None
        self.opened_epoch = -(2**53)
        """When it last made the filter learn its frequency anew."""

    def add(self, ruling: Ruling) -> None:
        self._due += (3 * ruling.drift) ** 2
        self._walk += self._due / ruling.drift_epochs

    def keep_up(self, rate: float, variance: float) -> None:
        """The filter, whose frequency has that variance, is falling behind at about that rate."""
        self._due += max(0.0, (tuning.KEEP_UP * rate) ** 2 - variance)

    def tell(self, journal: Journal) -> None:
        """Once a day at most."""
        if self._told_epoch is None or (journal.epoch - self._told_epoch) * self._interval_s > DAY_S:
            self._told_epoch = journal.epoch
            journal.note(
                "the clocks and the receivers drift apart, which contradicts the site's figures, and no "
                "sensor shows why; following the receivers; check the room's temperature",
                warning=True,
            )

    def widen(self, move: Move) -> Move:
        variance, self._due = self._due, 0.0
        if variance:
            self.opened_epoch = move.epoch
        if self._walk and not move.epoch % tuning.CHECKPOINT_EPOCHS:
            variance += self._walk * tuning.CHECKPOINT_EPOCHS
            self._walk *= self._kept
        if not variance:
            return move
        doubt = move.doubt or Doubt()
        return replace(move, doubt=doubt._replace(frequency=doubt.frequency + variance))


class Stretch:
    """Owns the alarms for receivers that the filter can fit only by stretching their figures."""

    def __init__(self, model: EnsembleModel, journal: Journal) -> None:
        self._journal, self._figures = journal, []
        # Several receivers show the filter only how far each is from their mean, which is less.
        count = len(model.wanders)
        share = math.sqrt(1 - 1 / count) if count > 1 else 1.0
        for wander, (name, receiver) in zip(model.wanders, model.site.receivers.items(), strict=True):
            wander_s, uncertainty_s = model.figures.receivers[name].slow.size_s, receiver.offset_uncertainty_s
            usual_s = share * math.hypot(wander_s, uncertainty_s)
            self._figures.append((name, wander, wander_s, uncertainty_s, usual_s))

    def unexplained_s(self, state: list[float]) -> float:
        """How far the filter has had to stretch a receiver's offset or wander beyond the site's figures.

        That receiver may be right after all, and the clocks wrong by as much.
        """
        most_s = 0.0
        for name, wander, wander_s, uncertainty_s, usual_s in self._figures:
            wandered_s = abs(state[wander]) - 3 * wander_s
            offset_s = abs(state[wander + 1]) - 2 * uncertainty_s
            # Well beyond its figures all of the error counts, and one receiver's own doubt on top.
            error_s = abs(state[wander] + state[wander + 1])
            whole_s = min(2 * (error_s - 2 * usual_s), error_s + 2 * usual_s)
            most_s = max(most_s, wandered_s, offset_s, whole_s)
            if wandered_s > 2 * wander_s:
                self._journal.alarm(
                    f"wander {name}",
                    f"receiver {name} and the clocks are {abs(state[wander]) * 1e9:.0f} ns apart, which "
                    "contradicts the site's figures; check the room's temperature, "
                    "and run `clockchoir characterize`",
                )
            elif wandered_s <= 0 and self._journal.alarms:
                self._journal.clear(f"wander {name}")
        return most_s
