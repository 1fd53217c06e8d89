"""Whether one receiver is believed."""

import math

from clockchoir.estimation.innovations import Guards, InnovationWatch, Verdict
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.modes import ReceiverState

LOST_EPOCHS = 30
DISTRUSTED_EPOCHS = 60
"""A receiver often goes wrong shortly before it goes quiet."""
READMIT_EPOCHS = 120
SLOWEST_SPOOF = 5e-11
"""A warm room moves a CSAC this much, so with no second witness a slower drift is put down to the clocks."""
# Longer than a link's, so that a clock which jumps is blamed before the receiver beside it.
_STEP_RUN = 14
# Multipath makes a real receiver's errors over a minute two to three times those of white noise.
_COLOUR = 3.0
_READMIT_SIGMAS = 3.0
_SMOOTHING_EPOCHS = 16
_QUALIFY_S, _QUALIFY_READINGS = 30.0, 8
_NOISE_ALARM_RATIO = 2.5


class Source:
    def __init__(
        self, name: str, interval_s: float, noise_variance: float, guards: Guards, journal: Journal
    ) -> None:
        self._interval_s, self._noise_variance = interval_s, noise_variance
        self.name, self._guards, self._journal = name, guards, journal
        self._needed = max(_QUALIFY_READINGS, round(_QUALIFY_S / interval_s))
        self.state = ReceiverState.SILENT
        self.watch = InnovationWatch(_STEP_RUN, _COLOUR)
        self.offset_s: float | None = None
        self.read_epoch = -(2**53)
        self.accepted = 0
        self.distrust_since: int | None = None
        """Set when readings that the filter has taken should be undone."""
        self.unexpected_rate = 0.0
        """Set when the clocks' frequency is less well known than the filter thinks."""
        self.worst_s = 0.0
        self._miss_s = 0.0
        self._agreeing = 0
        self._is_doubted = False

    @property
    def trust(self) -> int:
        return -1 if self.state is ReceiverState.EXCLUDED or self._is_doubted else 1

    def start_over(self) -> None:
        self.state, self.accepted, self.distrust_since = ReceiverState.SILENT, 0, None
        self.watch.clear()
        self._journal.clear(f"receiver {self.name}")

    def missed(self, epoch: int) -> None:
        if self.accepted and epoch - self.read_epoch > LOST_EPOCHS:
            if self.state is ReceiverState.GOOD:
                text = (
                    f"receiver {self.name} is silent; check its antenna, its counter and the clock beside it"
                )
                self._journal.alarm(f"silent {self.name}", text)
            self.state, self.accepted, self.offset_s = ReceiverState.SILENT, 0, None
            self.distrust_since = self.read_epoch - DISTRUSTED_EPOCHS
            self.watch.clear()

    def believes(self, epoch: int, innovation_s: float, variance: float, *, others_good: bool) -> bool:
        self.read_epoch = epoch
        if self._journal.alarms:
            self._journal.clear(f"silent {self.name}")
        if self.state is ReceiverState.EXCLUDED:
            self._reconsider(innovation_s, math.sqrt(variance), others_good)
            return False
        verdict = self.watch.judge(innovation_s / math.sqrt(variance))
        self._is_doubted = self.watch.rejected_run > 2
        if not epoch % 64:
            self._check_noise()
        if verdict is Verdict.DRIFT and not others_good:
            # The rate at which the filter has been giving way.
            rate = (
                self.watch.drift_sigmas
                * (variance - self._noise_variance)
                / math.sqrt(variance)
                / self._interval_s
            )
            if rate < SLOWEST_SPOOF:
                self._journal.note(
                    f"receiver {self.name} and the clocks drift apart, which contradicts the site's figures; "
                    "following the receiver; check the room's temperature, and run `clockchoir characterize`",
                    warning=True,
                )
                self.watch.clear()
                self.unexpected_rate, verdict = rate, Verdict.ACCEPT
        if verdict is Verdict.ACCEPT or not self._guards.check_receivers:
            self.accepted += 1
            if self.accepted >= self._needed:
                self.state = ReceiverState.GOOD
            return True
        if verdict is not Verdict.OUTLIER:
            what = (
                f"stepped by {-innovation_s * 1e9:+.0f} ns" if verdict is Verdict.STEP else "is running away"
            )
            against = "the other receivers and the clocks" if others_good else "the clocks"
            self.exclude(f"it {what} against {against}", innovation_s)
            self.distrust_since = epoch - self.watch.suspect_epochs
        return False

    def exclude(self, why: str, miss_s: float) -> None:
        self._journal.alarm(
            f"receiver {self.name}",
            f"receiver {self.name} is excluded: {why}; check for spoofing, its antenna and its offset_s",
        )
        self.state, self.accepted, self._agreeing = ReceiverState.EXCLUDED, 0, 0
        self._miss_s, self.worst_s = miss_s, abs(miss_s)

    def _reconsider(self, innovation_s: float, sigma_s: float, others_good: bool) -> None:
        self._miss_s += (innovation_s - self._miss_s) / _SMOOTHING_EPOCHS
        self.worst_s = max(self.worst_s, abs(self._miss_s))
        limit_s = _READMIT_SIGMAS * sigma_s
        if others_good:
            # Waiting costs little then, and growing doubt alone must not let a step back in.
            limit_s = min(limit_s, max(self.worst_s / 2, sigma_s))
        self._agreeing = self._agreeing + 1 if abs(self._miss_s) < limit_s else 0
        if self._agreeing >= READMIT_EPOCHS:
            self.start_over()

    def _check_noise(self) -> None:
        ratio, key = self.watch.noise_ratio, f"noise {self.name}"
        if ratio > _NOISE_ALARM_RATIO:
            self._journal.alarm(
                key,
                f"receiver {self.name} is {ratio:.1f} times as noisy as the site file says, "
                "so bound_s may be too narrow; run `clockchoir characterize`",
            )
        elif ratio < 0.75 * _NOISE_ALARM_RATIO:
            self._journal.clear(key)
