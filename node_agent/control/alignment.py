"""When a pulse that is too far off to slew may be moved at once."""

from clockchoir import tuning
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.messages import STALE_EPOCHS, Broadcast
from clockchoir.site.tables import Site
from node_agent.control.membership import Membership


class Alignment:
    """Owns how long the clock has been too far from a neighbour, and when its 1PPS was last aligned."""

    def __init__(self, site: Site, name: str, epoch: int, journal: Journal) -> None:
        self._site, self._name, self._journal = site, name, journal
        self._born_epoch, self._aligned_epoch = epoch, epoch - tuning.ALIGN_AGAIN_EPOCHS
        self._far_epochs = 0

    def is_due(self, epoch: int, membership: Membership, broadcast: Broadcast | None) -> bool:
        far = membership.company.too_far
        self._far_epochs = self._far_epochs + 1 if far else 0
        asked = broadcast.align_epoch if broadcast else None
        if self._far_epochs >= tuning.ALIGN_AFTER_EPOCHS:
            self._journal.alarm(
                "far",
                f"{self._name} is over {self._site.sync.max_slew_offset_s * 1e6:g} µs from {far}, too far to "
                "slew; its 1PPS must be aligned: wire a common pulse to each clock's 1PPS input and set "
                "clocks.NAME.align_pps = true, or raise sync.max_slew_offset_s",
            )
        elif asked is None or asked <= max(self._aligned_epoch, self._born_epoch - STALE_EPOCHS):
            self._journal.clear("far")
            return False
        # A clock that keeps the ensemble's time is never the one to move, unless the supervisor asks.
        keeps_time = (broadcast and broadcast.timescale == membership.timescale) or (
            membership.settled and membership.company.partners
        )
        may_move = self._site.clocks[self._name].align_pps and (asked is not None or not keeps_time)
        if may_move and epoch - self._aligned_epoch >= tuning.ALIGN_AGAIN_EPOCHS:
            self._aligned_epoch = epoch
            return True
        return False
