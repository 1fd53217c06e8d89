"""From the learner to each thing that shows it."""

import pytest

from clockchoir import tuning
from clockchoir.design import design_site
from clockchoir.protocol.statuses import CompensationStatus, SupervisorStatus
from clockchoir.site.graph import Graph
from clockchoir_cli.status import _sections
from simulators.engines.cores import CoresEngine
from supervisor.core import SupervisorCore
from supervisor.learning.report import learning_status
from supervisor.monitoring.metrics import exposition
from supervisor.monitoring.overview import Report, State, survey
from tests.benches import bench, scenario
from tests.statuses import agent_statuses, supervisor_status


def report(core):
    return learning_status(core.site, core.learner, core.shared())


def unstarted(site):
    return report(SupervisorCore(Graph(site), design_site(site), 1, 1))


def shown(site, learning, compensation=None):
    reports = {
        name: Report(status.model_copy(update={"compensation": compensation}), 1.0, True)
        for name, status in agent_statuses(site, 0.0).items()
    }
    sent = supervisor_status(site, 0.0, learning=learning).model_dump_json()
    view = survey(site, SupervisorStatus.model_validate_json(sent), reports, [])
    assert view.state is State.OK
    return "\n".join(map(str, _sections(view, 12))), exposition(view).decode()


def test_what_is_learnt_is_shown_beside_what_was_stated():
    site, cores = bench(beside="a", interval_s=10, clock={"white_fm": 3e-10}), []
    room = {"file": "room", "interval_s": 1000, "repeat": True, "per_c": -1e-11}
    clocks = {name: {"white_fm": 1e-10} for name in "abc"}
    clocks["a"]["room"] = room
    engine = CoresEngine(scenario(site, 12_000, generated_c={"room": [20, 23, 26, 23]}, clocks=clocks))
    engine.on_broadcast = lambda core, _: cores.append(core)
    engine.run()
    learning = report(cores[-1])
    a, b = learning.clocks["a"], learning.clocks["b"]
    assert learning.is_in_use
    assert 8000 < learning.learnt_s < 12_000
    assert b.white_fm.stated == 3e-10
    assert abs(b.white_fm.value - 1e-10) < 4 * b.white_fm.sigma < 5e-11
    assert abs(a.per_c.value + 1e-11) < 4 * a.per_c.sigma
    assert b.per_c is None

    text, metrics = shown(site, learning, CompensationStatus(temperature_c=41.5, is_live=False, steer=2e-11))
    for words in (
        "learnt figures are in use",
        "3.00e-10",
        "41.50 °C",
        "not live",
        "+2.00e-11",
        "slow wander",
    ):
        assert words in text
    assert 'clockchoir_clock_white_fm_ratio{clock="b",figure="stated",site="bench"} 3e-10' in metrics
    assert 'clockchoir_clock_sensor_live{clock="a",site="bench"} 0.0' in metrics


def test_starting_values_are_not_shown_as_learnt():
    site = bench()
    text, metrics = shown(site, unstarted(site))
    assert "until the record is longer" in text
    assert "as learnt" not in text
    assert 'figure="learnt"' not in metrics


@pytest.mark.parametrize(
    ("count", "learning", "words"),
    [(3, False, "turned off"), (tuning.MOST_LEARNT_CLOCKS + 1, True, "off above 64 clocks")],
)
def test_a_site_that_does_not_learn_says_why_and_lists_nothing(count, learning, words):
    found = unstarted(bench([f"c{n}" for n in range(count)], beside="", learning=learning))
    assert (found.is_on, found.clocks) == (False, {})
    assert words in found.reason


def test_the_statuses_of_an_earlier_release_are_still_shown():
    text, metrics = shown(bench(), None)
    assert "Learning" not in text
    assert "clockchoir_learning" not in metrics
