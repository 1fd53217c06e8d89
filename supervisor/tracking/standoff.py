"""When every receiver disagrees with the clocks: who gives way, and the doubt that is left."""

import math
from collections.abc import Mapping, Sequence

from clockchoir import tuning
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.modes import RECEIVER_EXCLUDED, RECEIVER_GOOD
from clockchoir.site.tables import Site
from supervisor.leads import Lead
from supervisor.tracking.disputes import after_a_step, before_steps, is_cleared, is_open, last_word
from supervisor.tracking.drag import Drag
from supervisor.tracking.estimator import Innovation
from supervisor.tracking.sources import Source


class Standoff:
    """Owns the stand-off's timer, and the accounts that were overruled without being disproved."""

    def __init__(self, site: Site, clock_states: int, journal: Journal) -> None:
        self._site, self._journal = site, journal
        self.since_epoch: int | None = None
        self.overruled: list[Lead] = []
        """The bound covers them until an operator accepts the receivers, or these come back."""
        self.last_words: list[Lead] = []
        """Of receivers that fell silent as they led the filter away. Open until any receiver is believed."""
        self.rivals: Sequence[Lead] = ()
        """What dissenting clocks say in this epoch. To overrule the clocks is to overrule those too."""
        self.drag = Drag(site.interval_s, clock_states)

    @property
    def _lasting(self) -> list[Lead]:
        return self.overruled + self.drag.leads[: self.drag.is_held]

    def review(self, epoch: int, sources: Sequence[Source]) -> list[Source]:
        """Call once an epoch. Returns the receivers that are heard, if all of them are excluded."""
        heard = [source for source in sources if epoch - source.read_epoch <= tuning.LOST_EPOCHS]
        excluded = [source for source in heard if source.state is RECEIVER_EXCLUDED]
        self._report_tie(heard, excluded)
        # A receiver that is about to be excluded too does not end it.
        if any(source.state is RECEIVER_GOOD and not source.dispute for source in heard):
            self.since_epoch = None
        if len(excluded) < len(heard) or not heard:
            self._journal.clear("standoff")
            return []
        if self.since_epoch is None:
            self.since_epoch = epoch
        return excluded

    def give_way(self, epoch: int, excluded: Sequence[Source], *, proven: bool, is_vouched: bool) -> bool:
        """True if those receivers are now to be believed. Otherwise the operator is asked.

        `is_vouched` if the clocks' time, proven or not, has had enough readings to be given a bound.
        """
        assert self.since_epoch is not None
        limit_s, names = self._site.tracking.standoff_s, ", ".join(source.name for source in excluded)
        if not proven and not any(source.dispute and is_cleared(source.dispute) for source in excluded):
            self._journal.note(f"believing {names} afresh, as the clocks' time was not proven", warning=True)
            if is_vouched:
                self.overrule(epoch, excluded)
            else:
                self._see_from(epoch, excluded)
            return True
        are_met = [any(self._has_stepped_to(source, lead) for source in excluded) for lead in self._lasting]
        if any(are_met):
            self._journal.note(
                f"believing {names}, back on the time that the clocks kept before", warning=True
            )
            if not all(are_met):
                # One of several accounts may be met by chance, so the clocks' present one stays open.
                self.overruled += [Lead(epoch, 0.0)]
            self._see_from(epoch, excluded)
            return True
        waited_s = (epoch - self.since_epoch) * self._site.interval_s
        if 0 < limit_s <= waited_s and all(source.still_disagrees for source in excluded):
            self._journal.note("believing the receivers, and acquiring their time afresh", warning=True)
            self.overrule(epoch, excluded)
            return True
        doubt = "one clock cannot tell which is wrong; " if len(self._site.clocks) == 1 else ""
        after = f", or wait {limit_s:g} s" if limit_s else ""
        self._journal.alarm(
            "standoff",
            f"every receiver ({names}) disagrees with the clocks; {doubt}"
            f"if the receivers are right, run `clockchoir accept-gnss`{after}",
        )
        return False

    def overrule(self, epoch: int, believed: Sequence[Source]) -> None:
        """These receivers are believed against the clocks."""
        self.overruled += [Lead(epoch, 0.0), *self.rivals]
        for source in believed:
            if source.dispute and (claim := source.claim(epoch)):
                if is_open(source.dispute):
                    self.overruled += before_steps(source.dispute, claim)
                self.overruled += after_a_step(source.dispute, claim)
        self._see_from(epoch, believed)

    def hear_last_word(self, source: Source, undone: Mapping[int, Innovation]) -> None:
        """The filter does without those readings, but they may have been right."""
        if lead := last_word(undone, math.sqrt(source.noise_variance), self._site.interval_s):
            self.last_words.append(lead)

    def shift(self, epoch: int, by_s: float) -> None:
        """The filter is about to move by so much, and not because it is dragged."""
        moved = Lead(epoch, by_s)
        self.overruled = [lead.at(epoch, self._site.interval_s).less(moved) for lead in self._lasting]
        self.drag.forget()

    def end(self) -> None:
        self.since_epoch = None
        self._journal.clear("standoff")

    def forget(self) -> None:
        self.overruled = []
        self.drag.forget()
        self.report()

    def begin_afresh(self) -> None:
        """The filter is about to be replaced, and its copies with it."""
        self.overruled = self._lasting
        self.drag.forget()
        self.end()

    def report(self) -> None:
        if not (lasting := self._lasting):
            self._journal.clear("overruled")
            return
        leads = [lead.at(self._journal.epoch, self._site.interval_s) for lead in lasting]
        furthest_s = max((lead.phase_s for lead in leads), key=abs)
        text = (
            f"the receivers are followed, though {furthest_s * 1e9:+.0f} ns from the clocks' own time; "
            "bound_s covers both; if the receivers are right, run `clockchoir accept-gnss`"
        )
        self._journal.alarm("overruled", text)

    def _see_from(self, epoch: int, believed: Sequence[Source]) -> None:
        """The filter moves to those receivers, so each account is now seen from there."""
        interval_s = self._site.interval_s
        claims = [source.claim(epoch) or Lead(epoch, 0.0) for source in believed]
        seen = [account.at(epoch, interval_s).less(claim) for claim in claims for account in self._lasting]
        self.overruled = []
        self.drag.forget()
        for lead in sorted(seen, key=lambda lead: -abs(lead.phase_s)):
            if not any(lead.less(kept).is_noise for kept in [Lead(epoch, 0.0), *self.overruled]):
                self.overruled.append(lead)
        # The filter is about to lose the doubt that it gained in holdover, so each account must bear it.
        doubt_s = math.sqrt(max(source.filter_variance for source in believed))
        self.overruled = [
            lead._replace(sigma_s=math.hypot(lead.sigma_s, doubt_s))
            for lead in self.overruled[: tuning.MOST_ACCOUNTS]
        ]
        self.report()

    def _has_stepped_to(self, source: Source, account: Lead) -> bool:
        """Judged when it stepped, as an account that moves will pass any receiver sooner or later."""
        if not (source.dispute and source.has_stepped):
            return False
        epoch, miss_s = source.dispute.first
        lead = account.at(epoch, self._site.interval_s)
        limit_s = tuning.DISSENT_SIGMAS * math.hypot(lead.sigma_s, math.sqrt(source.noise_variance))
        return abs(lead.phase_s - miss_s) < min(limit_s, abs(miss_s) / 2)

    def _report_tie(self, heard: Sequence[Source], excluded: Sequence[Source]) -> None:
        if len(heard) == 2 == len(excluded) + 1 and excluded[0].dispute and not excluded[0].dispute.has_past:
            names = " and ".join(source.name for source in heard)
            text = f"receivers {names} disagree from the start, and two cannot tell which is right"
            self._journal.alarm(
                "tie", f"{text}; {excluded[0].name} is left out, and bound_s covers both; check each offset_s"
            )
        elif not excluded:
            self._journal.clear("tie")
