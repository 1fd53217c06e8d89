"""Failures are planted in a healthy run, so that these tests do not depend on what the cores get wrong."""

import copy
from functools import cache

import numpy as np
import pytest

from clockchoir.protocol.journal import Event
from simulators.campaign import limits
from simulators.campaign.judge import Failure, Judge, judge
from simulators.world.run import Run
from supervisor.core import SupervisorCore
from tests.benches import NS, bench, fault, scenario, simulate

SITE, DURATION_S = bench(), 700


@cache
def _healthy():
    return simulate(SITE, DURATION_S)


@pytest.fixture
def run():
    return copy.deepcopy(_healthy())


def verdict(run, *faults):
    return Judge(scenario(SITE, DURATION_S, faults=faults)).verdict(run)


def test_a_healthy_run_passes_and_stops_early():
    found = judge(limits.with_deadline(scenario(SITE, 1)))
    assert found.passed and not found.left_out
    assert len(found.run.time_s) == 400
    assert 5 * NS < found.median_bound_s < 60 * NS and found.unknown_epochs == 0


def test_false_epochs_add_up_and_thirty_are_allowed(run):
    run.clocks[200:220, 1] = run.clocks[300:310, 1] = -500 * NS
    assert verdict(run).passed
    run.clocks[400, 1] = np.nan
    found = verdict(run)
    assert list(found.failures) == [Failure.FALSE_BOUND]
    assert (found.false_epochs, found.longest_false_epochs) == (31, 20)
    assert "clock b for 31 epochs" in found.failures[Failure.FALSE_BOUND]


@pytest.mark.parametrize(("mode", "passes"), [("following", False), ("holdover", True), ("down", True)])
def test_only_a_clock_that_claims_the_time_is_held_to_the_bound(run, mode, passes):
    run.clocks[200:300, 1], run.clock_modes[200:300, 1] = 500 * NS, mode
    assert verdict(run).passed == passes


def test_a_rule_waives_a_false_bound_only_in_its_epochs_and_never_the_recovery(run):
    step = {"kind": "clock_phase_step", "start_s": 300, "size_s": 1e-6}
    run.clocks[300:400] += 1e-6
    found = verdict(run, step)
    assert found.passed and found.is_excused and found.left_out == ["clocks_wrong_alike"]
    run.clocks[200:] += 1e-6
    assert list(verdict(run, step).failures) == [Failure.FALSE_BOUND, Failure.NO_RECOVERY]


@pytest.mark.parametrize(
    ("array", "value", "says"),
    [
        ("mode", "holdover", "the ensemble is not tracking"),
        ("bound_s", 0.5, "the bound is unknown"),
        ("clock_modes", "excluded", "clock a is excluded"),
        ("clocks", 200 * NS, "a clock is 200 ns off"),
        ("clocks", [20 * NS, 0, -20 * NS], "the clocks are 40 ns apart"),
    ],
)
def test_each_way_of_not_recovering_is_caught(run, array, value, says):
    getattr(run, array)[-20:-10] = value
    assert says in verdict(run).failures[Failure.NO_RECOVERY]


@pytest.mark.parametrize(
    ("epochs", "cause", "passes"),
    [
        (90, None, True),
        (91, None, False),
        (150, {"kind": "clock_power_cycle", "target": "a", "start_s": 280, "duration_s": 5}, False),
        (150, {"kind": "clock_power_cycle", "start_s": 280, "duration_s": 5}, True),
        (150, {"kind": "clock_phase_step", "start_s": 280, "size_s": 1e-6}, True),
        (150, {"kind": "clock_phase_step", "start_s": 200, "size_s": 1e-6}, False),
        (150, {"kind": "clock_phase_step", "target": "a", "start_s": 280, "size_s": 1e-6}, False),
        (150, {"kind": "broker_outage", "start_s": 300, "duration_s": 100}, True),
        (150, {"kind": "supervisor_crash", "start_s": 290, "duration_s": 5}, False),
    ],
)
def test_an_unknown_bound_fails_while_a_clock_carries_the_time(run, epochs, cause, passes):
    run.bound_s[300 : 300 + epochs] = 0.5
    found = verdict(run, *filter(None, [cause]))
    assert list(found.failures) == ([] if passes else [Failure.NEEDLESS_UNKNOWN])
    assert found.unknown_epochs == epochs


def test_an_exception_is_a_failure(monkeypatch):
    monkeypatch.setattr(SupervisorCore, "step", lambda *_: 1 / 0)
    assert "ZeroDivisionError at test_judge.py" in judge(scenario(SITE, 50)).failures[Failure.EXCEPTION]


@pytest.mark.parametrize(("standoff_s", "orders"), [(86_400, 1), (400, 0)])
def test_only_a_stand_off_too_long_to_wait_out_is_ended_by_order(standoff_s, orders):
    site = bench("a", beside="a", tracking={"standoff_s": standoff_s})
    step = {"kind": "clock_phase_step", "start_s": 300, "size_s": 500 * NS}
    found = judge(limits.with_deadline(scenario(site, 1, faults=[step])))
    assert len(found.accepted_s) == orders and Failure.NO_RECOVERY not in found.failures


def perfect_run(case, bound_s):
    shape = (case.epochs, len(case.site.clocks))
    run = Run(
        np.arange(case.epochs) * case.site.interval_s, np.zeros(shape), np.zeros(shape), np.zeros(shape)
    )
    run.mode, run.clock_modes = np.full(case.epochs, "tracking"), np.full(shape, "tracking")
    run.bound_s = np.full(case.epochs, bound_s)
    return run


LIE = fault("gnss_step", 500, 100, size_s=1e-6)
POOR_SKY = bench(receiver={"jitter_s": 20 * NS, "wander_s": 40 * NS, "wander_time_s": 10_000})


@pytest.mark.parametrize(
    ("site", "cause", "bound_s", "passes"),
    [
        (SITE, LIE, 99 * NS, True),
        (SITE, LIE, 200 * NS, False),
        (POOR_SKY, LIE, 400 * NS, True),
        (SITE, LIE | {"duration_s": None}, 1e-6, True),
        (SITE, LIE | {"start_s": 50}, 1e-6, True),
        (SITE, fault("clock_phase_step", 500, target="a", size_s=1e-6), 1e-6, False),
        (SITE, fault("clock_phase_step", 500, size_s=1e-6), 1e-6, True),
    ],
)
def test_a_bound_may_stay_wide_only_while_it_has_a_cause(site, cause, bound_s, passes):
    case = limits.with_deadline(scenario(site, 1, faults=[cause]))
    assert list(Judge(case).verdict(perfect_run(case, bound_s)).failures) == (
        [] if passes else ["stays_wide"]
    )


def test_a_wide_bound_gets_over_an_hour_and_a_recovery_does_not():
    case = limits.with_deadline(scenario(bench(tracking={"standoff_s": 400}), 1, faults=[LIE]))
    referee, run = Judge(case), perfect_run(case, 1e-6)
    an_hour_after = run.first(600 + 3600)
    assert not referee.is_over(an_hour_after) and referee.verdict(an_hour_after).passed
    assert referee.is_over(run)
    run.mode[:] = "holdover"
    assert referee.is_over(an_hour_after) and not referee.is_over(run.first(1000))


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("if the receivers are right, run `clockchoir accept-gnss`", Failure.NEEDLESS_CALL),
        ("receiver ga is excluded: it stepped", Failure.FALSE_ALARM),
    ],
)
def test_an_alarm_fails_a_run_unless_a_fault_came_before_it(run, text, kind):
    run.events.append(Event(450, "supervisor", text, warning=True))
    assert verdict(run, LIE | {"start_s": 440}).passed
    assert verdict(run, LIE).failures == {kind: f'supervisor at 450 s: "{text}"'}
