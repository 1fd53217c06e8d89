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


@pytest.mark.parametrize("rate", [1e-10, 3e-10, 3e-9])
@pytest.mark.parametrize("site", ["ring", "lone"])
def test_a_ramp_may_be_the_room_or_a_spoofer(site, rate):
    for cause in (fault("gnss_ramp", 400, rate=rate), fault("clock_frequency_step", 400, size=-rate)):
        run = play(site, 1200, cause, *restart_of_everything(800))
        assert 0.9 * rate * 800 < run.bound_s[-1] < 1.5 * rate * 800 + NARROW_S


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
    assert int(warning.split()[0]) == pytest.approx(400 + 300, abs=20)
    assert (run.mode[-1], run.clocks[-1] / NS) == ("tracking", pytest.approx(500, abs=25))
    assert 500 * NS < run.bound_s[-1] < 500 * NS + NARROW_S


def test_receivers_that_come_back_are_believed_at_once():
    run = play("impatient", 1250, fault("gnss_step", 400, 600, size_s=500 * NS), *restart_of_everything(910))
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
def test_a_step_that_holdover_has_made_plausible_stays_in_the_bound(seed):
    site = bench(beside="a", interval_s=10)
    run = simulate(site, 25_000, seed, [fault("gnss_step", 3000, size_s=60 * NS)])
    assert any("believing receiver ga" in line for line in warnings(run))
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
    run = play("impatient", 1000, ramp, fault("gnss_step", 650, size_s=size_s))
    assert "believing the receivers" in told(run, 650)


def test_a_receiver_that_steps_before_the_time_is_proven_may_have_stepped_to_the_truth():
    run = simulate(SITES["ring"], 400, 1, [fault("gnss_step", 0, 110, size_s=60 * NS)], start="cold")
    assert np.abs(run.clocks[-1]).min() > 40 * NS
    assert not is_outside(run)[120:].any()


@pytest.mark.parametrize("after_s", [20, 36, 52])
def test_a_drift_stays_in_the_bound_when_the_clock_beside_the_receiver_then_steps(after_s):
    room = fault("clock_frequency_step", 370, None, size=-1.2e-9)
    play("ring", 600, room, fault("clock_phase_step", 370 + after_s, None, "a", size_s=-1500 * NS))


def test_the_bound_counts_how_far_the_filter_trails_a_receiver():
    """It puts the start of a common frequency step down to the receiver's wander."""
    assert false_epochs(play("ring", 600, fault("clock_frequency_step", 370, None, size=-1.2e-9))) <= 5


def test_a_clock_that_runs_away_leaves_no_doubt_of_the_receiver_beside_it():
    run = play("line", 600, fault("clock_frequency_step", 370, None, "b", size=1e-7))
    assert run.bound_s[-1] < NARROW_S


@pytest.mark.parametrize("size_s", [1e-6, -1e-6])
def test_an_overruled_account_keeps_the_doubt_that_holdover_gave_it(size_s):
    """For one sign the clocks drift towards the spoofer while they wait."""
    site = bench(tracking={"standoff_s": 1500}, interval_s=5, clock={"random_walk_fm": 2e-12})
    run = simulate(site, 5000, 1, [fault("gnss_step", 1500, 2500, size_s=size_s)])
    assert not is_outside(run).any()
    assert "back on the time that the clocks kept before" in told(run)
    assert np.abs(run.clocks[-1]).max() < run.bound_s[-1] < NARROW_S


@pytest.mark.parametrize("start_s", [1100, 1150, 1200])
def test_a_drag_is_held_though_the_copy_that_is_furthest_off_is_unsure(start_s):
    document = site_document("bc", beside="b", interval_s=5)
    document["receivers"] = {"g1": RECEIVER, "g3": RECEIVER}
    document["links"][1:] = [{"at": "b", "to": name, "model": "ticc"} for name in document["receivers"]]
    ramp = fault("gnss_ramp", start_s, rate=1.33e-10)
    run = simulate(parse_site(document), 4000, 223324, [ramp], start="cold")
    assert run.bound_s[-1] > 300 * NS
    assert false_epochs(run) <= 30


def test_a_miss_after_a_gap_is_no_step_until_its_rate_says_so():
    faults = [fault("clock_frequency_step", 370, size=-9e-10), fault("gnss_outage", 370, 300)]
    assert not is_outside(lead_in("ring").simulate(800, faults))[680:].any()


@pytest.mark.parametrize("seed", [4, 7])
def test_a_receiver_that_wanders_over_minutes_is_not_held_to_be_dragging_a_young_filter(seed):
    """Real ones do, and it takes an hour to learn. A drag that is held widens the bound for good."""
    site = bench(beside="a", receiver={"jitter_s": 3.6e-9, "wander_s": 12e-9, "wander_time_s": 20_000})
    run = simulate(site, 3000, seed, receivers={"ga": {"wander_s": 4e-9, "wander_time_s": 60}})
    assert "the receivers are followed" not in told(run)
    assert not is_outside(run).any()


@pytest.mark.parametrize("lost_s", [690, 712, 714])
def test_a_standoff_is_not_given_up_to_a_receiver_that_has_just_fallen_silent(lost_s):
    run = play("impatient", 900, fault("gnss_step", 400, size_s=500 * NS), fault("gnss_outage", lost_s))
    assert run.bound_s[300:].max() < NARROW_S


def test_two_receivers_that_become_plausible_together_leave_the_clocks_account_open():
    quiet = {"jitter_s": 1e-11, "wander_s": 1e-11}
    site = bench(interval_s=10, clock={"random_walk_fm": 2e-12})
    run = simulate(
        site,
        9000,
        1,
        [fault("gnss_step", 3000, size_s=200 * NS)],
        receivers=dict.fromkeys(site.receivers, quiet),
    )
    assert "may by now have strayed" in told(run)
    assert false_epochs(run) == 0


@pytest.mark.parametrize("wrong", ["ga", "gc"])
@pytest.mark.parametrize("size_s", [-230 * NS, 120 * NS])
@pytest.mark.parametrize("until_s", [60, 130, 400])
def test_a_receiver_that_started_wrong_is_believed_when_it_steps_to_the_other(wrong, size_s, until_s):
    run = simulate(bench(), 1100, 1, [fault("gnss_step", 0, until_s, wrong, size_s=size_s)], start="cold")
    assert false_epochs(run) == 0
    assert is_on_time(run)


def test_a_receiver_with_an_unmeasured_cable_is_not_followed_when_it_steps_elsewhere():
    step = fault("gnss_step", 400, None, "gc", size_s=200 * NS)
    run = simulate(bench(), 800, 1, [step], receivers={"gc": {"offset_s": 200 * NS}}, start="cold")
    assert np.ptp(run.clocks[300:]) < 15 * NS


@pytest.mark.parametrize("duration_s", range(16, 32, 3))
@pytest.mark.parametrize("size", [2e-9, -2e-9])
def test_a_drift_that_stops_just_beyond_the_gate_is_no_step_of_the_receiver(size, duration_s):
    play("line", 800, fault("clock_frequency_step", 400, duration_s, size=size))


@pytest.mark.parametrize("after_s", [150, 300, 600])
@pytest.mark.parametrize("restart", [[], restart_of_everything(5000)], ids=["running", "restarted"])
def test_a_drift_stays_in_the_bound_when_the_receiver_that_showed_it_falls_silent(after_s, restart):
    faults = [
        fault("clock_frequency_step", 3000, size=2.5e-10),
        fault("gnss_outage", 3000 + after_s),
        *restart,
    ]
    run = simulate(bench("a", beside="a", interval_s=10), 9000, 1, faults)
    assert abs(run.clocks[-1, 0]) > 1000 * NS
    assert false_epochs(run) <= 30


def test_a_receiver_s_last_word_is_dropped_once_it_is_believed_again():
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
