"""Whether a clock has run without a break, which is what lets it witness the time across a restart."""

from clockchoir.model import clamp
from clockchoir.protocol.messages import MAX_FREQUENCY, MAX_SECONDS, Origin
from node_agent.control.saved import SavedNode


class History:
    """Owns the origin of the present era."""

    def __init__(self, interval_s: float) -> None:
        self._interval_s = interval_s
        self._saved: SavedNode | None = None
        self.origin: Origin | None = None
        """None until the clock has answered."""

    def restore(self, saved: SavedNode) -> None:
        self._saved = saved

    def find(self, epoch: int, *, locked: bool, steer: float) -> None:
        """The clock's first answer. A settled agent never sends zero, so zero means that it restarted."""
        if not (self._saved and locked and steer):
            self.note_break(epoch)
            return
        saved, steer = self._saved, clamp(steer, MAX_FREQUENCY)
        self.origin = Origin(
            unbroken_epoch=saved.epoch if saved.unbroken_epoch is None else saved.unbroken_epoch,
            epoch=epoch,
            steer=steer,
            before_s=clamp(saved.steered_s + steer * (epoch - saved.epoch) * self._interval_s, MAX_SECONDS),
            saved_epoch=saved.epoch,
        )

    def note_break(self, epoch: int) -> None:
        self.origin = Origin(unbroken_epoch=epoch, epoch=epoch, steer=0.0, before_s=0.0, saved_epoch=epoch)
