"""Clock d comes to a running ring, and one of its links has its cables swapped."""

import numpy as np
import pytest

from clockchoir.site.loading import parse_site
from simulators.campaign.checks import is_outside
from simulators.engines.cores import CoresEngine
from tests.benches import NS, fault, scenario, site_document, told

ARRIVAL_S = 100


def with_newcomer(links, duration_s, phase_s, faults=()):
    """The first link is the swapped one."""
    document = site_document(beside="a")
    document["clocks"]["d"] = document["clocks"]["a"]
    document["links"] += [{"at": at, "to": to, "model": "ticc"} for at, to in links]
    faults = [fault("agent_crash", 0, ARRIVAL_S, "d"), *faults]
    truth = {"clocks": {"d": {"phase_s": phase_s}}, "links": {"-".join(links[0]): {"swapped": True}}}
    return CoresEngine(scenario(parse_site(document), duration_s, 1, faults, **truth))


def assert_unnoticed(run):
    assert {*run.mode[ARRIVAL_S:], *run.clock_modes[ARRIVAL_S:, :3].ravel()} == {"tracking"}
    assert run.bound_s[ARRIVAL_S:].max() < 40 * NS and not is_outside(run).any()
    assert np.ptp(run.clocks[ARRIVAL_S:, :3]) < 6 * NS and "from where they seem" not in told(run)


@pytest.mark.parametrize("phase_s", [400 * NS, 0.0], ids=["apart", "in step"])
def test_a_newcomer_that_reads_the_link_stops_only_itself(phase_s):
    run = with_newcomer(["da", "db"], 220, phase_s).run()
    assert "d: link d-a moves against the steering, so steering has stopped" in told(run)
    assert_unnoticed(run)


def test_a_member_that_reads_the_link_sets_it_aside_until_the_newcomer_restarts():
    engine = with_newcomer(["ad"], 290, 400 * NS, [fault("agent_crash", 160, 4, "d")])
    member = engine.stations["a"]
    engine.run_until(160)
    assert "restart the agent of d" in "".join(member.core.journal.alarms.values())
    assert abs(engine.stations["d"].steer) < 1e-11, "it has gone back to the steer that it came with"
    member.links = [(*wiring, 1, is_dmtd) for *wiring, _, is_dmtd in member.links]
    run = engine.run()
    assert run.clock_modes[-1, 3] == "following" and not member.core.journal.alarms
    assert_unnoticed(run)
