"""The `[[links]]` tables of a site file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from clockchoir.catalog import COUNTER_MODELS
from clockchoir.schema import Name, NonNegative, Positive, Table, one_of

Channel = Annotated[str, Field(pattern=r"^[!-~]$")]


class Dmtd(Table):
    """The counter timestamps beat notes, which magnify the clocks' offset by carrier / beat."""

    carrier_hz: Positive = 10e6
    beat_hz: Annotated[float, Field(ge=1, le=100)] = 10.0
    offset_oscillator: Literal["below", "above"]
    """Where the offset oscillator lies against the carrier. It sets the sign of every reading."""

    @model_validator(mode="after")
    def _magnifies(self) -> Self:
        if self.carrier_hz < 100 * self.beat_hz:
            raise ValueError("carrier_hz must be at least 100 times beat_hz; give both in hertz")
        return self


class Link(Table):
    """One counter, read by the agent of `at`. It yields x_to - x_at."""

    at: Name
    to: Name
    model: Annotated[str, one_of(COUNTER_MODELS)] | None = None
    port: str | None = None
    noise_s: NonNegative | None = None
    delay_s: Annotated[float, Field(gt=-0.5, lt=0.5)] = 0.0
    """How much longer the signal of `to` takes to reach the counter than that of `at`."""
    at_channel: Channel = "A"
    to_channel: Channel = "B"
    dmtd: Dmtd | None = None

    @model_validator(mode="after")
    def _two_inputs(self) -> Self:
        if self.at_channel == self.to_channel:
            raise ValueError("at_channel and to_channel are the same; name the counter's two inputs")
        return self

    @property
    def label(self) -> str:
        return f"{self.at}-{self.to}"

    @property
    def cycle_s(self) -> float | None:
        """Readings are known only modulo this."""
        return 1 / self.dmtd.carrier_hz if self.dmtd else None

    @property
    def rms_noise_s(self) -> float:
        if self.noise_s is not None:
            return self.noise_s
        if self.model is None:
            return 0.0
        if self.dmtd:
            # A DMTD's mixers, not its counter, set its floor.
            magnified_s = COUNTER_MODELS[self.model].noise_s * self.dmtd.beat_hz / self.dmtd.carrier_hz
            return max(1e-12, magnified_s)
        return COUNTER_MODELS[self.model].noise_s
