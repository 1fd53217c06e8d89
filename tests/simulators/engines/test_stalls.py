"""Epochs that an agent missed are no evidence against its clock, its links or its neighbours."""

import re

import numpy as np
import pytest

from clockchoir import tuning
from clockchoir.model import wrap
from simulators.engines.cores import CoresEngine
from tests.benches import DMTD, NS, bench, scenario, told, warnings

START_S = 200
TRUE_OF_A_STALL = "stood still|is not heard|no clock is heard|is silent|receivers can be used|no neighbour"


def stalled(site, targets, stall_s, after_s=150, faults=(), **keys):
    """Returns the run, and the timescales that the agents kept before the stall and at the end."""
    stalls = [
        {"kind": "host_stall", "start_s": START_S, "duration_s": stall_s} | ({"target": t} if t else {})
        for t in targets or [None]
    ]
    engine = CoresEngine(scenario(site, START_S + stall_s + after_s, 1, [*stalls, *faults], **keys))

    def timescales():
        return {station.core.membership.timescale for station in engine.stations.values()}

    engine.run_until(START_S)
    before = timescales()
    return engine.run(), before, timescales()


@pytest.mark.parametrize("targets", ["b", "abc", ""], ids=["one", "all agents", "all hosts"])
@pytest.mark.parametrize("stall_s", [1, 5, 7, tuning.SHORT_STALL_EPOCHS])
def test_a_short_stall_changes_no_mode(targets, stall_s):
    run, before, after = stalled(bench(), targets, stall_s, 50)
    assert (warnings(run), after) == ([], before)
    assert set(run.clock_modes[START_S + stall_s :].flat) == {"tracking"}


@pytest.mark.parametrize(
    ("names", "shape", "targets"),
    [
        ("a", "line", ""),
        ("ab", "line", "a"),
        ("abc", "ring", "b"),
        ("abc", "ring", ""),
        ("abcd", "line", "abcd"),
    ],
)
@pytest.mark.parametrize("stall_s", [16, 19, 21, 45, 79, 82, 400])
@pytest.mark.extended
def test_after_a_longer_stall_the_timescale_goes_on_and_nothing_is_blamed(names, shape, targets, stall_s):
    run, before, after = stalled(bench(names, shape, "a"), targets, stall_s)
    assert after == before
    assert [text for text in warnings(run) if not re.search(TRUE_OF_A_STALL, text)] == []
    assert set(run.clock_modes[-1]) <= {"tracking", "following"}
    assert np.ptp(run.clocks[-1]) < 2 * NS


@pytest.mark.parametrize(("shape", "targets"), [("ring", "d"), ("line", "cd"), ("line", "bcd")])
@pytest.mark.parametrize("stall_s", [30, 70, 1500])
def test_a_clock_that_strayed_in_a_stall_neither_claims_the_time_nor_pulls(shape, targets, stall_s):
    """With no supervisor to detach it."""
    site = bench("abcd", shape, "", clock={"white_fm": 3e-10})
    faults = [
        {"kind": "supervisor_crash"},
        *({"kind": "clock_phase_step", "target": t, "start_s": START_S + 5, "size_s": 8e-9} for t in targets),
    ]
    run, before, after = stalled(site, targets, stall_s, 200, faults)
    woken = slice(START_S + stall_s + 1, None)
    claims = np.isin(run.clock_modes[woken], ["tracking", "following"])
    assert np.abs(run.clocks - run.clocks[:, :1])[woken][claims].max() < 5 * NS
    assert claims[-1].all() and after == before
    steered_s = (run.clocks - run.free)[woken, 0]
    assert np.abs(np.diff(steered_s, 2))[:20].max() < 0.5 * NS


@pytest.mark.parametrize("link", [None, DMTD], ids=["1PPS", "DMTD"])
@pytest.mark.parametrize("targets", ["b", ""])
@pytest.mark.extended
def test_a_stall_of_hours_is_no_jump_and_twists_no_ring(link, targets):
    run, before, after = stalled(bench(beside="a", link=link, interval_s=4), targets, 12_000, 800)
    assert after == before
    assert not re.search("jumped|excluded|NTP|apart|add up", told(run))
    assert set(run.clock_modes[-1]) <= {"tracking", "following"}
    # DMTDs cannot tell the whole cycles that the clocks strayed by.
    apart_s = run.clocks[-1] - run.clocks[-1, 0]
    assert max(abs(wrap(offset_s, 100 * NS if link else 1.0)) for offset_s in apart_s) < 3 * NS


def test_a_clock_that_dies_during_a_stall_is_still_found_out():
    cut = {"kind": "clock_power_cycle", "target": "b", "start_s": START_S + 2}
    run, _, _ = stalled(bench(), "b", 10, 10, [cut])
    assert "b: excluded: the clock does not answer" in told(run, START_S + 10 + tuning.SILENT_EPOCHS - 1)
