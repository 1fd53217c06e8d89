"""Warns while a clock still has steering range to spare."""

from clockchoir import tuning
from clockchoir.site.tables import Clock


class RangeWatch:
    """Owns that alarm. It goes by the long-term steer, since a slew borrows range only for a while."""

    def __init__(self, name: str, clock: Clock) -> None:
        self._name, self._clock = name, clock
        self._is_low = False
        self._epochs_at_the_end = 0

    def problem(self, limit: float, steer: float, long_term_steer: float) -> str | None:
        """Call once an epoch."""
        self._epochs_at_the_end = self._epochs_at_the_end + 1 if abs(steer) >= tuning.RANGE_END * limit else 0
        used = (
            1.0
            if self._epochs_at_the_end >= tuning.RANGE_END_EPOCHS
            else min(1.0, abs(long_term_steer) / limit)
        )
        self._is_low = used >= (tuning.RANGE_CLEARED if self._is_low else tuning.RANGE_RAISED)
        if not self._is_low:
            return None
        name, device = self._name, self._clock.device
        if device and limit < device.steer_range:
            remedy = f"raise clocks.{name}.max_steer, to {device.steer_range:g} at most"
        else:
            remedy = (
                "stop this agent, recalibrate the clock's frequency as its manual describes, "
                f"delete {name}.json from the state folder, and start the agent again"
            )
        return f"clock {name} has {1 - used:.0%} of its steering range of ±{limit:g} left; {remedy}"
