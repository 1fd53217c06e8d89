"""What the receivers say of the time, beyond what the filter has made of them. The bound must cover it."""

from clockchoir import tuning
from clockchoir.protocol.modes import RECEIVER_EXCLUDED, RECEIVER_GOOD
from clockchoir.site.graph import Graph
from supervisor.ensemble.positions import locate
from supervisor.ensemble.roster import Roster
from supervisor.leads import Lead
from supervisor.tracking import disputes
from supervisor.tracking.gnss import Gnss


def open_leads(gnss: Gnss) -> list[Lead]:
    """Every account, other than the filter's, that receivers have left standing."""
    leads = gnss.standoff.overruled + gnss.standoff.last_words + gnss.standoff.drag.leads
    if not (estimator := gnss.filter):
        return leads
    is_any_excluded = RECEIVER_EXCLUDED in [source.state for source in gnss.sources]
    for index, source in enumerate(gnss.sources):
        if (dispute := source.dispute) and disputes.is_open(dispute):
            # If it is right, then so is what the filter has put down to its wander and offset.
            lead = dispute.lead._replace(phase_s=dispute.lead.phase_s - estimator.receiver_error_s(index))
            leads += [lead, *disputes.before_steps(dispute, lead)]
        if dispute:
            # Its noise alone must not widen a bound that the clocks keep narrow.
            leads += [
                Lead(estimator.epoch, account.phase_s)
                for account in disputes.after_a_step(dispute, dispute.lead)
                if abs(account.phase_s) > tuning.FITS_SIGMAS * account.sigma_s
            ]
        if is_any_excluded and source.state is RECEIVER_GOOD:
            # What the filter takes for this receiver's own error, it may have learnt from the excluded one.
            leads.append(Lead(estimator.epoch, -estimator.receiver_error_s(index)))
    return leads


def furthest_unheeded_s(graph: Graph, gnss: Gnss, roster: Roster) -> float:
    """The largest error that receivers show while the filter is deaf to them, unless they are excluded.

    It is deaf while no mean can be formed, or only clocks outside the ensemble read them.
    """
    assert gnss.filter
    if not roster.is_heard:
        readings_s = gnss.readings.of_claimants(roster)
    elif gnss.believed_epoch < roster.applied.epoch and gnss.readings.has_stray_reader(roster):
        readings_s = gnss.readings.through_strays(roster, locate(graph, roster), gnss.error.frequency)
    else:
        return 0.0
    errors_s = [
        abs(reading_s - gnss.filter.receiver_error_s(index))
        for index, reading_s in readings_s
        if gnss.sources[index].state is not RECEIVER_EXCLUDED
    ]
    return max(errors_s, default=0.0)
