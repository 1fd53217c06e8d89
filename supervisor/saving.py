"""Gathers what the supervisor's parts keep across a restart."""

from clockchoir.site.tables import Site
from supervisor.ensemble.continuity import Continuity
from supervisor.ensemble.roster import Roster
from supervisor.learning.learner import Learner
from supervisor.saved import SavedSupervisor
from supervisor.tracking.bound import Bound
from supervisor.tracking.gnss import Gnss
from supervisor.tracking.planner import Planner


def saved_state(
    site: Site,
    roster: Roster,
    continuity: Continuity,
    gnss: Gnss,
    learner: Learner,
    planner: Planner,
    bound: Bound,
    pace_times: float,
) -> SavedSupervisor:
    shared = gnss.shared()
    assert roster.timescale is not None
    return SavedSupervisor(
        version=2,
        interval_s=site.interval_s,
        epoch=roster.applied.epoch + 1,
        timescale=roster.timescale,
        weights=roster.weights,
        marks={name: track.mark for name, track in roster.tracks.items() if track.mark},
        applied_s=roster.applied.phase_s + roster.applied.total * site.interval_s,
        applied=roster.applied.total,
        plan=planner.plan,
        receivers={name: receiver.offset_s for name, receiver in site.receivers.items()},
        excluded=gnss.excluded(),
        standoff_epoch=gnss.standoff.since_epoch,
        start_epoch=gnss.start_epoch,
        young_epoch=planner.young_epoch,
        state=gnss.filter.state.tolist() if gnss.filter else [],
        covariance=gnss.filter.covariance.tolist() if gnss.filter else [],
        agreed_epochs=gnss.agreed_epochs,
        has_tracked=planner.has_tracked,
        bound_s=bound.bound_s,
        threads={name: track.thread for name, track in roster.tracks.items() if track.mark},
        carried=continuity.save(),
        disputes={source.name: source.dispute for source in gnss.sources if source.dispute},
        overruled=list(gnss.standoff.overruled),
        last_words=list(gnss.standoff.last_words),
        coasting=gnss.standoff.drag.save(gnss.filter) if gnss.filter else [],
        believed_epoch=gnss.believed_epoch,
        unseen=bound.blindness.worst,
        pace_times=pace_times,
        learning=learner.save(),
        response=[shared.response.tolist(), *shared.covariance.tolist()],
    )
