import numpy as np
import pytest

from clockchoir import load_site, measure_stability
from clockchoir.site.graph import Graph
from clockchoir.site.loading import parse_site
from simulators.engines.cores import CoresEngine
from simulators.world.scenario import load_scenario
from tests.benches import NS, bench, simulate, site_document, warnings

RUBIDIUM = {"white_fm": 1.1e-11, "random_walk_fm": 2e-15, "aging_per_day": 1e-12}


def adev(phase_s, taus_s, interval_s=1.0):
    return measure_stability(phase_s, interval_s, taus_s=taus_s, confidence=None).value


def test_it_is_the_default_at_ten_seconds(tmp_path):
    (tmp_path / "site.toml").write_text('name = "x"\n[clocks.a]\nwhite_fm = 1e-10\n')
    site = load_site(tmp_path / "site.toml")
    assert (site.tracking.method, site.period_s) == ("allan", 10)


@pytest.mark.extended
@pytest.mark.long
def test_on_real_records_it_stays_near_the_envelope_with_an_honest_bound(shared):
    """At a tenth of the rate. `make rooms` plays it at 1 s, with tighter limits."""
    settings = ["tracking.method=allan", "tracking.period_s=10", "interval_s=10"]
    run = CoresEngine(load_scenario(shared / "scenarios/recorded.toml", settings)).run()
    taus_s, late = [30, 100, 300, 1000, 3000], slice(4000, None)  # In epochs.
    envelope = np.minimum(adev(run.free[late].mean(axis=1), taus_s), adev(run.receivers[late, 0], taus_s))
    for clock_s in run.clocks[late].T:
        assert max(adev(clock_s, taus_s) / envelope) <= 1.4
        assert np.sqrt(np.mean(clock_s**2)) < 14 * NS
    assert warnings(run) == []
    assert np.mean(np.abs(run.clocks).max(axis=1) <= run.bound_s) >= 0.997
    assert np.median(run.bound_s[run.mode == "tracking"]) <= 60 * NS


@pytest.mark.extended
def test_a_rubidium_among_csacs_is_no_worse_for_it():
    document = site_document(beside="a", ideal=True)
    document["clocks"]["b"] = RUBIDIUM
    run = simulate(parse_site(document), 8000)
    taus_s, best_weights = [1, 10, 100], np.array([1, 100, 1]) / 102
    assert max(adev(run.clocks[:, 1], taus_s) / adev(run.free[:, 1], taus_s)) < 1.02
    assert adev(run.clocks @ best_weights, [100]) < 1.1 * adev(run.free @ best_weights, [100])


def test_flows_cancel_under_unequal_weights_and_loss():
    document = site_document("abcd", beside="", ideal=True, tracking={"period_s": 1e6})
    document["clocks"]["b"] = RUBIDIUM
    site = parse_site(document)
    run = simulate(site, 2000, 1, [{"kind": "message_loss", "share": 0.2, "duration_s": 1000}])
    mean_steer = np.diff((run.clocks - run.free) @ list(Graph(site).weights.values()))
    assert np.abs(mean_steer[:1000]).max() > 1e-14
    assert np.abs(mean_steer[1100:]).max() < 1e-20


@pytest.mark.extended
def test_ageing_is_learnt_and_fed_forward_in_holdover():
    site = bench(beside="a", interval_s=30, tracking={"period_s": 30})
    clocks = {name: {"aging_per_day": 5e-11} for name in "abc"}
    run = simulate(site, 2.5 * 86_400, 1, [{"kind": "gnss_outage", "start_s": 1.5 * 86_400}], clocks=clocks)
    # Unaided, that ageing adds 2160 ns in a day.
    assert np.abs(run.clocks[-1]).max() < 400 * NS < run.bound_s[-1]


@pytest.mark.extended
def test_receivers_are_weighted_by_their_noise_and_losing_one_steps_nothing():
    document = site_document()
    document["receivers"] = {
        "ga": {"jitter_s": 1e-9},
        "gc": {"jitter_s": 3e-9, "wander_s": 30e-9, "wander_time_s": 300},
    }
    site = parse_site(document)
    outage = {"kind": "gnss_outage", "target": "ga", "start_s": 4000}
    run = simulate(site, 4600, 1, [outage])
    assert np.std(run.receivers[2000:, 1]) > 15 * NS
    assert np.abs(run.clocks[2000:4000]).max() < 8 * NS
    assert np.abs(run.clocks[4000:] - run.clocks[4000]).max() < 5 * NS


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.extended
def test_without_receivers_the_long_run_follows_the_clock_that_wanders_least(seed):
    document = site_document("ab", beside="", ideal=True, interval_s=10)
    document["clocks"] = {
        "a": {"white_fm": 3e-11, "random_walk_fm": 3e-13},
        "b": {"white_fm": 1e-10, "random_walk_fm": 1e-15},
    }
    site = parse_site(document)
    run = simulate(site, 100_000, seed)
    short_term_mean_s = run.free @ list(Graph(site).weights.values())
    assert adev(run.clocks[:, 0], [10_000], 10) < 0.3 * adev(short_term_mean_s, [10_000], 10)
    assert adev(run.clocks[:, 0], [10], 10) < 0.5 * adev(run.free[:, 1], [10], 10)
