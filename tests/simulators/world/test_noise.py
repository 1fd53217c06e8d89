"""The simulated world against closed forms."""

import numpy as np
import pytest

from clockchoir.stability import measure_stability
from simulators.world.phases import World
from tests.simulators.sites import make_scenario, site_document

QUIET = {"white_fm": 0, "random_walk_fm": 0}


def clock_adev(folder, truth, taus_s, interval_s, epochs=400_000):
    scenario = make_scenario(
        folder, site_document("", interval_s=interval_s), epochs, clocks={"a": QUIET | truth}
    )
    phase_s = World(scenario).draw(epochs).free_s[:, 0]
    return measure_stability(phase_s, interval_s, taus_s=taus_s, confidence=None).value


def test_white_and_random_walk_noise(tmp_path):
    taus_s = np.array([5, 50, 500, 2000])
    measured = clock_adev(tmp_path, {"white_fm": 1e-10, "random_walk_fm": 2e-12}, taus_s, 5)
    np.testing.assert_allclose(measured, np.sqrt(1e-20 / taus_s + 4e-24 * taus_s / 3), rtol=0.06)


@pytest.mark.parametrize("interval_s", [0.5, 10])
def test_flicker_puts_a_flat_floor_at_its_figure(tmp_path, interval_s):
    measured = clock_adev(
        tmp_path, {"flicker_fm": 3e-12}, interval_s * np.array([4, 10, 100, 600]), interval_s
    )
    np.testing.assert_allclose(measured, 3e-12, rtol=0.07)


def test_a_daily_swing_peaks_near_half_a_day_and_vanishes_at_a_day(tmp_path):
    taus_s = np.array([600, 6000, 32_400, 43_200, 86_400])
    angle = np.pi * taus_s / 86_400
    measured = clock_adev(tmp_path, {"daily_swing": 2e-11}, taus_s, 600, epochs=20_000)
    np.testing.assert_allclose(measured, 2e-11 * np.sin(angle) ** 2 / angle, rtol=0.005, atol=1e-18)


def test_ageing_rises_with_the_averaging_time(tmp_path):
    measured = clock_adev(tmp_path, {"aging_per_day": 8.64e-11}, [100, 1000], 1, epochs=5000)
    np.testing.assert_allclose(measured, 1e-15 * np.array([100, 1000]) / np.sqrt(2), rtol=1e-6)


def test_no_block_size_changes_the_noise(tmp_path):
    site = site_document("ab aG", jitter_s=1e-9, wander_s=5e-9, wander_time_s=50)
    scenario = make_scenario(tmp_path, site, clocks={"a": {"flicker_fm": 1e-12, "daily_swing": 1e-11}})
    whole, world = World(scenario).draw(300), World(scenario)
    pieces = [world.draw(count) for count in (1, 170, 129)]
    for name, expected in vars(whole).items():
        np.testing.assert_array_equal(np.concatenate([getattr(piece, name) for piece in pieces]), expected)
