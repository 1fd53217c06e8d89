"""What synchronising does to each clock at short times, and in a warming room."""

import numpy as np
import pytest

from tests.benches import NS, bench, simulate, told, warnings

CATALOGUE = dict.fromkeys(["white_fm", "random_walk_fm", "aging_per_day"])
PRS10 = CATALOGUE | {"model": "prs10"}


def worst_ratio(run, span):
    def scatter(phases_s):
        return np.std(phases_s[2 * span :] - 2 * phases_s[span:-span] + phases_s[: -2 * span], axis=0)

    return (scatter(run.clocks[300:]) / scatter(run.free[300:])).max()


@pytest.mark.parametrize(("clock", "white_fm", "at_100_s"), [(CATALOGUE, 1.1e-10, 0.75), (PRS10, 5e-12, 1.0)])
@pytest.mark.extended
def test_a_steered_clock_is_hardly_noisier_than_it_was_free(clock, white_fm, at_100_s):
    clocks = {name: {"white_fm": white_fm} for name in "abc"}
    run = simulate(bench(beside="", clock=clock), 8000, clocks=clocks)
    assert max(worst_ratio(run, span) for span in (1, 2, 3, 5, 10, 20, 30)) < 1.1
    assert worst_ratio(run, 100) < at_100_s


def warm(folder, clock, per_c):
    """Clock b's room gains 1 °C from 1000 to 2800 s."""
    np.savetxt(folder / "room.txt", np.clip((np.arange(0, 5000, 20) - 1000) / 1800, 0, 1))
    room = {"file": str(folder / "room.txt"), "interval_s": 20, "per_c": per_c, "sensor": False}
    return simulate(bench(beside="", clock=clock), 4000, clocks={"b": {"room": room}}, start="settled")


@pytest.mark.parametrize(("clock", "per_c"), [({}, 4e-11), (PRS10, -1e-11)])
@pytest.mark.extended
def test_clocks_that_a_room_parts_stay_together_and_have_not_jumped(tmp_path, clock, per_c):
    run = warm(tmp_path, clock, per_c)
    assert np.ptp(run.clocks, axis=1).max() < 3 * NS
    assert warnings(run) == []


def test_a_clock_that_runs_further_than_any_room_takes_it_is_excluded(tmp_path):
    assert "b: excluded: the clock jumped" in told(warm(tmp_path, {}, 2e-10))
