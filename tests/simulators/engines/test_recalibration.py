"""A running site is given a new `offset_s` or `delay_s`. The scenario's own figures are the true ones."""

import numpy as np
import pytest

from simulators.campaign.checks import is_outside
from tests.benches import NS, fault, site_document, told
from tests.simulators.engines.test_new_site import edited, roll_out, started

CHANGE_S = 125
"""The services have saved their state at 120 s."""
LINE = site_document(shape="line", beside="a")
ANTENNA, TO_RECEIVER = "receivers.ga.offset_s=-38e-9", "links[2].delay_s=38e-9"
BETWEEN_CLOCKS = "links[0].delay_s=38e-9"


def miscalibrated(setting, duration_s, faults=(), until_s=CHANGE_S):
    return started(LINE, edited(LINE, setting), duration_s, faults, until_s)


def share_of_mask(phases_s):
    """The worst MTIE over its limit in ITU-T G.8272 for a PRTC-A: 0.275 ns/s and 25 ns, up to 100 ns."""
    return max(
        np.abs(phases_s[tau:] - phases_s[:-tau]).max() / (min(0.275 * tau + 25, 100) * NS)
        for tau in range(1, len(phases_s))
    )


def refusals(engine):
    cores = [engine.supervisor, *(station.core for station in engine.stations.values())]
    return sum(core.counts["refused_messages"] for core in cores)


@pytest.mark.parametrize(("setting", "order"), [(ANTENNA, "sabc"), (BETWEEN_CLOCKS, "abcs")])
def test_a_new_figure_is_slewed_out_within_the_mask(setting, order):
    engine = miscalibrated(setting, 540)
    roll_out(engine, edited(LINE), order, spacing_s=2)
    run, known_s = engine.run(), CHANGE_S + 2 * order.index("s")
    assert np.abs(run.clocks[CHANGE_S]).max() > 28 * NS and np.abs(run.clocks[-1]).max() < 10 * NS
    assert share_of_mask(run.clocks[CHANGE_S:]) < 0.7
    assert {*run.mode[CHANGE_S:], *run.clock_modes[CHANGE_S:].ravel()} == {"tracking"}
    assert not is_outside(run)[known_s:].any()
    assert run.bound_s[known_s:].max() < 75 * NS and run.bound_s[-1] < 35 * NS
    assert [event for event in run.events if event.warning] == [] and refusals(engine) == 0
    assert engine.supervisor.learner.learnt_s > 490


@pytest.mark.parametrize(("setting", "service"), [(ANTENNA, "supervisor"), (BETWEEN_CLOCKS, "a")])
def test_a_restart_neither_hastens_nor_ends_the_slew(setting, service):
    kind = "supervisor_crash" if service == "supervisor" else "agent_crash"
    engine = miscalibrated(
        setting, 360, [fault(kind, CHANGE_S - 2, 4, service), fault(kind, 245, 4, service)]
    )
    engine.reload(edited(LINE))
    run = engine.run()
    assert share_of_mask(run.clocks[CHANGE_S - 2 :]) < 0.7 and "jumped" not in told(run)
    worst_s = np.abs(run.clocks).max(axis=1)
    assert worst_s[245] < worst_s[CHANGE_S] - 4 * NS and worst_s[-1] < worst_s[245] - 4 * NS
    assert np.nanmax(run.bound_s[CHANGE_S:]) < 75 * NS and not is_outside(run)[CHANGE_S:].any()
    assert engine.supervisor.learner.learnt_s > 200 and refusals(engine) == 0


@pytest.mark.parametrize("setting", [TO_RECEIVER, BETWEEN_CLOCKS])
def test_haste_breaks_the_mask(setting):
    engine = miscalibrated(setting, 190)
    engine.reload(edited(LINE, "tracking.haste=true"))
    run = engine.run()
    assert np.abs(run.clocks[-1]).max() < 10 * NS and share_of_mask(run.clocks[CHANGE_S:]) > 1
    assert not is_outside(run)[CHANGE_S:].any()
    assert [event for event in run.events if event.warning] == [] and refusals(engine) == 0


@pytest.mark.parametrize("restarts", [False, True], ids=["reload", "restart"])
def test_a_receiver_that_is_doubted_stays_so(restarts):
    faults = [fault("gnss_step", 200, size_s=300 * NS), *[fault("supervisor_crash", 243, 4)] * restarts]
    engine = miscalibrated(ANTENNA, 300, faults, until_s=245)
    engine.reload(edited(LINE))
    run = engine.run()
    assert set(run.mode[247:]) == {"holdover"} and np.ptp(run.clocks[200:]) < 5 * NS
    assert run.bound_s[247:].max() < 400 * NS and not is_outside(run)[245:].any()


@pytest.mark.parametrize(
    ("size_s", "cable_s"), [(-38e-9, 230), (-138e-9, 200)], ids=["at once", "after the receiver was excluded"]
)
def test_a_cable_that_changes_with_its_figure_moves_no_clock(size_s, cable_s):
    engine = started(LINE, edited(LINE), 310, [fault("gnss_step", cable_s, size_s=size_s)], until_s=230)
    engine.reload(edited(LINE, f"receivers.ga.offset_s={size_s}"))
    run = engine.run()
    assert run.mode[-1] == "tracking" and np.ptp(run.clocks[200:]) < 5 * NS
    assert not is_outside(run).any() and engine.supervisor.journal.alarms == {}


def test_a_link_whose_cable_changes_with_its_figure_does_not_jump():
    # To the only counter that sees c, a step of c is the same as a change of its cable.
    step = fault("clock_phase_step", CHANGE_S, target="c", size_s=-20 * NS)
    engine = started(LINE, edited(LINE), 190, [step], until_s=CHANGE_S)
    engine.reload(edited(LINE, "links[1].delay_s=20e-9"))
    run = engine.run()
    assert np.ptp(run.clocks[CHANGE_S + 1 :], axis=0).max() < 3 * NS
    assert [event for event in run.events if event.warning] == [] and refusals(engine) == 0


@pytest.mark.parametrize(("before", "after"), [(5e-9, 30e-9), (30e-9, 1e-9)])
def test_a_new_uncertainty_gives_the_bound_of_a_site_that_always_had_it(before, after):
    old, new = (edited(LINE, f"receivers.ga.offset_uncertainty_s={doubt_s}") for doubt_s in (before, after))
    document = site_document(shape="line", beside="a", receiver=new.receivers["ga"].model_dump())
    engine = started(document, old, 150, until_s=50)
    engine.reload(new)
    always = started(document, new, 150, until_s=0).run()
    assert engine.run().bound_s[-1] == pytest.approx(always.bound_s[-1], rel=0.05)


def test_a_new_response_to_temperature_is_not_added_to_the_learnt_one():
    engine = started(LINE, edited(LINE), 50, until_s=40)
    core = engine.supervisor
    before = [core.learner.response(name, core.shared()).per_c for name in "abc"]
    engine.reload(edited(LINE, "clocks.b.temperature.per_c=3e-11"))
    assert [core.learner.response(n, core.shared()).per_c for n in "abc"] == pytest.approx(before, abs=1e-14)
