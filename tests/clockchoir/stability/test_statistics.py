import csv
import re
from itertools import combinations

import allantools
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from clockchoir.errors import DataError, UsageError
from clockchoir.records import read_record
from clockchoir.stability import STATISTICS, clock_allan_variance, ensemble_allan_variance, measure_stability

STABLE32_RECORDS = {
    "gps": "gnss/gps_1pps_phase_data.txt.gz",
    "tic": "counter/tic_phase.txt.gz",
    "phasedat": "nist/PHASE.DAT",
}


def test_nist_values(shared):
    with (shared / "data/nist/sp1065_expected.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["statistic"] in STATISTICS]
    assert len(rows) == 35
    for row in rows:
        values = np.loadtxt(shared / f"data/nist/{row['dataset']}_frequency.txt")
        result = measure_stability(
            values, 1, row["statistic"], taus_s=[int(row["averaging_factor"])], frequency=True
        )
        assert result.value[0] == pytest.approx(float(row["value"]), rel=1e-6), row


@pytest.mark.parametrize(("folder", "count"), [("gps", 7), ("tic", 7), ("phasedat", 15)])
def test_stable32_values_and_bounds(shared, folder, count):
    phase_s = read_record(shared / "data" / STABLE32_RECORDS[folder]).values
    paths = (shared / "data/stable32" / folder).iterdir()
    files = [
        (path, word) for path in paths for word in re.split("[_.]", path.name.lower()) if word in STATISTICS
    ]
    assert len(files) == count
    for path, name in files:
        table = np.loadtxt(path)
        has_bounds = name != "mtie" and table[0, 4] > 0
        result = measure_stability(
            phase_s, 1, name, taus_s=table[:, 0], confidence=0.683 if has_bounds else None
        )
        assert_allclose(result.value, table[:, 3 if name == "mtie" else 5], rtol=1e-4, err_msg=path.name)
        assert_array_equal(result.terms, table[:, 2], err_msg=path.name)
        if has_bounds:
            same_noise = result.noise_exponent == table[:, 3]
            assert same_noise[table[:, 0] * 100 < len(phase_s)].all(), path.name
            # Under PM, totdev's interval also allows for the noise of the end points.
            alike = same_noise & ((name != "totdev") | (table[:, 3] <= 0))
            assert_allclose(result.lower[alike], table[alike, 4], rtol=3e-3, err_msg=path.name)
            assert_allclose(result.upper[alike], table[alike, 6], rtol=3e-3, err_msg=path.name)
            assert np.all(result.upper - result.lower > 0.85 * (table[:, 6] - table[:, 4])), path.name


@pytest.mark.parametrize("frequency", [False, True])
@pytest.mark.parametrize("name", STATISTICS)
def test_agrees_with_allantools_at_another_interval(name, frequency, monkeypatch):
    monkeypatch.setattr("clockchoir.stability.estimators._PIECE", 37)
    values = np.random.default_rng(3).normal(size=500) * 1e-9
    values -= values.mean()  # allantools drops a frequency offset, even from MTIE
    taus_s = [0.25, 0.75, 5.0, 25.0]
    expected = getattr(allantools, name)(
        values, rate=4.0, data_type="freq" if frequency else "phase", taus=taus_s
    )
    result = measure_stability(values, 0.25, name, taus_s=taus_s, frequency=frequency)
    assert_array_equal(result.tau_s, taus_s)
    assert_allclose(result.value, expected[1], rtol=1e-9)


def by_definition(name, m, points, step):
    """From `step(i, j)`, the phase gained from point i to j or NaN, term by term."""
    if name == "mtie":
        return max(np.nan_to_num([abs(step(i, j)) for i, j in combinations(range(points), 2) if j - i <= m]))

    def reflected(i, j):
        last = points - 1
        return (
            (step(0, -i) if i < 0 else 0)
            + step(max(i, 0), min(j, last))
            + (step(2 * last - j, last) if j > last else 0)
        )

    def second(i):
        return reflected(i + m, i + 2 * m) - reflected(i, i + m)

    stride = m if name in ("adev", "hdev") else 1
    if name.endswith("hdev"):
        terms = [(second(i + m) - second(i)) / 3**0.5 for i in range(0, points - 3 * m, stride)]
    elif name in ("mdev", "tdev"):
        terms = [np.mean([second(i + k) for k in range(m)]) for i in range(points - 3 * m + 1)]
    elif name == "totdev":
        terms = [second(i - m) for i in range(1, points - 1)]
    else:
        terms = [second(i) for i in range(0, points - 2 * m, stride)]
    return np.sqrt(np.nanmean(np.square(terms)) / 2) / (3**0.5 if name == "tdev" else m)


@pytest.mark.parametrize("name", STATISTICS)
@given(gaps=st.sets(st.integers(1, 58), max_size=3), m=st.integers(1, 4), frequency=st.booleans())
def test_a_term_that_meets_a_gap_is_left_out(name, gaps, m, frequency):
    values = 3 + np.random.default_rng(4).normal(size=60)
    values[list(gaps)] = np.nan

    def step(i, j):
        return values[i:j].sum() if frequency else values[j] - values[i]

    result = measure_stability(values, 1, name, taus_s=[m], frequency=frequency, confidence=None)
    assert result.value[0] == pytest.approx(by_definition(name, m, 60 + frequency, step))


@pytest.mark.parametrize("name", STATISTICS)
def test_scattered_gaps_omit_long_times_and_leave_no_nan(name):
    values = np.random.default_rng(5).normal(size=4000)
    values[::50] = np.nan
    result = measure_stability(values, 1, name, frequency=True)
    assert result.tau_s[:4].tolist() == [1, 2, 4, 8]
    assert 512 in result.omitted_tau_s
    assert np.isfinite(result.value).all()


def test_a_large_offset_costs_no_digits():
    noise = np.random.default_rng(6).normal(size=100_000) * 1e-13
    plain, offset = (measure_stability(noise + each, 1, "mdev", frequency=True) for each in (0, 1e-5))
    assert_allclose(offset.value, plain.value, rtol=1e-6)


@pytest.mark.parametrize("frequency", [False, True])
def test_drift_is_measured_and_removed(frequency):
    noise = np.random.default_rng(7).normal(size=5000) * 1e-13
    noise[100:900] = np.nan
    time_s, drift = 60.0 * np.arange(5000), 2e-10 / 86_400
    trend = 1e-9 + drift * time_s if frequency else 1e-9 * time_s + drift * time_s**2 / 2
    options = {"taus_s": [60, 6000], "frequency": frequency}
    result = measure_stability(noise + trend, 60, remove_drift=True, **options)
    assert result.drift_per_day == pytest.approx(2e-10, rel=1e-3, abs=0)
    assert_allclose(result.value, measure_stability(noise, 60, **options).value, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "sums"), [("oadev", 0), ("oadev", 1), ("mdev", 1), ("ohdev", 2), ("totdev", 0)]
)
def test_intervals_cover_the_truth_as_often_as_they_claim(name, sums):
    records = np.random.default_rng(8).normal(size=(200, 2000))
    for _ in range(sums):
        records = records.cumsum(axis=1)
    results = [measure_stability(record, 1, name, taus_s=[16], confidence=0.9) for record in records]
    truth = np.sqrt(np.mean([result.value**2 for result in results]))
    assert 0.83 < np.mean([result.lower[0] < truth < result.upper[0] for result in results]) < 0.97


def test_default_times_stop_at_a_quarter_of_the_record():
    values = np.random.default_rng(9).normal(size=1001)
    assert measure_stability(values, 0.1).tau_s[-1] == 12.8
    assert measure_stability(values, 0.1, taus_s="decade").tau_s.tolist() == [0.1, 0.2, 0.4, 1, 2, 4, 10, 20]


@pytest.mark.parametrize(
    ("values", "options", "error", "message"),
    [
        ([1, 2], {}, DataError, "too short"),
        ([np.nan] * 9, {}, DataError, "too short"),
        ([1, np.inf, 2], {}, DataError, "infinite"),
        ([1, 2, 4], {"taus_s": [1e9]}, DataError, "too short"),
        ([1, 2, 4], {"taus_s": [90], "interval_s": 60}, UsageError, "not a multiple"),
        ([1, 2, 4], {"interval_s": 0}, UsageError, "interval"),
        ([[1, 2, 4]], {}, UsageError, "one column"),
    ],
)
def test_bad_input(values, options, error, message):
    with pytest.raises(error, match=message):
        measure_stability(values, **options)


def test_closed_forms_predict_simulated_clocks():
    random, count = np.random.default_rng(10), 200_000
    white, walk, weights = np.array([1e-10, 3e-10]), np.array([4e-12, 1e-12]), [0.8, 0.2]
    frequency = white * random.normal(size=(count, 2)) + walk * random.normal(size=(count, 2)).cumsum(axis=0)
    taus_s = [1, 30, 200]
    for values, predicted in (
        (frequency[:, 0], clock_allan_variance(taus_s, white[0], walk[0])),
        (frequency @ weights, ensemble_allan_variance(taus_s, white, walk, weights=[4, 1])),
    ):
        assert_allclose(
            measure_stability(values, taus_s=taus_s, frequency=True).value ** 2, predicted, rtol=0.1
        )


def test_ageing_in_closed_form():
    phase_s = 1e-11 / 86_400 * (60.0 * np.arange(1000)) ** 2 / 2
    measured = measure_stability(phase_s, 60, taus_s=[6000]).value ** 2
    assert_allclose(clock_allan_variance([6000], 0, 0, 1e-11), measured)
    assert_allclose(ensemble_allan_variance([6000], [0] * 4, 0, 1e-11), measured / 4)
