"""Whether a node's own clock is fit to take part."""

from clockchoir.protocol.journal import Journal
from clockchoir.protocol.modes import NodeMode

_SILENT_EPOCHS = 5
_DISOBEDIENT_STEERS = 5
_OBEDIENT_STEERS = 30
_STRAINED_EPOCHS, _OUTRUN_EPOCHS = 120, 1200


class Fitness:
    def __init__(self, name: str, journal: Journal) -> None:
        self._name, self._journal = name, journal
        self.locked = False
        self.in_service = True
        self.miswired = False
        """Stays set until the agent restarts: no reading can show that a cable was put right."""
        self._heard_epoch: int | None = None
        self._disobedience = 0
        self._is_deaf = False
        self._strain: tuple[int, float] | None = None
        self._outrun_until: int | None = None

    def reported(self, epoch: int, locked: bool) -> None:
        self._heard_epoch, self.locked = epoch, locked

    def acknowledged(self, epoch: int, *, obeyed: bool) -> None:
        self._heard_epoch = epoch
        if not obeyed:
            self._disobedience += 1
            if self._disobedience >= _DISOBEDIENT_STEERS:
                self._is_deaf, self._disobedience = True, _OBEDIENT_STEERS
        elif self._disobedience:
            self._disobedience = self._disobedience - 1 if self._is_deaf else 0
            self._is_deaf = self._disobedience > 0

    def strained(self, epoch: int, behind_s: float) -> None:
        """`behind_s` is how far it is from its neighbours while steered to the limit, and otherwise 0."""
        if not behind_s:
            self._strain = None
        elif not self._strain:
            self._strain = epoch, behind_s
        elif epoch - self._strain[0] >= _STRAINED_EPOCHS:
            if behind_s > self._strain[1]:
                self._outrun_until = epoch + _OUTRUN_EPOCHS
            self._strain = None

    def found_miswired(self, to: str) -> None:
        self.miswired = True
        self._journal.alarm(
            f"sign {to}",
            f"link {self._name}-{to} moves against the steering, so steering has stopped; "
            "run `clockchoir commission`, fix what it names, and restart this agent",
        )

    def verdict(self, epoch: int) -> tuple[NodeMode, str] | None:
        """The mode that the clock's state forces, if any."""
        if not self.in_service:
            return NodeMode.OUT_OF_SERVICE, "an operator took it out"
        if self.miswired:
            return NodeMode.EXCLUDED, "a link has the wrong sign"
        if self._heard_epoch is None:
            return NodeMode.WARMING_UP, "waiting for the clock to answer"
        if not self.locked:
            return NodeMode.WARMING_UP, "waiting for the clock to lock"
        if epoch - self._heard_epoch > _SILENT_EPOCHS:
            return NodeMode.EXCLUDED, "the clock does not answer; check its cable and power"
        if self._is_deaf:
            return NodeMode.EXCLUDED, "the clock does not take the steers that it is sent"
        if self._outrun_until is not None and epoch < self._outrun_until:
            return NodeMode.EXCLUDED, "the clock cannot keep up within its steering range"
        return None

    def may_steer(self, mode: NodeMode) -> bool:
        return self.locked and mode is not NodeMode.WARMING_UP
