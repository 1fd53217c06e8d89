"""Each ingredient of ordinary life, alone in a world without noise."""

import numpy as np
import pytest

from simulators.world.office import office_c
from simulators.world.phases import World
from simulators.world.scenario import check_scenario
from tests.benches import NS, bench, scenario

HOUR_S, DAY_S, STEP_S = 3600, 86_400, 60
SITE = bench("ab", beside="ab", interval_s=STEP_S)
STILL = {"white_fm": 0.0, "random_walk_fm": 0.0}
QUIET = {"jitter_s": 0.0, "wander_s": 0.0}
JUMPS = {"every_s": DAY_S, "least": 1e-11, "most": 1e-10}
BURSTS = {"every_s": DAY_S, "least_s": 20 * NS, "most_s": 20 * NS, "shortest_s": 900, "longest_s": 900}


def world(days, clock=None, receiver=None, **keys):
    clocks = {name: STILL | (clock or {}) for name in "ab"}
    receivers = {name: QUIET | (receiver or {}) for name in ("ga", "gb")}
    return World(check_scenario(scenario(SITE, days * DAY_S, clocks=clocks, receivers=receivers, **keys)))


def played(days, **keys):
    return world(days, **keys).draw(round(days * DAY_S / STEP_S))


def frequency(block):
    return np.diff(block.free_s[:, 0]) / STEP_S


def file(folder, values, interval_s):
    np.savetxt(folder / "values.txt", values)
    return {"file": str(folder / "values.txt"), "interval_s": interval_s}


def test_frequency_jumps_last_and_come_as_often_and_as_large_as_asked():
    block = played(100, clock={"jumps": JUMPS})
    # A jump between two epochs is shared by two of these changes.
    changes = np.diff(frequency(block))
    sizes = changes[np.abs(changes) > 1e-17][:120].reshape(-1, 2).sum(axis=1)
    assert np.count_nonzero(np.abs(changes) > 1e-17) / 2 == pytest.approx(100, abs=30)
    assert 1e-11 <= np.abs(sizes).min() < 2e-11 and 7e-11 < np.abs(sizes).max() <= 1e-10
    assert sizes.min() < 0 < sizes.max() and (block.free_s[-1, 0] != block.free_s[-1, 1])


def test_ageing_slows_to_half_and_then_to_a_third():
    block = played(11, clock={"aging_per_day": 3e-11, "aging_halves_s": 5 * DAY_S})
    per_day = np.diff(frequency(block)) * DAY_S / STEP_S
    assert per_day[[0, 5 * 1440, 10 * 1440]] / 1e-11 == pytest.approx([3, 1.5, 1], rel=1e-3)


def test_a_mirrored_room_comes_back_and_a_response_that_sticks_does_not(tmp_path):
    room = file(tmp_path, [20, 22, 24], HOUR_S) | {"mirror": True, "per_c": 1e-11}
    plain = frequency(played(0.25, clock={"room": room})) / 1e-11
    sticky = frequency(played(0.25, clock={"room": room | {"stick_c": 1.0, "stick_share": 0.3}})) / 1e-11
    minutes = [60, 120, 180, 240, 300]
    assert plain[minutes] == pytest.approx([2, 4, 2, 0, 2], abs=0.03)
    assert sticky[minutes] == pytest.approx([1.7, 3.7, 2.3, 0.3, 1.7], abs=0.03)


def test_the_generated_office_is_warm_on_weekdays():
    hours_c = office_c(1, 70 * DAY_S)[: 70 * 1440 : 60].reshape(10, 7, 24)
    rises_c = (hours_c[..., 17] - hours_c[..., 7]).mean(axis=0)
    assert rises_c == pytest.approx([2.25] * 5 + [0, 0], abs=0.6)
    assert hours_c.min() > 17 and hours_c.max() < 26


def test_the_sky_is_shared_and_swings_daily():
    errors_s = played(20, sky={"daily_swing_s": 15 * NS}).receivers_s
    assert np.array_equal(errors_s[:, 0], errors_s[:, 1])
    peaks_s = errors_s[360::1440, 0]
    assert 5 * NS < peaks_s.min() < peaks_s.max() - 3 * NS < 12 * NS and (errors_s[1080::1440] < 0).all()


def test_a_storm_rises_in_an_hour_and_falls_in_two():
    errors_s = played(0.5, sky={"storm": {"start_s": HOUR_S, "size_s": 60 * NS}}).receivers_s
    assert errors_s[::60, 0] / NS == pytest.approx([0, 0, 60, 60, 60, 60, 30, 0, 0, 0, 0, 0])


def test_a_recorded_sky_loses_its_line_and_keeps_its_bursts_and_long_gaps(tmp_path):
    values_s = 1e-6 + 2 * NS * np.arange(145)
    values_s[6] += 700 * NS
    values_s[20:22] = values_s[60:72] = np.nan
    errors_s = played(2, sky={"recording": file(tmp_path, values_s, 600)}).receivers_s[:, 0]
    assert errors_s[[0, 60, 205, 1400, 2880 - 60]] / NS == pytest.approx([0, 700, 0, 0, 700], abs=1e-3)
    assert np.flatnonzero(np.isnan(errors_s[:1440])).tolist() == [*range(591, 720)]


@pytest.mark.parametrize("key", ["multipath", "steps"])
def test_each_receiver_has_passing_errors_of_its_own(key):
    errors_s = played(100, receiver={key: BURSTS}).receivers_s
    assert np.count_nonzero(errors_s[:, 0]) / 15 == pytest.approx(100, abs=30)
    assert np.count_nonzero(errors_s.prod(axis=1)) < 100
    sizes_ns = np.abs(errors_s[errors_s != 0]) / NS
    # The rms of a product of two sines is a half.
    assert np.sqrt(np.mean(sizes_ns**2)) == pytest.approx(10 if key == "multipath" else 20, rel=0.1)


def test_a_cable_follows_the_room_and_a_gap_comes_daily(tmp_path):
    room = file(tmp_path, [20, 24], 2 * DAY_S) | {"lag_s": 5000.0}
    receiver = {"cable_s_per_c": 0.3 * NS, "daily_gap": {"start_s": HOUR_S, "duration_s": 120}}
    errors_s = played(2, clock={"room": room}, receiver=receiver).receivers_s[:, 0]
    assert errors_s[1440] / NS == pytest.approx(0.6)
    assert np.flatnonzero(np.isnan(errors_s)).tolist() == [60, 61, 1500, 1501]


def test_neither_the_block_size_nor_the_length_of_the_run_changes_anything():
    keys = {
        "clock": {"jumps": JUMPS | {"every_s": 100}, "room": {"per_c": 1e-11, "stick_c": 0.1}},
        "receiver": {"multipath": BURSTS | {"every_s": 100}, "steps": BURSTS, "cable_s_per_c": NS},
        "sky": {"daily_swing_s": 15 * NS},
    }
    whole, longer = world(1, **keys).draw(1440), world(3, **keys)
    pieces = [longer.draw(count) for count in (1, 7, 1000, 432)]
    for name in ("free_s", "receivers_s"):
        assert np.array_equal(np.vstack([getattr(piece, name) for piece in pieces]), getattr(whole, name))
