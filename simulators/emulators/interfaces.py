"""How an emulator meets the simulated world and its port. All times are simulated true seconds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

Signal = Callable[[float], float | None]
"""The phase at a counter's input at a given time, positive when ahead; None while there is no signal.

It answers for any time from a minute before the present to a second after it.
"""
LOOK_BACK_S = 55
"""Within that minute. What is older is lost, as in a buffer that nobody empties."""


class Oscillator(Protocol):
    """The physics behind a clock's serial port."""

    def set_steer(self, frequency: float, now_s: float) -> None: ...

    def shift_phase(self, by_s: float, now_s: float) -> None: ...

    def phase_s(self, time_s: float) -> float: ...

    def pps_input_s(self, time_s: float) -> float | None:
        """The phase of the pulse at its 1PPS input; None without one."""


class Emulator(ABC):
    nonvolatile_writes = 0

    def opened(self, now_s: float) -> None:  # noqa: B027
        """A program opened the port, which most instruments cannot notice."""

    @abstractmethod
    def receive(self, data: bytes, now_s: float) -> None: ...

    @abstractmethod
    def output(self, now_s: float) -> bytes:
        """Everything that the device has sent by now and that was not collected yet."""

    @abstractmethod
    def next_output_s(self) -> float:
        """When `output` is next worth calling if nothing is received; may be infinite."""
