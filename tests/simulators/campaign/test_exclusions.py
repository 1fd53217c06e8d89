from pathlib import Path

import numpy as np
import pytest

from simulators.campaign.exclusions import RULES, waivers
from tests.benches import DMTD, bench, scenario

RING, LONE, BEATS = bench(), bench("a", beside="a"), bench(link=DMTD)


def fault(kind, target=None, start_s=500, duration_s=None, **keys):
    return {"kind": kind, "target": target, "start_s": start_s, "duration_s": duration_s, **keys}


NO_GNSS = fault("gnss_outage", None, 400, 300)
RUNAWAY = fault("clock_frequency_step", None, 450, size=1e-9)
POWER_CUT = fault("clock_power_cycle", None, 400, 10)


@pytest.mark.parametrize(
    ("site", "faults", "rule"),
    [
        (RING, [fault("clock_phase_step", size_s=1e-6)], "clocks_wrong_alike"),
        # 10 °C moves an SA.45s by 1.3e-10, and a PRS10 by 2.4e-11.
        (RING, [fault("clock_frequency_step", size=1.4e-10)], "clocks_wrong_alike"),
        (RING, [fault("clock_frequency_step", size=-1.2e-10)], None),
        (bench(clock={"model": "prs10"}), [fault("clock_frequency_step", size=-3e-11)], "clocks_wrong_alike"),
        (LONE, [fault("clock_frequency_step", size=1e-9)], None),
        (LONE, [fault("clock_phase_step", size_s=1e-6)], None),
        (RING, [fault("gnss_step", start_s=100, size_s=1e-6)], "receivers_wrong_alike"),
        (RING, [fault("gnss_step", "ga", start_s=100, size_s=1e-6)], None),
        (RING, [fault("gnss_step", size_s=1e-6)], None),
        (RING, [fault("gnss_step", size_s=1e-6), POWER_CUT], "receivers_wrong_alike"),
        (RING, [fault("gnss_step", size_s=1e-6), POWER_CUT | {"target": "b"}], None),
        (
            RING,
            [fault("gnss_step", size_s=1e-6), fault("supervisor_crash", None, 170, 300)],
            "receivers_wrong_alike",
        ),
        (RING, [fault("gnss_step", size_s=1e-6), fault("supervisor_crash", None, 300, 300)], None),
        (LONE, [fault("gnss_step", start_s=230, size_s=1e-6)], None),
        (
            LONE,
            [fault("gnss_step", start_s=230, size_s=1e-6), fault("clock_phase_step", None, 130, size_s=1e-6)],
            "receivers_wrong_alike",
        ),
        (LONE, [RUNAWAY, fault("gnss_ramp", rate=1e-9)], "receivers_wrong_alike"),
        (LONE, [RUNAWAY, fault("gnss_ramp", rate=-1e-9)], None),
        (RING, [RUNAWAY | {"target": "a"}, fault("gnss_ramp", rate=1e-9)], None),
        (RING, [RUNAWAY | {"size": 1e-10}, fault("broker_outage", "supervisor", 452, 100)], "unwitnessed"),
        (RING, [RUNAWAY | {"target": "a"}, fault("broker_outage", None, 452, 100)], None),
        (LONE, [fault("clock_phase_step", "a", size_s=1e-6), NO_GNSS], "unwitnessed"),
        (RING, [fault("clock_phase_step", "a", size_s=1e-6), NO_GNSS], None),
        (RING, [fault("clock_frequency_step", "a", size=1e-11), NO_GNSS], "unwitnessed"),
        (RING, [fault("clock_phase_step", "b", size_s=1e-6), fault("supervisor_crash", None, 490, 30)], None),
        (RING, [fault("gnss_ramp", rate=2e-11)], "within_the_drift"),
        (RING, [fault("gnss_ramp", "ga", rate=2e-11)], "within_the_drift"),
        (RING, [fault("gnss_ramp", "ga", rate=3e-10)], None),
        (RING, [fault("gnss_ramp", rate=1e-9)], None),
        (RING, [fault("gnss_step", size_s=10e-9)], "within_the_drift"),
        (BEATS, [fault("clock_phase_step", "b", size_s=30e-9)], "whole_cycles"),
        (BEATS, [fault("clock_phase_step", "b", size_s=20e-9)], None),
    ],
)
def test_a_rule_applies_to_its_case_and_not_to_the_next(site, faults, rule):
    assert list(waivers(scenario(site, 1500, faults=faults))) == ([rule] if rule else [])


def test_a_step_is_unwitnessed_only_until_a_witness_is_back():
    faults = [fault("clock_phase_step", "a", size_s=1e-6), NO_GNSS]
    assert np.flatnonzero(waivers(scenario(LONE, 1500, faults=faults))["unwitnessed"]).tolist() == [
        *range(500, 700)
    ]


@pytest.mark.parametrize(("rate", "rules"), [(1e-10, ["within_the_drift"]), (2e-9, [])])
def test_what_a_ramp_gains_unheard_counts_as_a_step(rate, rules):
    site = bench(clock={"random_walk_fm": 2e-12})
    faults = [fault("gnss_ramp", start_s=9000, rate=rate), fault("gnss_outage", None, 9000, 6000)]
    is_waived = waivers(scenario(site, 16_000, faults=faults))
    assert list(is_waived) == rules
    assert not any(mask[:15_000].any() for mask in is_waived.values())


@pytest.mark.parametrize(("duration_s", "rules"), [(100, []), (300, ["whole_cycles"])])
def test_a_clock_may_drift_through_a_dmtd_s_cycle_before_it_first_has_a_neighbour(duration_s, rules):
    site, late = bench(link=DMTD, clock={"white_fm": 1e-11}), fault("counter_outage", None, 0, duration_s)
    assert list(waivers(scenario(site, 1500, faults=[late], clocks={"b": {"frequency": 2e-10}}))) == rules


def test_the_manual_states_every_rule():
    page = (Path(__file__).parents[3] / "docs/faults.md").read_text("utf-8")
    assert [name for name in RULES if f"`{name}`" not in page] == []
