"""Wrong numbers in messages and saved states. benchmarks/wrong_fields.py tries many more."""

import random

import pytest

from clockchoir.design import design_site
from clockchoir.site.graph import Graph
from node_agent.control.core import NodeCore
from simulators.engines.cores import CoresEngine
from supervisor.core import SupervisorCore
from tests.benches import bench, scenario
from tests.wrong_fields import Case, cases, play

RING = "ring of 3"
# What once moved the clocks furthest, and a draw from the rest.
LASTING = [
    Case(RING, "a", "hold_steer", 1e-6, 700, 600),
    Case(RING, "a", "edges.b.free_frequency", 1e-10, 700, 600),
    Case(RING, "a", "steer", 1e-8, 700, 600),
    Case(RING, "supervisor", "plan.hold", -1e-9, 700, 600),
    *random.Random(1).sample(list(cases(RING, 0, 600)), 2),
]


@pytest.mark.parametrize("case", LASTING, ids=str)
def test_ten_wrong_minutes_move_no_healthy_clock_far_and_the_site_recovers(case):
    assert play(case, 200)[1] == []


@pytest.mark.parametrize("case", list(cases(RING, 0, 1)), ids=str)
def test_nor_does_one_wrong_message_in_any_field(case):
    # Most are over at once. A longer run has every failure of a shorter one but the want of recovery.
    assert play(case, 40)[1] == [] or play(case)[1] == []


@pytest.fixture(scope="module")
def engine():
    engine = CoresEngine(scenario(bench(), 200))
    engine.run()
    return engine


@pytest.mark.parametrize(
    "change",
    [{}, {"hold_steer": 1e-6}, {"correction": -1e-6}, {"links": {"b": (1e-6, 100.0)}}],
    ids=str,
)
def test_an_agent_does_not_steer_by_a_saved_state_that_cannot_be_true(engine, change):
    saved = engine.stations["a"].core.save("a").model_copy(update={"hold_steer": 2e-9} | change)
    core = NodeCore(Graph(bench()), "a", 205, era=1)
    core.restore(saved, "a")
    core.clock_reports(205, locked=True, steer=1e-9)
    assert core.begin(205) == pytest.approx(1e-9 if change else 2e-9, abs=1e-10)
    assert any("state is not used" in event.text for event in core.journal.take_events()) == bool(change)


@pytest.mark.parametrize(("applied", "is_used"), [(1e-9, True), (1e-6, False)])
def test_nor_does_the_supervisor(engine, applied, is_used):
    graph = Graph(bench())
    core = SupervisorCore(graph, design_site(graph.site), 205, era=1)
    assert core.restore(engine.supervisor.save().model_copy(update={"applied": applied})) == is_used
