"""Sites to play faults on, and the bound's promises as checks of a run."""

from functools import cache

import numpy as np

from simulators.campaign.checks import is_outside
from simulators.engines.cores import CoresEngine
from simulators.world.scenario import load_scenario
from tests.benches import NS, bench, fault
from tests.lead_in import LeadIn
from tests.releases import FIXTURES

SITES = {
    "ring": bench(),
    "pair": bench("ab", beside="a"),
    "lone": bench("a", beside="a"),
    "line": bench(shape="line", beside="b"),
    "impatient": bench(tracking={"standoff_s": 300}),
}
NARROW_S = 45 * NS
"""Twice the bound of these sites without a fault."""


def restart_of_everything(start_s, duration_s=20):
    return [fault(kind, start_s, duration_s) for kind in ("agent_crash", "supervisor_crash")]


@cache
def lead_in(site):
    return LeadIn(SITES[site], 1, 360)


def play(site, duration_s, *faults):
    """Fails if the bound is false for longer than it takes to find a fault."""
    run = lead_in(site).simulate(duration_s, faults)
    assert false_epochs(run) <= 30
    return run


def false_epochs(run):
    return is_outside(run).sum(axis=0).max()


def is_on_time(run):
    return (
        run.mode[-1] == "tracking" and np.abs(run.clocks[-1]).max() < 20 * NS and run.bound_s[-1] < NARROW_S
    )


def from_file(name):
    run = CoresEngine(load_scenario(FIXTURES / "failures" / f"{name}.toml")).run()
    assert false_epochs(run) <= 30
    return run
