"""Clocks that come back across a DMTD end on the right cycle."""

import numpy as np
import pytest

from clockchoir.site.loading import parse_site
from tests.benches import DMTD, NS, bench, fault, simulate, site_document, told
from tests.promises import false_epochs, is_on_time


@pytest.mark.parametrize("size_s", [238 * NS, 500 * NS], ids=["any step", "whole cycles"])
def test_a_clock_comes_back_by_its_pulse_and_not_by_a_dmtd(size_s):
    document = site_document()
    document["links"][0] |= DMTD
    run = simulate(parse_site(document), 600, 1, [fault("clock_phase_step", 300, target="b", size_s=size_s)])
    assert is_on_time(run)


@pytest.mark.parametrize(
    "absence",
    [fault("clock_phase_step", 298, target="c", size_s=1130 * NS), fault("agent_crash", 280, 300, "c")],
    ids=lambda absence: absence["kind"],
)
def test_a_clock_that_had_to_come_back_by_a_dmtd_gives_way_to_a_pulse(absence):
    document = site_document(beside="a")
    document["links"][0] |= DMTD
    step = fault("clock_phase_step", 300, target="b", size_s=-1620 * NS)
    run = simulate(parse_site(document), 1200, 1, [absence, step])
    assert false_epochs(run) <= 30
    assert is_on_time(run)


def test_a_link_between_two_clocks_that_come_back_by_different_ways_is_proven_anew():
    document = site_document(beside="b")
    document["links"][1] |= DMTD
    faults = [
        fault("clock_phase_step", 300, target="a", size_s=-141 * NS),
        fault("counter_outage", 300, 6, "a-b"),
    ]
    run = simulate(parse_site(document), 800, 1, faults)
    assert false_epochs(run) <= 30
    assert is_on_time(run)


def test_a_newcomer_that_a_dmtd_shows_in_step_may_be_a_cycle_away():
    document = site_document(clock={"model": "prs10", "white_fm": 2e-11}, beside="a")
    document["links"][1] = {"at": "c", "to": "b", "model": "ticc"} | DMTD
    # Near the end of its range it slews so slowly that it lingers at 100 ns.
    cycle, slow = fault("clock_power_cycle", 400, 20, "c", size_s=-130 * NS), {"c": {"frequency": 1.3e-9}}
    run = simulate(parse_site(document), 1400, 1, [cycle], clocks=slow)
    assert "do not add up" not in told(run)
    assert np.ptp(run.clocks[-1]) < 2 * NS


def test_a_dmtd_that_has_counted_a_newcomer_s_slew_takes_its_cycle_anew():
    document = site_document(beside="b")
    document["links"][0] |= DMTD
    faults = [fault("clock_power_cycle", 300, 20, "a", size_s=810 * NS), fault("agent_crash", 310, 280, "c")]
    run = simulate(parse_site(document), 1100, 1, faults)
    assert "do not add up" not in told(run)
    assert is_on_time(run)


@pytest.mark.parametrize("start_s", [1, 2, 3, 4])
@pytest.mark.parametrize("size_s", [-23 * NS, 20 * NS])
def test_a_step_among_a_dmtd_s_first_readings_is_not_taken_for_a_frequency(start_s, size_s):
    """The prediction would come round to the readings every few epochs, and so seem to be borne out."""
    step = fault("clock_phase_step", start_s, target="b", size_s=size_s)
    run = simulate(bench(link=DMTD), 400, 1, [step], start="cold")
    assert np.ptp(run.clocks, axis=1).max() < 30 * NS
    assert is_on_time(run)
