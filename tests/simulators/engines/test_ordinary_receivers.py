"""Receivers that misbehave as real ones do, with nothing broken and only the figures that `init` writes."""

import numpy as np
import pytest

from simulators.engines.cores import CoresEngine
from simulators.world.scenario import load_scenario
from tests.benches import NS
from tests.promises import false_epochs
from tests.releases import FIXTURES


def engine_for(name):
    return CoresEngine(load_scenario(FIXTURES / "failures/e5aed3c" / f"{name}.toml"))


@pytest.mark.parametrize("name", ["multipath", "bound-never-narrows"])
@pytest.mark.extended
def test_the_bound_is_narrow_again_once_the_receiver_is_right(name):
    engine = engine_for(name)
    run = engine.run()
    assert not false_epochs(run)
    assert run.bound_s[-1000:].max() < 80 * NS
    assert not engine.supervisor.journal.alarms


@pytest.mark.extended
def test_a_wandering_receiver_does_not_lead_rubidiums_away():
    run = engine_for("rubidiums-run-away").run()
    assert not false_epochs(run)
    assert np.abs(run.clocks).max() < 50 * NS


@pytest.mark.extended
def test_a_storm_beyond_the_stated_wander_exceeds_the_bound_only_a_little():
    run = engine_for("storm").run()
    assert np.nanmax(np.abs(run.clocks) / run.bound_s[:, None]) < 1.6
