"""Whether one receiver is steered by. The bank says whether it is in doubt; this adds the hysteresis."""

from clockchoir import tuning
from clockchoir.protocol.modes import RECEIVER_EXCLUDED, RECEIVER_GOOD, ReceiverState
from clockchoir.site.tables import Site


class Source:
    """Owns one receiver's state."""

    def __init__(self, name: str, site: Site) -> None:
        self.name, self.state = name, ReceiverState.SILENT
        self._needed = site.epochs_in(tuning.QUALIFY_S, tuning.QUALIFY_READINGS)
        self.offset_s: float | None = None
        """Its lead over the ensemble's mean, at the latest reading."""
        self.read_epoch = -(2**53)
        self.is_doubted = self.was_good = False
        self._run = 0
        """Of readings in a row that were believed or, if negative, were far out and in doubt."""

    @property
    def trust(self) -> int:
        return -1 if self.is_doubted or self.state is RECEIVER_EXCLUDED else 1

    def read(self, epoch: int, fault_s: float) -> bool:
        """True if this reading is to be used. `fault_s` is by the hypothesis that is steered by."""
        self.read_epoch = epoch
        if not self.is_doubted:
            self._run = max(0, self._run) + 1
            if self._run >= self._needed:
                self.state, self.was_good = RECEIVER_GOOD, True
        elif abs(fault_s) > tuning.MOST_WANDER_S:
            self._run = min(0, self._run) - 1
            if -self._run >= tuning.QUALIFY_READINGS:
                self.state = RECEIVER_EXCLUDED
        return not self.is_doubted and self.state is not RECEIVER_EXCLUDED

    def miss(self, epoch: int) -> None:
        if epoch - self.read_epoch > tuning.LOST_EPOCHS:
            self._run, self.offset_s = 0, None
            if self.state is RECEIVER_GOOD:
                self.state = ReceiverState.SILENT

    def start_over(self) -> None:
        self.state, self._run, self.was_good = ReceiverState.SILENT, 0, False
