"""Saved state. The two literals are format 1 as released: every later release must open them."""

import numpy as np
import pytest

from clockchoir.design import design_site
from clockchoir.runtime.state import StateError, StateFile
from clockchoir.site.graph import Graph
from node_agent.control.core import NodeCore
from node_agent.control.saved import SavedNode
from supervisor.core import SupervisorCore
from supervisor.saved import SavedSupervisor
from tests.benches import bench

PLAN_V1 = '{"epoch":999,"total":3.1e-10,"until_epoch":1029,"hold":3e-10,"drift_per_epoch":0.0}'
AGENT_V1 = f"""{{"version":1,"clock":"a","device":"SA.45s 1","time_s":1000.0,"epoch":1000,"hold_steer":-5e-10,
"correction":3.1e-10,"links":{{"b":[4e-10,900.0]}},"broadcast":{{"version":1,"epoch":1000,"site":"0","era":0,
"mode":"tracking","timescale":5,"plan":{PLAN_V1},"detached":{{}},"align_epoch":null,"correction":3.1e-10,
"tracking_error_s":1e-9,"frequency_error":0.0,"bound_s":3e-8}}}}"""
SUPERVISOR_V1 = f"""{{"version":1,"interval_s":1.0,"epoch":1000,"timescale":5,"weights":{{"a":0.5,"b":0.5}},
"marks":{{"a":[0,999,-4e-7,-5e-10]}},"applied_s":2e-7,"applied":3.1e-10,"plan":{PLAN_V1},"receivers":{{"ga":0.0}},
"excluded":{{"ga":3e-7}},"standoff_epoch":900,"start_epoch":6,"young_epoch":35,
"state":[2e-9,1e-12,0.0,0.0,0.0,0.0],"covariance":{np.diag([4e-18, 1e-24, 0, 4e-18, 0, 0]).tolist()}}}"""
GRAPH = Graph(bench("ab", beside="a"))


def load(tmp_path, text, model):
    (tmp_path / "x.json").write_text(text)
    return StateFile(tmp_path / "x.json", model).load()


def test_an_agent_resumes_from_format_1_at_its_long_term_steer(tmp_path):
    core = NodeCore(GRAPH, "a", 1100, era=1)
    assert core.restore(load(tmp_path, AGENT_V1, SavedNode), "SA.45s 1")
    core.clock_reports(1100, locked=True, steer=4e-9)
    assert core.begin(1100) == pytest.approx(-2e-10, abs=1e-15)


def test_the_state_of_another_clock_is_not_used(tmp_path):
    core = NodeCore(GRAPH, "a", 1100, era=1)
    assert not core.restore(load(tmp_path, AGENT_V1, SavedNode), "SA.45s 2")
    core.clock_reports(1100, locked=True, steer=4e-9)
    assert core.begin(1100) == pytest.approx(4e-9, abs=1e-15)


def test_the_supervisor_resumes_from_format_1_with_its_suspicions(tmp_path):
    core = SupervisorCore(GRAPH, design_site(GRAPH.site), 1100, era=1)
    assert core.restore(load(tmp_path, SUPERVISOR_V1, SavedSupervisor))
    assert core.step(1100) is None
    assert core.gnss.error[0] == pytest.approx(2e-9 + 101e-12, abs=1e-15)
    assert core.gnss.sources[0].state == "excluded"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is damaged"),
        (AGENT_V1[:100], "is damaged"),
        (AGENT_V1.replace("-5e-10", "NaN"), "is damaged"),
        (AGENT_V1.replace('"version":1', '"version":2', 1), "from a later release"),
    ],
    ids=["empty", "cut", "nan", "later"],
)
def test_an_unusable_file_is_reported_and_kept(tmp_path, text, words):
    with pytest.raises(StateError, match=words):
        load(tmp_path, text, SavedNode)
    assert (tmp_path / "x.unreadable").read_text() == text


def test_a_failed_save_leaves_the_last_good_file(tmp_path):
    saved = load(tmp_path, AGENT_V1, SavedNode)
    (tmp_path / "x.new").symlink_to("/dev/full")
    with pytest.raises(StateError, match="No space left"):
        StateFile(tmp_path / "x.json", SavedNode).save(saved.model_copy(update={"epoch": 2000}))
    assert StateFile(tmp_path / "x.json", SavedNode).load() == saved


def test_nothing_is_saved_before_something_is_learnt():
    assert NodeCore(GRAPH, "a", 0, era=1).save("SA.45s 1") is None
    assert SupervisorCore(GRAPH, design_site(GRAPH.site), 0, era=1).save() is None
