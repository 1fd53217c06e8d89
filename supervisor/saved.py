"""What the supervisor keeps across a restart."""

from typing import Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict

from clockchoir.protocol.messages import Epoch, Frequency, Plan, Seconds
from clockchoir.site.tables import Site


class Mark(NamedTuple):
    """What a clock's steering had done, at its last estimate."""

    era: Epoch
    epoch: Epoch
    own_s: Seconds
    hold_steer: Frequency


class SavedSupervisor(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    version: Literal[1]
    interval_s: float
    epoch: Epoch
    """The epoch that `state` predicts."""
    timescale: Epoch
    weights: dict[str, float]
    marks: dict[str, Mark]
    applied_s: Seconds
    applied: Frequency
    plan: Plan
    receivers: dict[str, float]
    """Each one's `offset_s`, in the order of `state`."""
    excluded: dict[str, float]
    standoff_epoch: Epoch | None
    start_epoch: Epoch
    young_epoch: Epoch
    state: list[float]
    covariance: list[list[float]]

    def suits(self, site: Site, states: int) -> bool:
        return (
            any(name in site.clocks and weight > 0 for name, weight in self.weights.items())
            and self.interval_s == site.interval_s
            and list(self.receivers.items()) == [(name, rx.offset_s) for name, rx in site.receivers.items()]
            and [len(self.state), *map(len, self.covariance)] == [states] * (states + 1)
        )

    def redated(self, epochs: int, interval_s: float) -> Self:
        """The same moment, for a host whose epochs have jumped by so many."""
        dates = {key: getattr(self, key) for key in ("epoch", "standoff_epoch", "start_epoch", "young_epoch")}
        marks = {name: mark._replace(epoch=mark.epoch + epochs) for name, mark in self.marks.items()}
        moved = {key: epoch + epochs for key, epoch in dates.items() if epoch is not None}
        return self.model_copy(update=moved | {"marks": marks, "plan": self.plan.redated(epochs)})
