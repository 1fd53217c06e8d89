"""What an agent keeps across a restart."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from clockchoir.protocol.messages import Broadcast, Epoch, Frequency


class SavedNode(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    version: Literal[1]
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
