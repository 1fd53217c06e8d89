"""Which steer a restarted agent starts from: the saved one, or the one that its clock is found at."""

import pytest

from clockchoir.model import DAY_S
from clockchoir.site.graph import Graph
from node_agent.control.core import NodeCore
from node_agent.control.saved import SavedNode
from tests.benches import bench
from tests.statuses import broadcast

SAVED_S, HOLD, CORRECTION, FOUND = 1000 * DAY_S, 3e-9, -1e-9, 4e-9
SAVED = HOLD + CORRECTION


@pytest.mark.parametrize("interval_s", [1, 10], ids=["same interval", "another interval"])
@pytest.mark.parametrize(
    ("age_days", "found", "starts_from"),
    [
        pytest.param(0.01, FOUND, SAVED, id="a fresh hold is free of the last steer's noise"),
        pytest.param(20, FOUND, FOUND, id="until ageing outweighs that"),
        pytest.param(20, 0.0, SAVED, id="but it beats a clock that has lost its steer"),
        pytest.param(31, FOUND, FOUND, id="too old"),
        pytest.param(31, 0.0, 0.0, id="too old even for that"),
        pytest.param(-900, FOUND, FOUND, id="of unknown age, as the date is wrong"),
        pytest.param(-900, 0.0, SAVED, id="a host that boots without the date after a power cut"),
    ],
)
def test_the_steer_that_is_more_to_be_trusted_is_kept(age_days, found, starts_from, interval_s):
    site = bench(interval_s=interval_s)
    plan = broadcast(bench(), SAVED_S).plan.model_copy(update={"total": CORRECTION, "hold": CORRECTION})
    saved = SavedNode(
        version=2,
        clock="a",
        device="one",
        time_s=SAVED_S,
        epoch=round(SAVED_S),
        hold_steer=HOLD,
        correction=CORRECTION,
        broadcast=broadcast(bench(), SAVED_S, plan=plan, correction=CORRECTION),
        links={},
    )
    epoch = round((SAVED_S + age_days * DAY_S) / interval_s)
    core = NodeCore(Graph(site), "a", epoch, era=1)
    assert core.restore(saved, "one")
    core.clock_reports(epoch, locked=True, steer=found)
    assert core.begin(epoch) == pytest.approx(starts_from, abs=1e-12)

    # Whatever the supervisor's total is by now, the steer that was found already contains it.
    if starts_from == found:
        core.hear_broadcast(broadcast(site, epoch * interval_s), epoch)
        assert core.begin(epoch + 1) == pytest.approx(found, abs=1e-12)
