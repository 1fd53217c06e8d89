"""A site as an operator sees it: one judgement for `clockchoir status`, the page and the metrics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

from pydantic import BaseModel, ConfigDict

from clockchoir.protocol.messages import UNKNOWN_BOUND_S
from clockchoir.protocol.modes import EnsembleMode, LinkState, NodeMode, ReceiverState
from clockchoir.protocol.statuses import AgentStatus, CompensationStatus, Learning, SupervisorStatus
from clockchoir.site.links import Link
from clockchoir.site.tables import Site


class State(StrEnum):
    OK = "ok"
    DEGRADED = "degraded"
    """Locked, with something to attend to."""
    UNLOCKED = "unlocked"
    NO_SUPERVISOR = "no_supervisor"
    NO_BROKER = "no_broker"


class Grade(StrEnum):
    GOOD = "good"
    WARNING = "warning"
    BAD = "bad"
    IDLE = "idle"
    """Out of use on purpose, or nothing is known of it."""


class Absence(StrEnum):
    """Stands in place of an agent's mode."""

    DOWN = "down"
    STALE = "stale"
    UNHEARD = "unheard"


UNKNOWN = "unknown"
_CLOCK_GRADES: Mapping[str, Grade] = {
    NodeMode.TRACKING: Grade.GOOD,
    NodeMode.FOLLOWING: Grade.GOOD,
    NodeMode.WARMING_UP: Grade.WARNING,
    NodeMode.ACQUIRING: Grade.WARNING,
    NodeMode.HOLDOVER: Grade.WARNING,
    NodeMode.OUT_OF_SERVICE: Grade.IDLE,
}
_LINK_GRADES: Mapping[str, Grade] = {
    LinkState.GOOD: Grade.GOOD,
    LinkState.UNCONFIRMED: Grade.WARNING,
    UNKNOWN: Grade.IDLE,
}
_LINKS_UNUSED = (NodeMode.WARMING_UP, NodeMode.OUT_OF_SERVICE)
NEEDS_ATTENTION = (Grade.WARNING, Grade.BAD)


class _View(BaseModel):
    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)


class ClockView(_View):
    grade: Grade
    mode: NodeMode | Absence
    reason: str
    age_s: float | None
    """Of its agent's latest status."""
    weight: float | None
    offset_s: float | None
    """Its lead over the ensemble mean; null if it is not a member."""
    steer: float | None
    compensation: CompensationStatus | None = None
    device: str
    health: dict[str, float]
    counts: dict[str, int]


class ReceiverView(_View):
    grade: Grade
    state: str
    offset_s: float | None = None
    """Its lead over the ensemble mean."""
    noise_ratio: float | None = None


class LinkView(_View):
    at: str
    to: str
    grade: Grade
    state: str
    offset_s: float | None


class Alarm(_View):
    source: str
    text: str


class Happening(_View):
    time_s: float
    source: str
    text: str
    warning: bool


class Overview(_View):
    """What `clockchoir status --json` prints. Whatever is not known to be current is null or empty."""

    site: str
    state: State
    locked: bool
    """On GNSS time; or, at a site that does not steer to GNSS, the clocks keep one time."""
    reason: str
    mode: EnsembleMode | None
    time_s: float | None
    """The supervisor's, in seconds since 1970."""
    method: str
    bound_s: float | None
    """How far any member may be from true time; null when that is unknown."""
    bound_reason: str = ""
    """Why the bound is what it is, in one line."""
    tracking_error_s: float | None
    frequency_error: float | None
    aging_per_day: float | None
    correction: float | None
    web_url: str
    counts: dict[str, int]
    clocks: dict[str, ClockView]
    receivers: dict[str, ReceiverView]
    learning: Learning | None = None
    links: list[LinkView]
    alarms: list[Alarm]
    events: list[Happening]
    """Newest first."""


@dataclass(frozen=True)
class Report:
    """An agent's latest status."""

    status: AgentStatus
    age_s: float
    is_fresh: bool


@dataclass(frozen=True)
class Missing:
    """Why there is no current status of the supervisor."""

    state: State
    reason: str


def survey(
    site: Site,
    supervisor: SupervisorStatus | Missing,
    reports: Mapping[str, Report],
    events: Sequence[Happening],
) -> Overview:
    if isinstance(supervisor, Missing):
        top = SupervisorStatus(version=1, name="supervisor", online=False, reason=supervisor.reason[:2000])
    else:
        top = supervisor
    live = {name: r.status for name, r in reports.items() if r.is_fresh and r.status.online}
    clocks = {name: _clock(name, reports.get(name), live.get(name), top) for name in site.clocks}
    receivers = {name: _receiver(site, name, top) for name in site.receivers}
    links = [_link(link, live, clocks, receivers) for link in site.links]
    alarms = [
        Alarm(source=name, text=text)
        for name, status in ({"supervisor": top} | live).items()
        for text in status.alarms
    ]
    locked = top.mode is EnsembleMode.TRACKING or (top.mode is EnsembleMode.FREE_RUNNING and top.settled)
    parts: list[ClockView | ReceiverView | LinkView] = [*clocks.values(), *receivers.values(), *links]
    if isinstance(supervisor, Missing):
        state = supervisor.state
    elif not locked:
        state = State.UNLOCKED
    else:
        state = State.DEGRADED if alarms or any(p.grade in NEEDS_ATTENTION for p in parts) else State.OK
    is_apart = top.mode is EnsembleMode.FREE_RUNNING and not locked
    return Overview(
        site=site.name,
        state=state,
        locked=locked,
        reason="waiting for the clocks to agree" if is_apart else top.reason,
        mode=top.mode,
        time_s=top.time_s if top.online else None,
        method=top.method or site.tracking.method,
        bound_reason=top.bound_reason,
        bound_s=top.bound_s if top.bound_s is not None and top.bound_s < UNKNOWN_BOUND_S else None,
        tracking_error_s=top.tracking_error_s,
        frequency_error=top.frequency_error,
        aging_per_day=top.aging_per_day,
        correction=top.correction,
        web_url=top.web_url,
        counts=top.counts,
        clocks=clocks,
        receivers=receivers,
        learning=_learning(site, top.learning),
        links=links,
        alarms=alarms,
        events=list(events),
    )


def _learning(site: Site, learning: Learning | None) -> Learning | None:
    """Only of what this site file has, like the rest of the overview."""
    if not learning:
        return None
    clocks = {name: each for name, each in learning.clocks.items() if name in site.clocks}
    receivers = {name: each for name, each in learning.receivers.items() if name in site.receivers}
    return learning.model_copy(update={"clocks": clocks, "receivers": receivers})


def _clock(name: str, report: Report | None, live: AgentStatus | None, top: SupervisorStatus) -> ClockView:
    mode: NodeMode | Absence
    if live and live.mode:
        mode, reason = live.mode, live.reason
    elif not report:
        mode, reason = Absence.UNHEARD, "no status from its agent"
    elif not report.status.online:
        mode, reason = Absence.DOWN, report.status.reason
    else:
        mode, reason = Absence.STALE, "its agent has fallen silent"
    grade, member = _CLOCK_GRADES.get(mode, Grade.BAD), top.members.get(name)
    if mode is NodeMode.TRACKING and top.online and not member:
        grade, reason = Grade.WARNING, "the supervisor does not count it in the ensemble"
    elif grade is Grade.GOOD and live and live.alarms:
        grade, reason = Grade.WARNING, "see its alarms"
    return ClockView(
        grade=grade,
        mode=mode,
        reason=reason,
        age_s=report.age_s if report and report.status.online else None,
        weight=member.weight if member else None,
        offset_s=member.offset_s if member else None,
        steer=live.steer if live else None,
        compensation=live.compensation if live else None,
        device=live.device if live else "",
        health=live.health if live else {},
        counts=live.counts if live else {},
    )


def _receiver(site: Site, name: str, top: SupervisorStatus) -> ReceiverView:
    status = top.receivers.get(name)
    if not status:
        return ReceiverView(grade=Grade.IDLE, state=UNKNOWN)
    if status.state is ReceiverState.GOOD:
        grade = Grade.GOOD
    elif not site.steers_to_gnss:
        grade = Grade.IDLE
    else:
        # One that has readings and is still called silent is proving itself.
        is_proving = status.state is ReceiverState.SILENT and status.offset_s is not None
        grade = Grade.WARNING if is_proving else Grade.BAD
    return ReceiverView(
        grade=grade, state=status.state.value, offset_s=status.offset_s, noise_ratio=status.noise_ratio
    )


def _link(
    link: Link,
    live: Mapping[str, AgentStatus],
    clocks: Mapping[str, ClockView],
    receivers: Mapping[str, ReceiverView],
) -> LinkView:
    state, grade, offset_s = UNKNOWN, Grade.IDLE, None
    if reader := live.get(link.at):
        if receiver := receivers.get(link.to):
            state, grade = receiver.state, receiver.grade
        elif status := reader.links.get(link.to):
            state, offset_s = status.state.value, status.offset_s
            grade = _LINK_GRADES.get(state, Grade.BAD)
    if any(clocks[end].mode in _LINKS_UNUSED for end in (link.at, link.to) if end in clocks):
        grade = Grade.IDLE
    return LinkView(at=link.at, to=link.to, grade=grade, state=state, offset_s=offset_s)
