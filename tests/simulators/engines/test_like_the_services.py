"""The `cores` engine calls the cores as the services do."""

import numpy as np
import pytest

from node_agent.control.core import NodeCore
from simulators.engines.cores import LISTEN_EPOCHS, CoresEngine
from supervisor import service
from supervisor.core import SupervisorCore
from tests.benches import bench, scenario, simulate, told


@pytest.fixture
def calls(monkeypatch):
    """What clock a's core and the supervisor's were called with."""
    seen = []

    def spy(owner, name):
        real = getattr(owner, name)

        def method(self, *arguments, **keys):
            if getattr(self, "name", "a") == "a":
                seen.append((name, arguments, keys))
            return real(self, *arguments, **keys)

        monkeypatch.setattr(owner, name, method)

    for name in ("clock_reports", "begin", "acknowledge", "finish", "hear"):
        spy(NodeCore, name)
    spy(SupervisorCore, "step")
    return seen


def fault(kind, start_s, duration_s, target="a"):
    return {"kind": kind, "target": target, "start_s": start_s, "duration_s": duration_s}


def test_an_agent_polls_once_first_and_then_after_each_steer(calls):
    simulate(bench("a", beside=""), 100)
    names = [name for name, *_ in calls if name != "step"]
    assert names[:2] == ["clock_reports", "begin"]
    assert names[-5:] == ["finish", "begin", "acknowledge", "clock_reports", "finish"]


@pytest.mark.parametrize(("kind", "is_told"), [("agent_crash", False), ("host_stall", True)])
def test_only_an_agent_that_was_there_learns_of_a_power_cycle(calls, kind, is_told):
    simulate(bench("a", beside=""), 60, faults=[fault(kind, 20, 20), fault("clock_power_cycle", 25, 5)])
    assert any(keys.get("restarted") for *_, keys in calls) == is_told


def test_a_new_supervisor_listens_first_and_eras_are_milliseconds(calls):
    faults = [fault("agent_crash", 20, 20), fault("supervisor_crash", 0, 40, None)]
    engine = CoresEngine(scenario(bench(interval_s=2), 60, faults=faults))
    engine.run()
    assert LISTEN_EPOCHS == service._LISTEN_EPOCHS
    assert next(arguments for name, arguments, _ in calls if name == "step") == (20 + LISTEN_EPOCHS,)
    assert engine.supervisor.era == engine.stations["a"].core.era == 40_000


def test_a_stalled_agent_calls_nothing_and_then_reads_what_queued_up(calls):
    run = simulate(bench("ab", beside=""), 120, faults=[fault("host_stall", 100, 10)])
    assert [arguments[0] for name, arguments, _ in calls if name == "begin"] == [
        *range(100),
        *range(110, 120),
    ]
    heard = [(arguments[0].epoch, arguments[1]) for name, arguments, _ in calls if name == "hear"]
    assert heard[100:110] == [(epoch, 110) for epoch in range(101, 111)]
    assert np.argwhere(run.clock_modes == "down").tolist() == [[epoch, 0] for epoch in range(100, 110)]
    assert np.ptp(np.diff(run.clocks - run.free, axis=0)[99:110, 0]) < 1e-20


def test_the_tick_may_come_before_or_after_the_backlog(calls):
    firsts = set()
    for seed in range(8):
        engine = CoresEngine(scenario(bench("ab", beside=""), 12, seed, [fault("host_stall", 5, 5)]))
        engine.run_until(10)
        calls.clear()
        engine.run()
        firsts.add(calls[0][0])
    assert firsts == {"hear", "begin"}


def test_a_stalled_supervisor_is_down():
    run = simulate(bench(), 30, faults=[fault("host_stall", 10, 5, "supervisor")])
    assert np.flatnonzero(run.mode == "down").tolist() == [*range(10, 15)]
    assert (np.isnan(run.bound_s) == (run.mode == "down")).all()
    assert "down" not in run.clock_modes


def test_a_run_in_pieces_is_the_same_run():
    case = scenario(bench(), 150, faults=[{"kind": "outliers", "share": 0.1, "size_s": 1e-6}])
    whole, engine = CoresEngine(case).run(), CoresEngine(case)
    assert len(engine.run_until(70).clock_modes) == 70
    for name, values in engine.run().arrays().items():
        np.testing.assert_array_equal(values, getattr(whole, name))


def test_an_operator_can_act_between_pieces():
    engine = CoresEngine(scenario(bench(), 40, faults=[fault("agent_crash", 25, 5)]))
    engine.run_until(20)
    engine.supervisor.accept_gnss()
    engine.reconfigure(bench(name="other"))
    assert "an operator accepted" in told(engine.run())
    assert [station.core.site.name for station in engine.stations.values()] == ["other", "bench", "bench"]
