"""Clocks whose account of the time differs from the one that is steered by, until something decides."""

import math
from collections.abc import Mapping, Sequence

from clockchoir import tuning
from clockchoir.model import ClockNoise
from clockchoir.protocol.journal import Journal
from supervisor.leads import Evidence, Lead
from supervisor.saved import Anchor, Rival


def _leans_to(lead: Lead, account: Lead) -> bool:
    """The account is nearer to that lead than to the time that is steered by."""
    return abs(account.phase_s - lead.phase_s) < abs(account.phase_s)


def _has_had_time(witness: ClockNoise, rival: ClockNoise, lead: Lead, age_s: float) -> bool:
    """A noisier clock than the rival is slower to show a drift, and until then merely goes along with it."""
    excess_variance = max(0.0, witness.white_fm**2 - rival.white_fm**2) * age_s
    return lead.phase_s**2 >= tuning.SHOWN_DRIFT_SIGMAS**2 * excess_variance


class Rivals:
    """Owns the dissenting accounts. The bound covers each one that is not outvoted."""

    def __init__(self, interval_s: float, journal: Journal) -> None:
        self._interval_s, self._journal = interval_s, journal
        self.all: list[Rival] = []

    def open_leads(self) -> list[Lead]:
        return [rival.lead for rival in self.all if not rival.outvoted_epochs]

    def open_clocks(self) -> set[str]:
        return {rival.clock for rival in self.all if not rival.outvoted_epochs}

    def add(self, clock: str, anchor: Anchor, lead: Lead) -> None:
        self.all.append(Rival(clock, anchor, lead, Lead(lead.epoch, 0.0)))
        if len(self.all) > tuning.MOST_ACCOUNTS:
            self.all.remove(min(self.all, key=lambda r: (not r.outvoted_epochs, abs(r.lead.phase_s))))

    def vote(
        self, epoch: int, supporters: Mapping[str, tuple[Anchor, Lead]], noises: Mapping[str, ClockNoise]
    ) -> Rival | None:
        """Lets the witnesses decide. Returns a rival that has won.

        A side wins with more clear voices than the other has, counting those that only lean its way.
        """
        leads = [rival.lead.at(epoch, self._interval_s) for rival in self.all]
        kept, winner = [], None
        for rival, lead in zip(self.all, leads, strict=True):
            # A clock that took its time from the others since then adds nothing to their word.
            voices = {
                n: a for n, (anchor, a) in supporters.items() if anchor.first_epoch <= rival.anchor.epoch
            }
            accounts, age_s = voices.values(), (epoch - rival.anchor.epoch) * self._interval_s
            against = [
                not lead.less(account).is_noise
                and _has_had_time(noises[name], noises[rival.clock], lead, age_s)
                for name, account in voices.items()
            ]
            leaning_against = sum(
                is_clear or not _leans_to(lead, a) for is_clear, a in zip(against, accounts, strict=True)
            )
            others = [(r.clock, other) for r, other in zip(self.all, leads, strict=True)]
            allies = {clock for clock, other in others if lead.less(other).is_noise}
            leaning_for = allies | {clock for clock, other in others if _leans_to(lead, other)}
            if len(allies) > max(leaning_against, 1) and not lead.is_noise:
                winner = rival
            outvoted_epochs = rival.outvoted_epochs + 1 if sum(against) > len(leaning_for) else 0
            if outvoted_epochs < tuning.VERDICT_EPOCHS:
                kept.append(rival._replace(outvoted_epochs=outvoted_epochs))
        self.all = kept
        return winner

    def weigh(self, epoch: int, evidence: Sequence[Evidence]) -> Rival | None:
        """Lets the receivers decide. Returns a rival that they bear out."""
        kept, winner = [], None
        for rival in self.all:
            lead, agrees, score = rival.lead.at(epoch, self._interval_s), False, 0
            taken = rival.taken.at(epoch, self._interval_s)
            for reading in (reading for reading in evidence if self._may_judge(reading, rival)):
                miss_s, sigma_s = reading.miss_s + taken.phase_s, math.hypot(reading.sigma_s, lead.sigma_s)
                ours, theirs = abs(miss_s) / sigma_s, abs(miss_s - lead.phase_s) / sigma_s
                agrees |= abs(reading.miss_s) < tuning.FITS_SIGMAS * reading.sigma_s
                score += theirs < tuning.FITS_SIGMAS and ours > tuning.GATE_SIGMAS
                score -= ours < tuning.FITS_SIGMAS and theirs > tuning.GATE_SIGMAS
            score = rival.score + (score > 0) - (score < 0)
            taken = Lead(
                epoch,
                taken.phase_s + sum(reading.taken_s for reading in evidence),
                taken.frequency + sum(reading.taken_frequency for reading in evidence),
            )
            rival = rival._replace(taken=taken, score=score, agreed_epochs=rival.agreed_epochs + agrees)
            if score >= tuning.DECIDING_READINGS and not rival.outvoted_epochs:
                winner = rival
            if score > -tuning.DECIDING_READINGS and rival.agreed_epochs < tuning.REPROVEN_EPOCHS:
                kept.append(rival)
        self.all = kept
        return winner

    def _may_judge(self, reading: Evidence, rival: Rival) -> bool:
        """A receiver that has disagreed with both sides will meet either of them by chance."""
        if not (first := reading.disputed):
            return True
        later_epochs = first.epoch - rival.anchor.epoch
        if later_epochs <= tuning.DETACH_EPOCHS:
            # While the clocks were parting, its miss could be any share of their gap.
            return later_epochs >= -tuning.DETACH_EPOCHS
        return _leans_to(rival.lead.at(first.epoch, self._interval_s), first)

    def side_with(self, lead: Lead) -> list[Rival]:
        """That account is now the one steered by. Returns those who gave it."""
        seen = [(rival, rival.lead.at(lead.epoch, self._interval_s).less(lead)) for rival in self.all]
        self.all = [
            Rival(rival.clock, rival.anchor, left, Lead(lead.epoch, 0.0))
            for rival, left in seen
            if not left.is_noise
        ]
        return [rival for rival, left in seen if left.is_noise]

    def report(self, epoch: int) -> None:
        """Call once an epoch."""
        standing = [rival for rival in self.all if not rival.outvoted_epochs]
        if standing and epoch - standing[0].anchor.epoch > tuning.DETACH_EPOCHS:
            lead_s = standing[0].lead.at(epoch, self._interval_s).phase_s
            self._journal.alarm(
                "rival",
                f"clock {standing[0].clock} parted from the others by {-lead_s * 1e9:+.0f} ns, and nothing "
                "shows which moved; bound_s covers both until a receiver or a third clock decides",
            )
        elif not standing:
            self._journal.clear("rival")
