"""Learning noise and temperature while running, judged against simulated truth.

An interval of 16 s lets a day take a few seconds.
"""

import numpy as np
import pytest

from clockchoir import measure_stability
from simulators.engines.cores import CoresEngine
from supervisor.core import SupervisorCore
from supervisor.saved import SavedSupervisor
from tests.benches import NS, bench, scenario, told, warnings

pytestmark = pytest.mark.extended

INTERVAL_S = 16
CATALOGUE = dict.fromkeys(["white_fm", "random_walk_fm", "aging_per_day"])
BLIND = {}
"""The run without sensors, made once."""
PER_C = {"a": 1.0e-11, "b": 0.5e-11, "c": 1.5e-11}


def site(names="abc", **keys):
    return bench(names, beside="a", interval_s=INTERVAL_S, **keys)


def engine_of(site, duration_s, faults=(), **truth):
    return CoresEngine(scenario(site, duration_s, 1, faults, **truth))


@pytest.fixture
def rooms(tmp_path):
    """Swings by ±2 °C every five hours, and gains a further `step_c` from 60,000 s."""

    def clocks(sign=1, step_c=0.0, swing_c=2.0, names="abc", **keys):
        time_s = np.arange(0, 130_000, 60)
        room_c = 22 + swing_c * np.sin(2 * np.pi * time_s / 18_000)
        np.savetxt(tmp_path / "room.txt", room_c - step_c * np.expm1(-np.maximum(time_s - 60_000, 0) / 1800))
        room = {"file": str(tmp_path / "room.txt"), "interval_s": 60, "lag_s": 600, "sensor_lag_s": 300}
        return {name: {"room": room | {"per_c": sign * PER_C[name]} | keys} for name in names}

    return clocks


def is_covered(run):
    return not np.any(np.abs(run.clocks[50:]).max(axis=1) > run.bound_s[50:])


def drift_s(run, since_s):
    return np.ptp(run.clocks[since_s // INTERVAL_S :], axis=0).max()


def test_it_learns_each_clocks_noise_and_the_receivers():
    clocks = {"a": {"white_fm": 1e-10}, "b": {"white_fm": 1.5e-10}, "c": {"white_fm": 2e-10}}
    engine = engine_of(site(clock=CATALOGUE), 50_000, clocks=clocks, receivers={"ga": {"jitter_s": 7e-9}})
    assert is_covered(engine.run())
    figures = engine.supervisor.learner.figures
    for name, truth in clocks.items():
        assert figures.clocks[name].white_fm == pytest.approx(truth["white_fm"], rel=0.15)
    receiver = figures.receivers["ga"]
    # At this interval a wander over 20 s is hardly to be told from jitter.
    assert np.hypot(receiver.jitter_s, receiver.quick[0].size_s) == pytest.approx(7e-9, rel=0.15)


def test_a_quick_wander_that_the_site_file_omits_is_learnt_and_not_taken_for_endless_multipath():
    stated = bench(
        "abc",
        beside="a",
        interval_s=2,
        receiver={"jitter_s": 3 * NS, "wander_s": 5 * NS, "wander_time_s": 10_000},
    )
    truth = {"ga": {"wander_s": 7 * NS, "wander_time_s": 20}}
    engine = engine_of(stated, 36_000, receivers=truth)
    run = engine.run()
    assert engine.supervisor.learner.figures.receivers["ga"].quick[0].size_s == pytest.approx(7 * NS, rel=0.2)
    assert np.median(run.bound_s[-2000:]) < 65 * NS


def test_right_figures_are_left_alone():
    runs = [engine_of(site(learning=learning), 30_000).run() for learning in (True, False)]
    np.testing.assert_allclose(runs[0].clocks, runs[1].clocks, rtol=0, atol=1e-15)


def test_the_weights_follow_what_is_learnt():
    clocks = {"a": {"white_fm": 4e-11}, "b": {"white_fm": 2.5e-10}}

    def adev(learning):
        run = engine_of(site(learning=learning), 60_000, clocks=clocks).run()
        return measure_stability(run.clocks[1000:, 0], INTERVAL_S, taus_s=[320], confidence=None).value[0]

    # Equal weights give 9.2e-11 at 1 s, and the best give 3.7e-11.
    assert adev(True) < 0.7 * adev(False)


@pytest.mark.parametrize("sign", [1, -1])
def test_it_learns_each_response_and_holds_over_by_it(rooms, sign):
    outage = [{"kind": "gnss_outage", "start_s": 60_000}]
    engine = engine_of(site(), 75_000, outage, clocks=rooms(sign, step_c=3))
    run = engine.run()
    for name, station in engine.stations.items():
        response = station.core.compensation.response
        assert response.per_c == pytest.approx(sign * PER_C[name], abs=min(2e-12, 3 * response.per_c_sigma))
    assert drift_s(run, 60_000) < 80 * NS, "3 °C for 13,000 s would take them 390 ns"
    assert is_covered(run)


def test_agents_feed_it_forward_without_the_supervisor_and_after_a_restart(rooms):
    faults = [
        {"kind": "supervisor_crash", "start_s": 58_000},
        {"kind": "agent_crash", "start_s": 59_000, "duration_s": 32},
    ]
    assert drift_s(engine_of(site(), 75_000, faults, clocks=rooms(step_c=3)).run(), 60_000) < 80 * NS


def test_a_given_response_serves_without_learning(rooms):
    known = site("a", learning=False, clock={"temperature": {"per_c": PER_C["a"], "lag_s": 300}})
    outage = [{"kind": "gnss_outage", "start_s": 60_000}]
    fed, unfed = (
        engine_of(each, 75_000, outage, clocks=rooms(step_c=5, swing_c=0, names="a")).run()
        for each in (known, site("a", learning=False))
    )
    assert drift_s(fed, 60_000) < 100 * NS < 500 * NS < drift_s(unfed, 60_000)


def test_a_response_that_was_never_seen_is_in_the_bound(rooms):
    run = engine_of(site(), 75_000, [{"kind": "gnss_outage", "start_s": 55_000}], clocks=rooms(1, 8, 0)).run()
    assert drift_s(run, 60_000) > 800 * NS
    assert is_covered(run)


@pytest.mark.parametrize("sensor", [True, False])
def test_a_cooling_failure_is_followed(rooms, sensor):
    run = engine_of(site(), 80_000, clocks=rooms(1, 8, 0, sensor=sensor)).run()
    assert np.abs(run.clocks).max() < 150 * NS
    assert set(run.mode[100:]) <= {"tracking", "acquiring"}
    assert is_covered(run)
    assert not sensor or warnings(run) == []


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "sensor_stuck", "duration_s": 7000},
        {"kind": "sensor_missing", "duration_s": 7000},
        {"kind": "sensor_wild", "share": 0.3, "size_c": 20.0},
        {"kind": "sensor_wild", "share": 1.0, "size_c": 5.0, "duration_s": 7000},
    ],
    ids=lambda fault: f"{fault['kind']} {fault.get('share', '')}",
)
def test_a_faulty_sensor_is_no_worse_than_none(rooms, fault):
    faulty = engine_of(site(), 56_000, [fault | {"start_s": 40_000}], clocks=rooms(swing_c=1)).run()
    if "error_s" not in BLIND:
        run = engine_of(site(), 56_000, clocks=rooms(swing_c=1, sensor=False)).run()
        BLIND["error_s"] = np.abs(run.clocks).max()
    assert np.abs(faulty.clocks).max() < BLIND["error_s"] + 10 * NS
    assert is_covered(faulty)
    assert "excluded" not in told(faulty)


def test_the_bound_allows_for_a_room_whose_sensors_have_stopped(rooms):
    faults = [{"kind": "sensor_stuck", "start_s": 45_000}, {"kind": "gnss_outage", "start_s": 45_000}]
    run = engine_of(site(), 56_000, faults, clocks=rooms()).run()
    assert drift_s(run, 45_000) > 80 * NS
    assert is_covered(run)


@pytest.mark.parametrize("down_s", [0, 3000])
def test_the_bound_allows_for_cooling_that_fails_while_sensors_and_receivers_are_silent(rooms, down_s):
    faults = [
        {"kind": "sensor_stuck", "start_s": 59_000, "duration_s": 6000},
        {"kind": "gnss_outage", "start_s": 59_500},
        *[{"kind": "supervisor_crash", "start_s": 64_000, "duration_s": down_s}] * bool(down_s),
    ]
    run = engine_of(site(), 80_000, faults, clocks=rooms(step_c=8, swing_c=0.3)).run()
    assert drift_s(run, 59_500) > 1000 * NS
    # The first readings after the restart favour new hypotheses, and the room is tried on those a look later.
    assert np.sum(np.abs(run.clocks[50:]).max(axis=1) > run.bound_s[50:]) <= bool(down_s)


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "gnss_ramp", "rate": 3e-10},
        {"kind": "gnss_ramp", "rate": 8e-11},
        {"kind": "clock_frequency_step", "target": "b", "size": 2e-10},
    ],
    ids=str,
)
def test_nothing_is_learnt_from_a_fault(fault):
    clocks = {name: {"white_fm": 1e-10} for name in "abc"}
    engine = engine_of(site(clock=CATALOGUE), 45_000, [fault | {"start_s": 30_000}], clocks=clocks)

    def figures_at(time_s):
        engine.run_until(time_s)
        learnt = engine.supervisor.learner.figures
        return np.array(
            [learnt.shared_walk_fm, learnt.clocks["b"].random_walk_fm, learnt.receivers["ga"].wander_s]
        )

    before = figures_at(30_000)
    assert np.all(figures_at(45_000) < 1.5 * before)


def test_what_was_learnt_outlasts_a_restart_but_not_another_clock(rooms):
    clocks = {name: truth | {"white_fm": 1e-10} for name, truth in rooms().items()}
    engine = engine_of(site(clock=CATALOGUE), 31_000, clocks=clocks)
    for name, station in engine.stations.items():
        station.core.identify(f"SA.45s {name}")
    engine.run_until(30_000)
    before = engine.supervisor
    engine.supervisor = after = SupervisorCore(engine._graph, engine._design, engine.epoch, 10**9)
    assert after.restore(SavedSupervisor.model_validate_json(before.save().model_dump_json()))
    assert after.learner.figures.clocks == before.learner.figures.clocks
    assert after.learner.response("b", after.shared()).per_c == pytest.approx(PER_C["b"], abs=2e-12)
    assert after.planner._phase_gain == before.planner._phase_gain

    engine.stations["b"].core.identify("SA.45s, another")
    assert "clock b is another device" in told(engine.run_until(30_100))
    white_fm = {name: noise.white_fm for name, noise in after.learner.learnt_figures().clocks.items()}
    assert white_fm["b"] > 2 * white_fm["a"] == pytest.approx(2e-10, rel=0.15), "b starts again from 3e-10"
