"""What an agent keeps across a restart."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from clockchoir.estimation.thermal import Lags
from clockchoir.protocol.messages import Broadcast, Delay, Epoch, Frequency, Response, Seconds


class SavedCompensation(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    run: Epoch
    lags: Lags
    last_c: float | None
    steer: Frequency
    response: Response | None


class SavedNode(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    version: Literal[1, 2]
    """Format 1 ends with `links`."""
    clock: str
    device: str
    """The identity of the clock that all this was learnt from."""
    time_s: Annotated[float, Field(ge=0, le=1e12)]
    epoch: Epoch
    hold_steer: Frequency
    correction: Frequency
    broadcast: Broadcast | None
    links: dict[str, tuple[Frequency, float]]
    """Free-running frequency to each neighbour, and the seconds of record behind it."""
    unbroken_epoch: Epoch | None = None
    steered_s: Seconds = 0.0
    """The phase that steering added from `unbroken_epoch` to `epoch`."""
    compensation: SavedCompensation | None = None
    delays_s: dict[str, Delay] = {}
    """That the link to each neighbour went by."""

    def redated(self, epochs: int, interval_s: float) -> Self:
        """The same moment, for a host whose epochs have jumped by so many."""
        epoch, unbroken_epoch = self.epoch + epochs, self.unbroken_epoch
        return self.model_copy(
            update={
                "epoch": epoch,
                "time_s": max(0.0, epoch * interval_s),
                "broadcast": self.broadcast and self.broadcast.redated(epochs),
                "unbroken_epoch": None if unbroken_epoch is None else unbroken_epoch + epochs,
            }
        )
