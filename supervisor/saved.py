"""What the supervisor keeps across a restart."""

from typing import Any, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, PositiveFloat

from clockchoir.protocol.messages import Epoch, Frequency, Plan, Seconds, Thermal
from clockchoir.site.tables import Site
from supervisor.leads import Lead


class Mark(NamedTuple):
    """What a clock's steering had done, at its last estimate."""

    era: Epoch
    epoch: Epoch
    own_s: Seconds
    hold_steer: Frequency


class Thread(NamedTuple):
    """What joins a clock's present era on to its earlier ones."""

    unbroken_epoch: Epoch
    before_s: float = 0.0
    """The phase that steering added from the last break to the start of this era."""
    amended_s: float = 0.0
    """How much of that the agent does not know of."""
    doubt_s: float = 0.0
    """The sum of 1σ of each joint."""
    steered_s: float = 0.0
    steer: float = 0.0
    """These two are of the last estimate."""


class Anchor(NamedTuple):
    """Where one clock, had it never been steered, stood against the paper clock."""

    epoch: Epoch
    phase_s: float
    frequency: float
    frequency_sigma: float
    doubt_s: float
    """Its thread's, at the time."""
    first_epoch: Epoch
    """Since then it has agreed with the paper clock."""


class Rival(NamedTuple):
    """A witness whose account of the time differs from the paper clock's."""

    clock: str
    anchor: Anchor
    lead: Lead
    taken: Lead
    """How far readings have moved the filter since, which must not pass for their agreeing with it."""
    outvoted_epochs: int = 0
    agreed_epochs: int = 0
    """In which a receiver agreed with the paper clock."""
    score: int = 0
    """Readings that clearly favour it, less those that clearly speak against it."""


class Miss(NamedTuple):
    """A reading less what the filter expected."""

    epoch: Epoch
    miss_s: float


class Dispute(NamedTuple):
    """What a receiver has said since it was last believed."""

    believed_epoch: Epoch
    first: Miss
    base: Miss
    next_base: Miss
    """The rate is measured from `base`, which moves up now and then so that a change of rate shows."""
    lead: Lead
    is_sudden: bool
    """The miss came faster than a room can move clocks."""
    is_steady: bool = True
    """It is still what it was at first, and moves too slowly to have drifted there."""
    has_past: bool = True
    """The filter had been proven, so it and one other receiver make a majority."""
    cleared_epochs: int = 0
    """For how long witnesses have shown that the clocks did not step."""
    outvoted_epochs: int = 0
    since_steps_s: tuple[float, float] = (0.0, 0.0)
    """The least and the most that steps have added to the miss since a time when it may have been right."""
    step_s: float = 0.0
    """What its sudden step added to the miss, until it steps again."""


class Coasting(NamedTuple):
    """The filter's states of the clocks, had it taken no reading since some epoch."""

    born_epoch: Epoch
    state: list[float]
    covariance: list[list[float]]
    is_held: bool
    learnt_epochs: int | None = None
    """For how long the filter had then been learning its frequency. None means since it started."""


class Carried(NamedTuple):
    """Who carries the time."""

    paper: Lead
    weights: dict[str, float]
    anchors: dict[str, Anchor]
    rivals: list[Rival]
    is_lost: bool
    timescale: Epoch | None
    """That the witnesses kept."""
    checked_anchors: dict[str, Anchor] = {}
    """From when a receiver was last believed."""

    @property
    def is_kept(self) -> bool:
        """Clocks that had not yet settled cannot say where the mean has gone since."""
        return not self.is_lost and bool(self.anchors or self.rivals)


class SavedLearning(BaseModel):
    model_config = ConfigDict(
        strict=True, allow_inf_nan=False, ser_json_bytes="base64", val_json_bytes="base64"
    )

    series: list[str]
    """The clocks and then the receivers, in the order of the arrays' rows."""
    devices: dict[str, str]
    rooms: dict[str, Thermal]
    rooms_epoch: Epoch
    range_c: tuple[float, float]
    samples: int
    is_adopted: bool
    arrays: list[bytes]
    """Little-endian doubles: as text they would be most of the file."""


class SavedSupervisor(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    version: Literal[1, 2]
    """Format 1 ends with `covariance`. It was written only once the filter was proven."""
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
    """Both are empty while there is no filter."""
    agreed_epochs: int = 2**31
    has_tracked: bool = True
    bound_s: float = 0.0
    threads: dict[str, Thread] = {}
    carried: Carried | None = None
    disputes: dict[str, Dispute] = {}
    overruled: list[Lead] = []
    last_words: list[Lead] = []
    believed_epoch: Epoch | None = None
    unseen: Lead | None = None
    """What rooms may have done since, behind sensors that had stopped."""
    coasting: list[Coasting] = []
    learning: SavedLearning | None = None
    pace_times: PositiveFloat = 1.0
    response: list[list[float]] = []
    """The shared response to temperature, and then each row of its covariance. It outlasts the filter."""

    def suits(self, site: Site) -> bool:
        return (
            any(name in site.clocks and weight > 0 for name, weight in self.weights.items())
            and self.interval_s == site.interval_s
            and list(self.receivers.items()) == [(name, rx.offset_s) for name, rx in site.receivers.items()]
            and [len(self.state), *map(len, self.covariance)] == [len(self.state)] * (len(self.state) + 1)
            and (not self.state or len(self.state) >= 3 + 3 * len(site.receivers))
        )

    def redated(self, epochs: int, interval_s: float) -> Self:
        """The same moment, for a host whose epochs have jumped by so many."""
        return self.model_copy(update={key: _redated(key, value, epochs) for key, value in self})


def _redated(key: str, value: Any, epochs: int) -> Any:
    """Every date is named `epoch`, or ends so."""
    if isinstance(value, Plan):
        return value.redated(epochs)
    if isinstance(value, SavedLearning):
        return value.model_copy(update={"rooms_epoch": value.rooms_epoch + epochs})
    if hasattr(value, "_asdict"):
        return value._replace(
            **{name: _redated(name, part, epochs) for name, part in value._asdict().items()}
        )
    if isinstance(value, dict):
        return {name: _redated("", part, epochs) for name, part in value.items()}
    if isinstance(value, list):
        return [_redated("", part, epochs) for part in value]
    return value + epochs if key.endswith("epoch") and value is not None else value
