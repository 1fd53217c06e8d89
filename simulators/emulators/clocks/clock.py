"""What every emulated clock has behind its protocol: power, lock, a steer in force and a 1PPS input."""

import math
from abc import abstractmethod
from dataclasses import dataclass

from simulators.emulators.interfaces import Emulator, Oscillator


@dataclass(frozen=True)
class ClockSwitches:
    unit: int = 1
    """Makes the serial number, unless that is given."""
    serial: str = ""
    reply_delay_s: float = 0.0
    steer_sign: int = 1
    phase_sign: int = 1
    phase_delay_s: float = 0.0
    """How long after the second its phase meter shows the new value."""
    ignores_steer: bool = False
    """It answers with the steer that it had."""
    feigns_steer: bool = False
    """It answers with the new steer, but its frequency stays."""


class EmulatedClock(Emulator):
    def __init__(self, oscillator: Oscillator, warm_up_s: float, switches: ClockSwitches) -> None:
        super().__init__()
        self._oscillator, self._warm_up_s, self._common = oscillator, warm_up_s, switches
        self._in_force = 0.0
        self._powered = False
        self.power_on(0.0)

    def power_on(self, now_s: float) -> None:
        if not self._powered:
            self._powered = True
            self._now_s = self._boot_s = now_s
            self._lock_s = now_s + self._warm_up_s
            self._boot()
            self._advance(now_s)

    def power_off(self, now_s: float) -> None:
        self._powered = False
        self._outbox.cancel_after(now_s)
        self._apply_steer(now_s)

    def lose_lock(self, now_s: float) -> None:
        self._lock_s = now_s + self._warm_up_s
        self._advance(now_s)

    def receive(self, data: bytes, now_s: float) -> None:
        if self._powered:
            self._advance(now_s)
            self._hear(data)
            self._apply_steer(now_s)

    def next_output_s(self) -> float:
        if not self._powered:
            return self._outbox.next_s
        return min(self._outbox.next_s, math.inf if self._locked else self._lock_s, self._next_event_s())

    @property
    def _locked(self) -> bool:
        return self._powered and self._now_s >= self._lock_s

    @property
    def _next_second_s(self) -> float:
        return math.floor(self._now_s) + 1

    @property
    def _measured_second(self) -> int:
        """Of the pulse whose phase is on show."""
        return max(0, math.floor(self._now_s - self._common.phase_delay_s))

    def _advance(self, now_s: float) -> None:
        if self._powered:
            seconds = math.floor(now_s) - math.floor(self._now_s)
            self._now_s = now_s
            self._run(seconds)
            self._apply_steer(now_s)

    def _lead_s(self, time_s: float) -> float | None:
        """How far the 1PPS output is ahead of the nearest input pulse."""
        pulse_s = self._oscillator.pps_input_s(time_s)
        return None if pulse_s is None else math.remainder(self._oscillator.phase_s(time_s) - pulse_s, 1)

    def _metered_ns(self) -> float | None:
        lead_s = self._lead_s(self._measured_second)
        return None if lead_s is None else self._common.phase_sign * lead_s * 1e9

    def _temperature_c(self, without_room_c: float) -> float:
        temperature_c = self._oscillator.temperature_c(self._now_s)
        return without_room_c if temperature_c is None else temperature_c

    def _jam_pps(self, step_s: float) -> bool:
        lead_s = self._lead_s(self._now_s)
        if lead_s is not None:
            self._oscillator.shift_phase(-round(lead_s / step_s) * step_s, self._now_s)
        return lead_s is not None

    def _apply_steer(self, now_s: float) -> None:
        acts = self._locked and not self._common.feigns_steer
        in_force = self._common.steer_sign * self._tuning() if acts else 0.0
        if in_force != self._in_force:
            self._in_force = in_force
            self._oscillator.set_steer(in_force, now_s)

    def _send(self, text: str, not_before_s: float = -math.inf) -> None:
        self._outbox.put(text.encode("latin-1"), max(not_before_s, self._now_s + self._common.reply_delay_s))

    @abstractmethod
    def _boot(self) -> None:
        """Resets all that is volatile."""

    @abstractmethod
    def _hear(self, data: bytes) -> None: ...

    @abstractmethod
    def _run(self, seconds: int) -> None:
        """Time has moved on, past this many whole seconds."""

    @abstractmethod
    def _next_event_s(self) -> float: ...

    @abstractmethod
    def _tuning(self) -> float:
        """The fractional frequency offset while locked."""


def xor_hex(text: str) -> str:
    total = 0
    for character in text:
        total ^= ord(character)
    return f"{total:02X}"
