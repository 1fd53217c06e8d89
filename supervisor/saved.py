"""What the supervisor keeps across a restart."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from clockchoir.protocol.messages import Epoch, Frequency, Plan, Seconds


class SavedSupervisor(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    version: Literal[1]
    interval_s: float
    epoch: Epoch
    """The epoch that `state` predicts."""
    timescale: Epoch
    weights: dict[str, float]
    marks: dict[str, tuple[Epoch, Epoch, Seconds, Frequency]]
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
