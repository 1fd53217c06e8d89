"""Clocks that part in holdover, too slowly for a link to jump in time.

Anchors are renewed so often that they take such a drift in. Those from when a receiver was last believed
do not, and show how far each clock has drawn the mean away since.
"""

from collections.abc import Container, Mapping

from clockchoir import tuning
from supervisor.ensemble.positions import Position
from supervisor.ensemble.witnesses import Witnesses
from supervisor.leads import Lead
from supervisor.saved import Anchor


class Parting:
    """Owns each clock's anchor from before the holdover, and the accounts that these leave open."""

    def __init__(self, witnesses: Witnesses) -> None:
        self._witnesses = witnesses
        self.anchors: dict[str, Anchor] = {}
        self.leads: list[Lead] = []
        self._is_checked = False

    def note_check(self) -> None:
        """Receivers have shown where the mean is."""
        self._is_checked, self.leads = True, []

    def review(
        self,
        latest: Mapping[str, Anchor],
        rivals: Container[str],
        positions: Mapping[str, Position],
        paper: Lead,
    ) -> None:
        """Call once the anchors have been renewed. `rivals` are the clocks whose dissent is still open."""
        if self._is_checked:
            self.anchors, self._is_checked = dict(latest), False
            return
        self.anchors = dict(latest) | {
            name: anchor
            for name, anchor in self.anchors.items()
            if self._witnesses.is_unbroken(name, anchor)
            and (name in rivals or (name in latest and latest[name].first_epoch == anchor.first_epoch))
        }
        accounts = [
            self._witnesses.account(name, anchor, positions[name], paper)
            for name, anchor in self.anchors.items()
            if name in positions
        ]
        if len(accounts) > 2:
            # The others outvote it, and their own accounts show what it has done to the mean.
            accounts.remove(max(accounts, key=lambda account: abs(account.phase_s) / account.sigma_s))
        self.leads = [
            Lead(paper.epoch, account.phase_s)
            for account in accounts
            if abs(account.phase_s) > tuning.PARTED_SIGMAS * account.sigma_s
        ]
