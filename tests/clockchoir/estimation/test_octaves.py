"""Allan variances gathered as samples arrive, and the fits to them."""

import numpy as np
import pytest

from clockchoir.estimation import noise_model
from clockchoir.estimation.octaves import COLUMNS, Fit, Octaves, regress, variances, worth
from clockchoir.estimation.sensor import Sensor
from clockchoir.estimation.thermal import Lags

SAMPLE_S, WHITE_FM = 8.0, 1e-10


def gathered(phases_s, cause=None):
    octaves, rows = Octaves(1, SAMPLE_S, memory_s=1e12), np.zeros((len(phases_s), 1, COLUMNS - 1))
    rows[:, 0, 0], rows[:, 0, 1] = phases_s, 0.0 if cause is None else cause
    for row in rows:
        octaves.add(row)
    return octaves.gathered(), octaves.spans_s


def white_fm_s(count):
    return np.cumsum(np.random.default_rng(1).normal(0, WHITE_FM * SAMPLE_S**0.5, count))


def test_white_fm_falls_as_one_over_the_span_through_gaps_and_a_frequency_offset():
    phases_s = white_fm_s(20_000) + 1e-9 * SAMPLE_S * np.arange(20_000)
    phases_s[5::17] = np.nan
    sums, spans_s = gathered(phases_s)
    assert variances(sums, np.zeros((1, COLUMNS - 1)), spans_s)[0, :6] / (
        WHITE_FM**2 / spans_s[:6]
    ) == pytest.approx(1, rel=0.12)


def test_a_cause_and_the_ageing_are_found_within_their_stated_doubt():
    time_s = SAMPLE_S * np.arange(20_000)
    cause = 3000 * np.sin(time_s / 3000)
    sums, spans_s = gathered(white_fm_s(20_000) - 7e-12 * cause + 3e-16 * time_s**2 / 2, cause)
    best, sigmas = regress(sums, WHITE_FM**2 / spans_s[None], spans_s, np.array([[1e-10] * 4 + [1e-14]]))
    assert abs(best[0, 0] + 7e-12) < 3 * sigmas[0, 0] < 2e-12
    assert abs(best[0, -1] - 3e-16) < 3 * sigmas[0, -1] < 1e-16


def test_a_fit_parts_jitter_from_white_fm_whatever_it_starts_from():
    sums, spans_s = gathered(white_fm_s(20_000) + np.random.default_rng(2).normal(0, 1e-9, 20_000))
    shapes = np.column_stack([noise_model.white_phase(spans_s), noise_model.white_frequency(spans_s)])
    seen = variances(sums, np.zeros((1, COLUMNS - 1)), spans_s)[0]
    fit, first = Fit(shapes, np.zeros(len(spans_s)), seen, worth(sums.counts)[0]), np.square([3e-10, 3e-10])
    assert np.sqrt(fit.improve(first, first)) / [1e-9, WHITE_FM] == pytest.approx(1, rel=0.1)


def test_the_lags_follow_a_step_as_exponentials():
    lags = Lags(1.0, 0.0, 0.0, 0.0)
    for _ in range(50):
        lags = lags.after(8.0, 1.0, 400.0)
    assert lags[1:] == pytest.approx(-np.expm1([-6, -1, -0.2]))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("size_c", [0.2, 0.5, 3.0, 1e6, np.nan])
def test_wild_readings_add_up_to_no_drift(seed, size_c):
    rng, sensor = np.random.default_rng(seed), Sensor()
    readings_c = (
        22 + rng.normal(0, 0.01, (2000, 8)) + size_c * rng.choice([0, 1, -1], (2000, 8), p=[0.6, 0.2, 0.2])
    )
    assert abs(sum(sensor.change_c(row, 8.0) for row in readings_c.tolist())) < 1


def test_a_sensor_is_live_only_while_it_moves():
    sensor = Sensor()
    for reading_c in (22.0, 22.01, *[22.01] * 74):
        sensor.change_c([reading_c], 8.0)
    assert sensor.is_live
    sensor.change_c([22.01], 8.0)
    assert not sensor.is_live
