"""The bound while receivers and clocks disagree, judged against simulated truth."""

import numpy as np
import pytest

from clockchoir.site.loading import parse_site
from simulators.campaign.checks import is_outside
from simulators.engines.cores import CoresEngine
from tests.benches import NS, RECEIVER, bench, fault, scenario, simulate, site_document, told, warnings
from tests.promises import (
    NARROW_S,
    SITES,
    false_epochs,
    from_file,
    is_on_time,
    lead_in,
    play,
    restart_of_everything,
)


def test_a_restart_of_the_agents_keeps_a_standoff():
    run = from_file("restart-while-spoofed")
    assert set(run.mode[530:]) == {"holdover"}
    assert np.abs(run.clocks[-1]).max() < run.bound_s[-1] < NARROW_S


@pytest.mark.parametrize(
    ("site", "rate"), [("ring", 1e-10), ("lone", 1e-10), ("lone", 3e-10), ("lone", 3e-9)]
)
def test_a_ramp_may_be_the_clocks_or_a_spoofer(site, rate):
    for cause in (fault("gnss_ramp", 400, rate=rate), fault("clock_frequency_step", 400, size=-rate)):
        run = play(site, 1200, cause, *restart_of_everything(800))
        assert 0.9 * rate * 800 < run.bound_s[-1] < 1.5 * rate * 800 + NARROW_S


@pytest.mark.parametrize("rate", [5e-10, 3e-9])
def test_a_ramp_that_no_room_explains_is_refused_under_a_narrow_bound(rate):
    run = play("ring", 1200, fault("gnss_ramp", 400, rate=rate), *restart_of_everything(800))
    assert run.mode[-1] == "holdover"
    assert np.abs(run.clocks[-1]).max() < run.bound_s[-1] < 60 * NS


@pytest.mark.parametrize("size", [{"size": 1e-9}, {"size_s": 500 * NS}], ids=["frequency", "phase"])
def test_clocks_that_all_jump_together_are_outside_the_table_and_yet_recover(size):
    kind = "clock_frequency_step" if "size" in size else "clock_phase_step"
    run = lead_in("impatient").simulate(1200, [fault(kind, 400, **size)])
    assert run.mode[-1] == "tracking"
    assert np.abs(run.clocks[-1]).max() < 20 * NS
    assert not is_outside(run)[800:].any()


def test_one_clock_cannot_tell_its_own_step_from_the_receivers():
    run = play("lone", 700, fault("clock_phase_step", 400, size_s=500 * NS), fault("gnss_outage", 500))
    assert run.bound_s[410:].min() > 500 * NS


@pytest.mark.parametrize(
    "interruption",
    [[], [fault("gnss_outage", 500, 45)], restart_of_everything(550), [fault("host_stall", 550, 40)]],
    ids=["none", "gap", "restart", "stall"],
)
def test_a_standoff_ends_on_time_with_a_warning_and_a_bound_that_covers_both(interruption):
    run = play("impatient", 1000, fault("gnss_step", 400, size_s=500 * NS), *interruption)
    (warning,) = [line for line in warnings(run) if "believing" in line]
    assert int(warning.split()[0]) == pytest.approx(400 + 300, abs=25)
    assert (run.mode[-1], run.clocks[-1] / NS) == ("tracking", pytest.approx(500, abs=25))
    assert 500 * NS < run.bound_s[-1] < 500 * NS + NARROW_S


def test_a_second_standoff_lasts_as_long_as_the_first_while_another_alarm_stands():
    spoofs = [fault("gnss_step", start_s, size_s=500 * NS) for start_s in (400, 1300)]
    run = play("impatient", 1700, fault("agent_crash", 380, target="b"), *spoofs)
    assert "clock b is not heard" in told(run)
    ends_s = [int(line.split()[0]) for line in warnings(run) if "believing" in line]
    assert ends_s == pytest.approx([400 + 300, 1300 + 300], abs=25)


def test_each_clock_has_an_estimate_against_true_time_with_a_bound_of_its_own():
    run = play("ring", 700, fault("clock_phase_step", 400, target="b", size_s=2e-6))
    assert run.estimates[415, 1] > 1900 * NS
    assert (np.abs(run.estimates - run.clocks) < run.estimate_bounds)[410:].all()
    assert run.estimate_bounds[430:].max() < NARROW_S


def test_receivers_that_come_back_are_believed_at_once():
    run = play("impatient", 1800, fault("gnss_step", 400, 600, size_s=500 * NS), *restart_of_everything(910))
    assert run.clocks[990] / NS == pytest.approx(500, abs=25)
    assert is_on_time(run)


def test_an_operator_can_settle_what_the_evidence_cannot():
    site = bench("a", beside="a", tracking={"standoff_s": 100})
    engine = CoresEngine(scenario(site, 1000, 1, [fault("clock_phase_step", 300, size_s=500 * NS)]))
    assert engine.run_until(750).bound_s[-1] > 500 * NS
    assert any("clockchoir accept-gnss" in alarm for alarm in engine.supervisor.journal.alarms.values())
    engine.supervisor.accept_gnss()
    assert is_on_time(engine.run())
    assert engine.supervisor.journal.alarms == {}


@pytest.mark.parametrize("seed", [1, pytest.param(9, id="the clocks stray the same way")])
@pytest.mark.extended
def test_a_step_small_enough_to_follow_stays_in_the_bound(seed):
    site = bench(beside="a", interval_s=10)
    run = simulate(site, 25_000, seed, [fault("gnss_step", 3000, size_s=60 * NS)])
    assert run.clocks[-1] / NS == pytest.approx(60, abs=20)
    assert false_epochs(run) == 0


def test_two_receivers_that_never_agreed_are_both_covered():
    run = simulate(bench(), 400, receivers={"ga": {"offset_s": 2e-6}})
    assert false_epochs(run) == 0
    assert run.bound_s[-1] > 2e-6


def test_a_receiver_that_has_fallen_silent_outvotes_no_other():
    document = site_document("a", beside="a")
    document["receivers"]["gb"] = document["receivers"]["ga"]
    document["links"].append({"at": "a", "to": "gb", "model": "ticc"})
    faults = [fault("clock_phase_step", 300, size_s=700 * NS), fault("gnss_outage", 302, target="ga")]
    assert false_epochs(simulate(parse_site(document), 400, 1, faults)) < 10


@pytest.mark.parametrize("size_s", [240 * NS, -240 * NS], ids=["towards the clocks", "away"])
def test_receivers_that_step_while_in_dispute_may_have_been_right_before(size_s):
    ramp = fault("clock_frequency_step", 400, 200, size=2e-9)
    run = play("lone", 1000, ramp, fault("gnss_step", 650, size_s=size_s))
    assert np.abs(run.clocks[-1]).max() < run.bound_s[-1]


def test_a_receiver_that_steps_before_the_time_is_proven_may_have_stepped_to_the_truth():
    run = simulate(SITES["ring"], 400, 1, [fault("gnss_step", 0, 110, size_s=60 * NS)], start="cold")
    assert np.abs(run.clocks[100]).min() > 40 * NS
    assert not is_outside(run)[120:].any()


@pytest.mark.parametrize("after_s", [20, 36, 52])
@pytest.mark.extended
def test_a_drift_stays_in_the_bound_when_the_clock_beside_the_receiver_then_steps(after_s):
    room = fault("clock_frequency_step", 370, None, size=-1.2e-10)
    play("ring", 1000, room, fault("clock_phase_step", 370 + 10 * after_s, None, "a", size_s=-1500 * NS))


def test_a_clock_that_runs_away_leaves_no_doubt_of_the_receiver_beside_it():
    run = play("line", 600, fault("clock_frequency_step", 370, None, "b", size=1e-7))
    assert run.bound_s[-1] < NARROW_S


@pytest.mark.parametrize("size_s", [1e-6, -1e-6])
@pytest.mark.extended
def test_the_clocks_own_time_stays_in_the_bound_after_a_standoff(size_s):
    """For one sign the clocks drift towards the spoofer while they wait."""
    site = bench(tracking={"standoff_s": 1500}, interval_s=5, clock={"random_walk_fm": 2e-12})
    run = simulate(site, 6500, 1, [fault("gnss_step", 1500, 2500, size_s=size_s)])
    assert not is_outside(run).any()
    assert "believing the receivers" in told(run)
    assert np.abs(run.clocks[-1]).max() < run.bound_s[-1] < 100 * NS


@pytest.mark.parametrize("start_s", [1100, 1150, 1200])
def test_a_slow_ramp_on_both_receivers_is_covered(start_s):
    document = site_document("bc", beside="b", interval_s=5)
    document["receivers"] = {"g1": RECEIVER, "g3": RECEIVER}
    document["links"][1:] = [{"at": "b", "to": name, "model": "ticc"} for name in document["receivers"]]
    ramp = fault("gnss_ramp", start_s, rate=1.33e-10)
    run = simulate(parse_site(document), 4000, 223324, [ramp], start="cold")
    assert false_epochs(run) <= 30


def test_a_miss_after_a_gap_is_no_step_until_its_rate_says_so():
    faults = [fault("clock_frequency_step", 370, size=-9e-10), fault("gnss_outage", 370, 300)]
    assert not is_outside(lead_in("lone").simulate(800, faults))[680:].any()


@pytest.mark.parametrize("seed", [4, 7])
@pytest.mark.extended
def test_a_receiver_that_wanders_over_minutes_is_not_held_to_be_dragging_a_young_filter(seed):
    """Real ones do, and it takes an hour to learn. A drag that is held widens the bound for good."""
    site = bench(beside="a", receiver={"jitter_s": 3.6e-9, "wander_s": 12e-9, "wander_time_s": 20_000})
    run = simulate(site, 3000, seed, receivers={"ga": {"wander_s": 4e-9, "wander_time_s": 60}})
    assert "the receivers are followed" not in told(run)
    assert not is_outside(run).any()


@pytest.mark.parametrize("lost_s", [690, 706, 708])
def test_a_standoff_is_not_given_up_to_a_receiver_that_has_just_fallen_silent(lost_s):
    """It would end at 709 s."""
    run = play("impatient", 900, fault("gnss_step", 400, size_s=500 * NS), fault("gnss_outage", lost_s))
    assert run.bound_s[300:].max() < NARROW_S


def test_a_step_of_two_quiet_receivers_against_wandering_clocks_is_covered():
    quiet = {"jitter_s": 1e-11, "wander_s": 1e-11}
    site = bench(interval_s=10, clock={"random_walk_fm": 2e-12})
    run = simulate(
        site,
        9000,
        1,
        [fault("gnss_step", 3000, size_s=200 * NS)],
        receivers=dict.fromkeys(site.receivers, quiet),
    )
    assert false_epochs(run) == 0


@pytest.mark.parametrize("wrong", ["ga", "gc"])
@pytest.mark.parametrize("size_s", [-230 * NS, 120 * NS])
@pytest.mark.parametrize("until_s", [60, 130, 400])
@pytest.mark.extended
def test_a_receiver_that_started_wrong_is_believed_when_it_steps_to_the_other(wrong, size_s, until_s):
    run = simulate(bench(), 1100, 1, [fault("gnss_step", 0, until_s, wrong, size_s=size_s)], start="cold")
    assert false_epochs(run) == 0
    assert is_on_time(run)


def test_a_receiver_with_an_unmeasured_cable_is_not_followed_when_it_steps_elsewhere():
    step = fault("gnss_step", 400, None, "gc", size_s=200 * NS)
    run = simulate(bench(), 800, 1, [step], receivers={"gc": {"offset_s": 200 * NS}}, start="cold")
    assert run.clocks[300:].max() < run.clocks[399].max() + 15 * NS
    assert false_epochs(run) == 0


@pytest.mark.parametrize("duration_s", range(16, 32, 3))
@pytest.mark.parametrize("size", [2e-9, -2e-9])
def test_a_lone_clock_that_slides_like_multipath_is_outside_the_bound_only_as_the_docs_say(size, duration_s):
    run = lead_in("lone").simulate(800, [fault("clock_frequency_step", 400, duration_s, size=size)])
    assert false_epochs(run) <= 70 and (np.abs(run.clocks[:, 0]) - run.bound_s).max() < 35 * NS


@pytest.mark.parametrize("after_s", [150, 300, 600])
@pytest.mark.parametrize("restart", [[], restart_of_everything(5000)], ids=["running", "restarted"])
@pytest.mark.extended
def test_a_drift_stays_in_the_bound_when_the_receiver_that_showed_it_falls_silent(after_s, restart):
    faults = [
        fault("clock_frequency_step", 3000, size=2.5e-10),
        fault("gnss_outage", 3000 + after_s),
        *restart,
    ]
    run = simulate(bench("a", beside="a", interval_s=10), 9000, 1, faults)
    assert run.bound_s[-1] > 1000 * NS
    assert false_epochs(run) <= 30


def test_a_ramp_before_a_silence_is_covered_until_the_receiver_is_back():
    faults = [fault("gnss_ramp", 3000, 300, rate=1.5e-10), fault("gnss_outage", 3290, 2000)]
    run = simulate(bench("a", beside="a", interval_s=10), 11_000, 1, faults)
    assert run.bound_s[520] > 300 * NS
    assert is_on_time(run)


def test_a_receiver_that_was_ramping_when_the_filter_started_is_believed_once_it_is_back():
    run = simulate(
        bench(),
        1500,
        1,
        [fault("gnss_step", 0, 500, "gc", size_s=150 * NS), fault("gnss_ramp", 300, 200, "gc", rate=1e-9)],
        start="cold",
    )
    assert is_on_time(run)
