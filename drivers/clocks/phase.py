"""Tells a new measurement from an old one, for a phase meter that shows its last value until the next."""

_SETTLING_S = 6
"""A real SA.45s kept an old value for five seconds after a change of mode."""
_SURELY_NEW_S = 2
"""The clock's count of seconds and its meter tick at different instants, so one tick proves nothing."""


class FreshPhase:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        """The value on show may be from before a restart, a jump of the pulse or a loss of the input."""
        self._shown_s: float | None = None
        self._new_from_s = 0

    def take(self, phase_s: float | None, time_of_day_s: int) -> float | None:
        """The value if it has changed, or if so much time has passed that it was measured again."""
        if phase_s is None:
            self.forget()
        elif self._shown_s is None or time_of_day_s < self._new_from_s - _SETTLING_S:
            self._shown_s, self._new_from_s = phase_s, time_of_day_s + _SETTLING_S
        elif phase_s != self._shown_s or time_of_day_s >= self._new_from_s:
            self._shown_s, self._new_from_s = phase_s, time_of_day_s + _SURELY_NEW_S
            return phase_s
        return None
