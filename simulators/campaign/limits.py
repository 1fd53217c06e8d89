"""What a site may be asked for: how far it can slew, how close it keeps, and how long it may take."""

import math
from dataclasses import replace

from clockchoir import tuning
from clockchoir.design import Design
from clockchoir.model import process_covariance
from clockchoir.site.tables import Site
from simulators.campaign.sites import STANDOFF_EPOCHS
from simulators.world.scenario import Scenario

STAY_EPOCHS = 150  # Recovered for so long is recovered: it outlasts the readmission of a receiver.
_SLEW_EPOCHS = 200  # The largest drawn step takes this long to slew, which keeps a run short.
_QUALIFYING_S = 30.0  # Of readings, before the supervisor steers.
_FIRST_SLEW_STARTS = 3  # Times the shortest cold start: by then a drawn offset has been slewed out.
_LEAST_EPOCHS = 400  # Even without a fault, a run goes on past the proof and a few saves.
_ROOM_EPOCHS, _ROOM_S = 1500, 600.0  # The longer counts: a room needs time to warm up, and a clock to follow.
_SLOW_STEP_EPOCHS = 520  # A small frequency step shows only in the longest running mean.
_PATIENCE_EPOCHS, _PATIENCE_S = 1800, 900.0  # The longer counts: a quarantine, and a clock left out after it.
_ALIGN_AGAIN_EPOCHS = 3600  # An agent moves its pulse no more often.
_SLEW_MARGIN = 4  # Out after a wrong witness and back again, each at half speed on average.
_SIGMAS = 6.0  # So that noise alone never fails a run.
_CABLE_S = 5e-9  # Clocks this close count as agreeing.


def acquiring_epochs(site: Site) -> int:
    """About how long a cold start takes, at the least."""
    return max(30, round(_QUALIFYING_S / site.interval_s))


def reach_s(site: Site) -> float:
    """The largest step that is drawn. Several together are still not too far to slew."""
    return min(site.slew_limit * _SLEW_EPOCHS * site.interval_s, site.sync.max_slew_offset_s / 10)


def needs_operator(site: Site) -> bool:
    """Its stand-off is too long to wait out."""
    return not 0 < site.tracking.standoff_s / site.interval_s <= STANDOFF_EPOCHS[1] + 1


def causes_end_s(scenario: Scenario) -> float:
    """When the last fault ends or, if it lasts, begins; and every clock has warmed up."""
    ends_s = [0.0]
    for fault in scenario.truth.faults:
        ends_s.append(fault.start_s + (fault.duration_s or 0.0))
        if fault.kind == "clock_power_cycle":
            ends_s[-1] += max(scenario.warm_up_s(name) for name in scenario.site.clocks if fault.hits(name))
    return max(ends_s)


def earliest_end_s(scenario: Scenario) -> float:
    """A run that looks well before this may not have felt its faults yet."""
    interval_s = scenario.site.interval_s
    return max(
        max(_ROOM_EPOCHS * interval_s, _ROOM_S) if scenario.rooms else _LEAST_EPOCHS * interval_s,
        causes_end_s(scenario) + STAY_EPOCHS * interval_s,
        *(
            fault.start_s + _SLOW_STEP_EPOCHS * interval_s
            for fault in scenario.faults("clock_frequency_step")
        ),
    )


def with_deadline(scenario: Scenario) -> Scenario:
    """The same, lasting for as long as its recovery may take."""
    site, end_s = scenario.site, causes_end_s(scenario)
    moved_s, alignments = 0.0, 0
    for fault in scenario.truth.faults:
        if fault.kind != "outliers" and abs(fault.size_s or 0.0) > site.sync.max_slew_offset_s:
            alignments += 1
        elif fault.kind != "outliers":
            rate = abs(fault.rate or fault.size or 0.0)
            moved_s += abs(fault.size_s or 0.0) + rate * (min(fault.end_s, end_s) - fault.start_s)
    # A clock that nobody steers runs at its own frequency.
    moved_s += max(abs(c.phase_s) + abs(c.frequency) * end_s for c in map(scenario.clock, site.clocks))
    # One whose agent stops during the first slew goes on at that rate, and is brought back more gently.
    first_slew_end_s = _FIRST_SLEW_STARTS * acquiring_epochs(site) * site.interval_s
    stops = [f for f in scenario.faults("agent_crash", "host_stall") if f.start_s < first_slew_end_s]
    overshot_s = tuning.RETURN_SLOWER * sum(fault.duration_s or 0.0 for fault in stops)
    deadline_s = (
        earliest_end_s(scenario)
        + (0.0 if needs_operator(site) else site.tracking.standoff_s)
        + _SLEW_MARGIN * (moved_s / site.slew_limit + site.period_s)
        + overshot_s
        + max(0, alignments - 1) * _ALIGN_AGAIN_EPOCHS * site.interval_s
        + max(_PATIENCE_EPOCHS * site.interval_s, _PATIENCE_S)
    )
    return replace(scenario, truth=scenario.truth.model_copy(update={"duration_s": math.ceil(deadline_s)}))


def together_s(site: Site) -> float:
    """How far apart recovered clocks may be. A longer graph is slower and has more links to add up."""
    wander_s = max(
        math.hypot(
            clock.noise.holdover_sigma_s(site.interval_s),
            clock.device.steer_step * site.interval_s if clock.device else 0.0,
        )
        for clock in site.clocks.values()
    )
    link_s = max((link.rms_noise_s for link in site.links if link.to in site.clocks), default=0.0)
    return _CABLE_S + _SIGMAS * len(site.clocks) * math.hypot(wander_s, link_s)


def near_s(site: Site, design: Design, duration_s: float) -> float:
    """How far from true time a recovered clock may be; infinite if the site does not steer to it."""
    if not site.steers_to_gnss:
        return math.inf
    receiver_s = max(
        math.hypot(
            receiver.wander_s,
            receiver.offset_uncertainty_s,
            math.sqrt(process_covariance(receiver.white_fm, receiver.random_walk_fm, duration_s)[0, 0]),
        )
        for receiver in site.receivers.values()
    )
    return together_s(site) + _SIGMAS * math.hypot(design.usual_error_s(site), receiver_s)
