"""Whether one receiver is believed."""

import math
from collections import deque
from dataclasses import dataclass

from clockchoir import tuning
from clockchoir.estimation.innovations import ACCEPTED, InnovationWatch, Verdict
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.modes import RECEIVER_EXCLUDED, RECEIVER_GOOD, ReceiverState
from supervisor.leads import Lead
from supervisor.saved import Dispute, Miss
from supervisor.tracking import disputes
from supervisor.tracking.estimator import Innovation


@dataclass(frozen=True, slots=True)
class Ruling:
    believed: bool = False
    undo_epoch: int | None = None
    """The receiver's readings since then should be undone."""
    drift: float = 0.0
    """A rate by which the clocks' frequency is less well known than the filter thinks."""
    drift_epochs: int = 0
    """How long that took to show."""
    is_plausible: bool = False
    """It has not come back, but the clocks have held over for so long that it may be right."""


_BELIEVED, _REFUSED = Ruling(believed=True), Ruling()


class Source:
    """Owns the trust in one receiver, and what it has said while it was not believed."""

    def __init__(self, name: str, interval_s: float, noise_variance: float, journal: Journal) -> None:
        self._interval_s, self.noise_variance = interval_s, noise_variance
        self.name, self._journal = name, journal
        self._needed = max(tuning.QUALIFY_READINGS, round(tuning.QUALIFY_S / interval_s))
        self.state = ReceiverState.SILENT
        self.watch = InnovationWatch(tuning.RECEIVER_STEP_RUN, tuning.RECEIVER_COLOUR)
        self.offset_s: float | None = None
        self.read_epoch = -(2**53)
        self.accepted = 0
        self.worst_s = 0.0
        self.filter_variance = 0.0
        """Of what the filter last expected it to read."""
        self.believed_epoch = -(2**53)
        self.dispute: Dispute | None = None
        self._refused: deque[Miss] = deque(maxlen=tuning.DISPUTE_READINGS)
        self._miss_s = self._believed_miss_s = 0.0
        """Smoothed, and of the last reading that was believed."""
        self._agreeing = 0
        self._is_doubted = False

    @property
    def trust(self) -> int:
        return -1 if self.state is RECEIVER_EXCLUDED or self._is_doubted else 1

    @property
    def still_disagrees(self) -> bool:
        return not self._agreeing and len(self._refused) == self._refused.maxlen

    @property
    def first_claim(self) -> Lead | None:
        return Lead(*self.dispute.first) if self.dispute else None

    @property
    def has_stepped(self) -> bool:
        return self.dispute is not None and self.dispute.is_sudden and self.dispute.is_steady

    @property
    def behind_s(self) -> float:
        """How far the filter has lately trailed it, beyond what its jitter explains."""
        if self.state is RECEIVER_EXCLUDED:
            return 0.0
        sigma_s = math.sqrt(self.noise_variance / (2 * tuning.MISS_SMOOTHING_EPOCHS - 1))
        return max(0.0, abs(self._miss_s) - tuning.TRAILING_SIGMAS * sigma_s)

    @property
    def _has_come_back(self) -> bool:
        """Not if it never took its step back, and the clocks may have strayed so as to hide that."""
        step_s = self.dispute.step_s if self.dispute else 0.0
        may_have_strayed = (self._miss_s - step_s) ** 2 < tuning.FITS_SIGMAS**2 * self.filter_variance
        return abs(self._miss_s) <= self.worst_s / 2 and not (step_s and may_have_strayed)

    def contradicts(self, dispute: Dispute) -> bool:
        """It has been believed since, and is not merely slower to go the same way."""
        miss_s = dispute.lead.phase_s
        is_believed = (
            self.state is RECEIVER_GOOD and not self.dispute and self.believed_epoch > dispute.first.epoch
        )
        return is_believed and abs(self._miss_s - miss_s) > (1 - tuning.SAME_WAY) * abs(miss_s)

    def claim(self, epoch: int) -> Lead | None:
        """Where it puts the ensemble against the filter, while it is in dispute."""
        if not (dispute := self.dispute):
            return None
        lead = dispute.lead._replace(sigma_s=math.sqrt(self.noise_variance))
        if self.has_stepped:
            lead = lead._replace(frequency=0.0, frequency_sigma=0.0)
        return lead.at(epoch, self._interval_s)

    def shift(self, by_s: float) -> None:
        """The filter has gone back on some readings, so every miss is that much greater."""
        self._miss_s += by_s
        self._refused = deque((Miss(m.epoch, m.miss_s + by_s) for m in self._refused), self._refused.maxlen)
        if self.dispute:
            self.dispute = disputes.shifted(self.dispute, by_s)

    def start_over(self) -> None:
        self.state, self.accepted, self.dispute = ReceiverState.SILENT, 0, None
        self._miss_s = self._believed_miss_s = 0.0
        self._refused.clear()
        self.watch.clear()
        self._journal.clear(f"receiver {self.name}")

    def acquit(self) -> None:
        """A clock that reads it is at fault. That explains what it did last."""
        dispute = self.dispute
        self.start_over()
        self.dispute = dispute and disputes.drift_before_steps(dispute, self._interval_s)

    def missed(self, epoch: int) -> Ruling:
        if self._refused and epoch - self.read_epoch > tuning.LOST_EPOCHS:
            self._refused.clear()
        if self.accepted and epoch - self.read_epoch > tuning.LOST_EPOCHS:
            if self.state is RECEIVER_GOOD:
                text = (
                    f"receiver {self.name} is silent; check its antenna, its counter and the clock beside it"
                )
                self._journal.alarm(f"silent {self.name}", text)
            self.state, self.accepted, self.offset_s = ReceiverState.SILENT, 0, None
            self.watch.clear()
            undo_epoch = self.read_epoch - tuning.DISTRUSTED_EPOCHS
            self.believed_epoch = min(self.believed_epoch, undo_epoch)
            return Ruling(undo_epoch=undo_epoch)
        return _REFUSED

    def judge(
        self, epoch: int, innovation: Innovation, *, others_good: bool, proven: bool, room_rate: float
    ) -> Ruling:
        """A drift slower than `room_rate` is put down to the clocks."""
        self.read_epoch, sigma_s = epoch, math.sqrt(innovation.variance)
        self.filter_variance = innovation.variance - self.noise_variance
        if self._journal.alarms:
            self._journal.clear(f"silent {self.name}")
        if self.state is RECEIVER_EXCLUDED:
            self._refuse(Miss(epoch, innovation.miss_s), sigma_s, proven)
            return self._reconsider(innovation.miss_s, sigma_s, others_good)
        finding = self.watch.judge(innovation.miss_s / sigma_s)
        self._is_doubted = self.watch.rejected_run > 2
        if not epoch % 64:
            self._check_noise()
        if finding is ACCEPTED:
            self._miss_s += (innovation.miss_s - self._miss_s) / tuning.MISS_SMOOTHING_EPOCHS
            self._believed_miss_s = innovation.miss_s
            return self._accept(_BELIEVED)
        verdict, suspect_epochs, drift_sigmas = finding
        if verdict is not Verdict.DRIFT:
            self._refuse(Miss(epoch, innovation.miss_s), sigma_s, proven)
        if verdict is Verdict.OUTLIER:
            return _REFUSED
        # The rate at which the filter has been giving way.
        rate = drift_sigmas * self.filter_variance / sigma_s / self._interval_s
        if verdict is Verdict.DRIFT and not others_good and rate < room_rate:
            self._journal.note(
                f"receiver {self.name} and the clocks drift apart, which contradicts the site's figures; "
                "following the receiver; check the room's temperature, and run `clockchoir characterize`",
                warning=True,
            )
            self.watch.clear()
            return self._accept(Ruling(believed=True, drift=rate, drift_epochs=suspect_epochs))
        what = (
            f"stepped by {-innovation.miss_s * 1e9:+.0f} ns" if verdict is Verdict.STEP else "is running away"
        )
        against = "the other receivers and the clocks" if others_good else "the clocks"
        if not self.dispute:
            self._open(Miss(epoch, innovation.miss_s), epoch, is_step=False, proven=proven)
        self.exclude(f"it {what} against {against}", innovation.miss_s)
        return Ruling(undo_epoch=epoch - suspect_epochs)

    def _refuse(self, miss: Miss, sigma_s: float, proven: bool) -> None:
        refused = self._refused
        refused.append(miss)
        if self.dispute:
            if len(refused) > tuning.DISPUTE_READINGS // 2:
                noise_s = math.sqrt(self.noise_variance)
                middle = disputes.middle(refused)
                self.dispute = disputes.followed(self.dispute, middle, sigma_s, noise_s, self._interval_s)
        elif len(refused) == refused.maxlen and len({m.miss_s > 0 for m in refused}) == 1:
            first = disputes.middle(refused)
            # One that crept up to the gate has not stepped, however still it stands afterwards.
            jitter_s = math.sqrt(2 * self.noise_variance)
            is_step = abs(first.miss_s - self._believed_miss_s) > tuning.FITS_SIGMAS * jitter_s
            self._open(first, self.believed_epoch, is_step=is_step, proven=proven)

    def _open(self, miss: Miss, believed_epoch: int, *, is_step: bool, proven: bool) -> None:
        noise_s = math.sqrt(self.noise_variance)
        self.dispute = disputes.opened(
            miss, believed_epoch, noise_s, self._interval_s, is_step=is_step, has_past=proven
        )

    def _accept(self, ruling: Ruling) -> Ruling:
        self.accepted, self.believed_epoch, self.dispute = self.accepted + 1, self.read_epoch, None
        if self._refused:
            self._refused.clear()
        if self.accepted >= self._needed:
            self.state = RECEIVER_GOOD
        return ruling

    def exclude(self, why: str, miss_s: float) -> None:
        self._journal.alarm(
            f"receiver {self.name}",
            f"receiver {self.name} is excluded: {why}; check for spoofing, its antenna and its offset_s",
        )
        self.state, self.accepted, self._agreeing = RECEIVER_EXCLUDED, 0, 0
        self._miss_s, self.worst_s = self.dispute.lead.phase_s if self.dispute else miss_s, abs(miss_s)

    def _reconsider(self, innovation_s: float, sigma_s: float, others_good: bool) -> Ruling:
        self._miss_s += (innovation_s - self._miss_s) / tuning.MISS_SMOOTHING_EPOCHS
        self.worst_s = max(self.worst_s, abs(self._miss_s))
        limit_s = tuning.READMIT_SIGMAS * sigma_s
        if others_good:
            # Waiting costs little then, and growing doubt alone must not let a step back in.
            limit_s = min(limit_s, max(self.worst_s / 2, sigma_s))
        self._agreeing = self._agreeing + 1 if abs(self._miss_s) < limit_s else 0
        if self._agreeing < tuning.READMIT_EPOCHS:
            return _REFUSED
        if not others_good and not self._has_come_back:
            return Ruling(is_plausible=True)
        self.start_over()
        return _REFUSED

    def _check_noise(self) -> None:
        ratio, key = self.watch.noise_ratio, f"noise {self.name}"
        if ratio > tuning.RECEIVER_NOISE_RAISED:
            self._journal.alarm(
                key,
                f"receiver {self.name} is {ratio:.1f} times as noisy as the site file says, "
                "so bound_s may be too narrow; run `clockchoir characterize`",
            )
        elif ratio < tuning.RECEIVER_NOISE_CLEARED:
            self._journal.clear(key)
