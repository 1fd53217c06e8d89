from simulators.campaign.draw import draw
from simulators.campaign.shrink import shrink
from tests.benches import DMTD, bench, scattered, scenario

SITE = bench("abcde", link=DMTD, interval_s=2, tracking={"method": "h2", "period_s": 200})
FAULTS = [
    {"kind": "gnss_outage", "target": "gc", "start_s": 500, "duration_s": 40},
    {"kind": "agent_crash", "target": "d", "start_s": 634, "duration_s": 246},
    {"kind": "clock_phase_step", "target": "b", "start_s": 668, "size_s": 1.23e-6},
]
LARGE = scenario(SITE, 5000, faults=FAULTS, clocks=scattered(SITE, 1))


def steps_during_a_crash(case):
    return any(
        crash.is_active(step.start_s)
        for crash in case.faults("agent_crash")
        for step in case.faults("clock_phase_step")
    )


def test_only_what_the_failure_needs_is_left():
    small = shrink(LARGE, steps_during_a_crash)
    site, (crash, step) = small.site, small.truth.faults
    assert steps_during_a_crash(small)
    assert (list(site.clocks), site.receivers, len(site.links)) == (["b", "d"], {}, 1)
    assert (site.interval_s, site.tracking.method, site.links[0].dmtd) == (1, "allan", None)
    assert (step.start_s, step.size_s) == (330, 1e-6) and crash.duration_s < 30
    assert not small.truth.clocks


def test_rooms_are_kept_only_if_the_failure_needs_them():
    warm = next(case for case in map(draw, range(100)) if len(case.rooms) > 2)
    assert not shrink(warm, lambda _: True).rooms
    small = shrink(warm, lambda case: "a" in case.rooms)
    assert small.rooms == {"a": warm.rooms["a"]} and not small.clock("a").phase_s


def test_the_effort_is_bounded_and_a_failure_is_never_lost():
    tried = []
    assert shrink(LARGE, tried.append, most_tries=5) is LARGE
    assert len(tried) == 5
