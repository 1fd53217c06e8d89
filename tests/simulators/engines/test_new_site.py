"""A running site takes a changed site file, one host after another."""

import copy
from unittest.mock import patch

import numpy as np
import pytest

from clockchoir import tuning
from clockchoir.site.document import apply_settings
from clockchoir.site.loading import parse_site
from simulators.campaign.checks import is_outside
from simulators.engines.cores import CoresEngine
from tests.benches import NS, fault, scenario, site_document, told

CHANGE_S = 300
OFF_FREQUENCY = {"a": {"frequency": 1e-9}, "b": {"frequency": -2e-9}}


def edited(document, *settings, without=()):
    document = copy.deepcopy(document)
    apply_settings(document, settings)
    for name in without:
        document["clocks" if name in document["clocks"] else "receivers"].pop(name)
    document["links"] = [k for k in document["links"] if not {k["at"], k["to"]} & set(without)]
    return parse_site(document)


def started(whole, first, duration_s, faults=(), until_s=CHANGE_S, **truth):
    """`whole` is the bench as it is, and `first` the site file that its services have until then."""
    engine = CoresEngine(scenario(parse_site(whole), duration_s, 1, faults, **truth))
    engine.reload(first)
    engine.run_until(until_s)
    return engine


def roll_out(engine, site, order, spacing_s=40):
    """`s` is the supervisor."""
    for name in order:
        engine.reload(site, ["supervisor" if name == "s" else name])
        engine.run_until(engine.epoch * site.interval_s + spacing_s)


def assert_undisturbed(run, clocks, since_s=CHANGE_S, within_s=20 * NS, leaving=None):
    """`clocks` are the columns of those that are in both files."""
    assert set(run.mode[since_s:]) == {"tracking"}
    assert set(run.clock_modes[since_s:, clocks].ravel()) == {"tracking"}
    assert np.abs(run.clocks[since_s:, clocks]).max() < within_s
    assert run.bound_s[since_s:].max() < 60 * NS and not is_outside(run)[since_s:].any()
    assert [e for e in run.events if e.warning and e.epoch >= since_s and e.source != leaving] == []


@pytest.mark.parametrize("method", ["allan", "h2"])
def test_the_same_file_again_changes_nothing(method):
    document = site_document(clock={"model": "prs10"}, tracking={"method": method})
    truth = {"clocks": {"a": {"white_fm": 4e-10, "room": {"per_c": 1e-11}}}}
    with patch.object(tuning, "ADOPT_SAMPLES", 50):
        plain, reloaded = (CoresEngine(scenario(edited(document), 800, **truth)) for _ in range(2))
        for time_s in (3, 41, 300, 701):
            reloaded.run_until(time_s)
            reloaded.reload(edited(document))
        runs = plain.run(), reloaded.run()
    assert plain.supervisor.learner.is_adopted
    assert np.array_equal(runs[0].clocks, runs[1].clocks) and np.array_equal(runs[0].bound_s, runs[1].bound_s)


@pytest.mark.parametrize(
    "settings",
    [
        ["tracking.period_s=5", "tracking.time_weight=1", "sync.max_slew=2e-9", "clocks.a.max_steer=5e-8"],
        ["clocks.a.white_fm=4e-10", "receivers.ga.jitter_s=6e-9", "clocks.b.steer_lag_s=0.2"],
        ["tracking.method=h2", "sync.gain=[0.02, 0.2]", "learning=false"],
    ],
    ids=["limits", "noise and weights", "laws"],
)
def test_settings_disturb_nothing(settings):
    document = site_document(beside="a")
    engine = started(document, edited(document), 600, clocks=OFF_FREQUENCY)
    roll_out(engine, edited(document, *settings), "asbc")
    run = engine.run()
    assert_undisturbed(run, [0, 1, 2])
    # Six times the clocks' noise. A flow that was scaled by its new share would step a steer by 1e-9.
    assert np.abs(np.diff(run.clocks[CHANGE_S:], axis=0)).max() < 0.7 * NS


def test_a_new_period_and_a_new_limit_are_used():
    document = site_document(beside="a")
    engine = started(document, edited(document), 420, clocks={"b": {"frequency": -2e-9}})
    plans = set()
    engine.on_broadcast = lambda _, broadcast: plans.add(broadcast.plan.epoch)
    engine.reload(edited(document, "tracking.period_s=5", "clocks.b.max_steer=1e-9"))
    engine.run()
    assert max(np.diff(sorted(plans)[1:])) == 5
    assert engine.stations["b"].steer == pytest.approx(1e-9, rel=0.01)


@pytest.mark.parametrize(("names", "order"), [("abcd", "sabc"), ("abcd", "cbas"), ("ad", "as")])
def test_a_clock_is_added(names, order):
    document = site_document(names, beside="a")
    truth = {"d": {"phase_s": 400 * NS, "frequency": -4e-10}}
    late = fault("agent_crash", 0, CHANGE_S + 60, "d")
    engine = started(document, edited(document, without="d"), 800, [late], clocks=truth)
    roll_out(engine, edited(document), order)
    run = engine.run()
    assert_undisturbed(run, list(range(len(names) - 1)))
    assert run.clock_modes[-1, -1] in ("following", "tracking") and abs(run.clocks[-1, -1]) < 20 * NS
    assert engine.supervisor.learner.learnt_s > 600


@pytest.mark.parametrize(("names", "order"), [("abc", "sacb"), ("abc", "acsb"), ("ab", "asb")])
def test_a_clock_is_removed(names, order):
    document = site_document(names, beside="a")
    engine = started(document, edited(document), 700, clocks=OFF_FREQUENCY)
    roll_out(engine, edited(document, without="b"), order, spacing_s=5)
    assert_undisturbed(engine.run(), [0, 2][: len(names) - 1], leaving="b")
    assert list(engine.supervisor.roster.weights) == [name for name in names if name != "b"]


def test_one_receiver_takes_over_from_another():
    document = site_document()
    engine = started(document, edited(document, without=["gc"]), 800)
    roll_out(engine, edited(document), "sabc")
    roll_out(engine, edited(document, without=["ga"]), "sabc")
    assert_undisturbed(engine.run(), [0, 1, 2])
    assert [(source.name, source.state) for source in engine.supervisor.gnss.sources] == [("gc", "good")]


@pytest.mark.parametrize("restarts", [False, True], ids=["reload", "restart"])
def test_a_doubt_of_every_receiver_outlasts_one_of_them(restarts):
    document = site_document()
    faults = [fault("gnss_step", 250, size_s=300 * NS), *[fault("supervisor_crash", 400, 5)] * restarts]
    engine = started(document, edited(document), 600, faults, until_s=401)
    engine.reload(edited(document, without=["gc"]))
    run = engine.run()
    assert set(run.mode[410:]) == {"holdover"} and np.abs(run.clocks[250:]).max() < 20 * NS
    assert run.bound_s[410:].max() < 500 * NS and not is_outside(run).any()
    assert [key for key in engine.supervisor.journal.alarms if "receiver" in key] == ["receiver ga"]


def test_the_first_receiver_comes_and_the_last_one_goes():
    document = site_document(beside="a")
    alone = edited(document, without=["ga"])
    engine = started(document, alone, 500, until_s=100, clocks={n: {"phase_s": 200 * NS} for n in "abc"})
    engine.reload(edited(document))
    run = engine.run_until(400)
    assert (run.mode[99], run.mode[-1]) == ("free_running", "tracking")
    assert np.abs(run.clocks[-1]).max() < run.bound_s[-1] < 45 * NS
    engine.reload(alone)
    run = engine.run()
    assert run.mode[-1] == "free_running" and run.bound_s[-1] == 0.5
    assert np.abs(run.clocks[-1]).max() < 20 * NS and "silent" not in told(run)
