"""Stand-ins that take one protection out of the cores, so that tests can show what it is worth."""

import math
from unittest.mock import patch

from clockchoir import tuning
from clockchoir.estimation.innovations import Verdict
from clockchoir.protocol.messages import Plan
from node_agent.control.law import SyncLaw
from node_agent.control.links import Links
from node_agent.control.membership import Membership
from node_agent.control.neighbour import View
from supervisor.tracking.estimator import Estimator
from supervisor.tracking.sources import Ruling, Source

_believe = Links._believe


def _believe_outliers(links, *arguments):
    _believe(links, *arguments)
    return True


def _believe_jumps(links, link, theirs, free_s, epoch):
    sigmas = (free_s - links._filter.state[2 * link.index]) / math.sqrt(links._filter.variance(link.index))
    return link.watch.judge(sigmas).verdict is not Verdict.OUTLIER


def _believe_receiver(source, epoch, *_, **__):
    source.read_epoch = epoch
    return source._accept(Ruling(believed=True))


_STAND_INS = {
    "reconcile_flows": (View, "flow_mismatch", 0.0),
    "reject_outliers": (Links, "_believe", _believe_outliers),
    "detect_jumps": (Links, "_believe", _believe_jumps),
    "reset_flows": (SyncLaw, "_has_stranded_flow", lambda *_: False),
    "probation": (Membership, "_probation_s", lambda *_: 0.0),
    "detach_islands": (tuning, "DETACH_EPOCHS", 10**9),
    "check_receivers": (Source, "judge", _believe_receiver),
    "distrust_last_samples": (Estimator, "forget", lambda *_: {}),
    "expire_corrections": (Plan, "total_at", lambda plan, _: plan.total),
}


def lacking(guard):
    return patch.object(*_STAND_INS[guard])
