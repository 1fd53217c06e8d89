"""Receivers that start further apart than the site file allows. A cable that nobody measured does that.

The filter is told to doubt such a receiver's offset, and so keeps the receivers' mean.
"""

import math
from collections.abc import Sequence

from clockchoir import tuning
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.modes import RECEIVER_EXCLUDED, RECEIVER_GOOD, ReceiverState
from clockchoir.site.tables import Site
from supervisor.tracking.estimator import Estimator, Innovation
from supervisor.tracking.sources import Source


class Calibration:
    """Owns which receivers' first miss was put down to a cable, and the alarm that says so."""

    def __init__(self, site: Site, sources: Sequence[Source], journal: Journal) -> None:
        self._sources, self._journal = sources, journal
        self._sigmas_s = [
            math.hypot(rx.jitter_s, rx.wander_s, rx.offset_uncertainty_s) for rx in site.receivers.values()
        ]
        self._uncalibrated: set[Source] = set()

    @property
    def is_any_excluded(self) -> bool:
        return any(source.state is RECEIVER_EXCLUDED for source in self._uncalibrated)

    def forget(self) -> None:
        self._uncalibrated.clear()
        self._journal.clear("calibration")

    def takes_for_cable(self, index: int, innovation: Innovation) -> bool:
        """A first reading that is as far out as an antenna cable explains, with no majority against it."""
        source, miss_s = self._sources[index], innovation.miss_s
        agreeing = sum(other.accepted > 0 for other in self._sources) - len(self._uncalibrated)
        is_first = not source.accepted and source.state is ReceiverState.SILENT
        is_far = 3 * math.sqrt(innovation.variance) < abs(miss_s) < tuning.CABLE_S
        if not (is_first and agreeing == 1 and is_far):
            return False
        self._uncalibrated.add(source)
        self._journal.alarm(
            "calibration",
            f"receiver {source.name} started {-miss_s * 1e9:+.0f} ns from the others; "
            "the clocks keep their mean, and bound_s allows for it; measure the cables and set offset_s",
        )
        return True

    def takes_for_mended(self, index: int, estimator: Estimator) -> bool:
        """An excluded receiver has come to rest at another one, from which the filter had learnt it apart."""
        source = self._sources[index]
        if source.state is not RECEIVER_EXCLUDED or not source.dispute or source.dispute.lead.is_moving:
            return False
        offsets_s = estimator.state[[wander + 1 for wander in estimator.model.wanders]]
        for other, rival in enumerate(self._sources):
            learnt_s = abs(offsets_s[index] - offsets_s[other])
            before_s = estimator.receiver_error_s(other) - estimator.receiver_error_s(index)
            apart_s = abs(before_s + source.dispute.lead.phase_s)
            usual_s = tuning.FITS_SIGMAS * math.hypot(self._sigmas_s[index], self._sigmas_s[other])
            is_believed = rival.state is RECEIVER_GOOD and not rival.dispute
            if is_believed and apart_s < usual_s < learnt_s and apart_s < learnt_s / 2:
                text = f"believing receiver {source.name}, which has come to agree with {rival.name}"
                self._journal.note(text, warning=True)
                self.forget()
                return True
        return False
