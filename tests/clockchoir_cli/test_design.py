import json
import re

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from clockchoir.design.h2 import is_stable
from clockchoir.design.pull import slowest_pull
from clockchoir.site.graph import Graph
from clockchoir.site.loading import load_site, parse_site
from tests.benches import bench
from tests.simulators.sites import GRAPHS, PAPER, site_document, write_scenario

SITE = PAPER.with_name("paper.site.toml")


@pytest.fixture
def designed(cli):
    def run(site, *settings):
        outcome = cli("design", site, "--json", *(f"--set={setting}" for setting in settings))
        assert outcome.code == 0
        return json.loads(outcome.out, parse_constant=pytest.fail)

    return run


def test_the_papers_site_gives_the_reference_figures(designed):
    """They come from a separate dense implementation of the paper."""
    result = designed(SITE)
    costs_s = {variant["period_s"]: variant["tracking_rms_s"] for variant in result["by_period"]}
    for value, expected in [
        (result["sync_gain"], [0.1, 0.3]),
        (result["supervisor_gain"], [-1.78829e-2, -1.23977e-5]),
        (result["local_gains"]["mac1"]["mac2"], [1, 8.33136e-4]),
        (result["local_gains"]["mac3"]["mac2"], [1, 3.69600e-4]),
        (result["tracking_gain"], [1.00109e-3, 0.99995]),
        (result["tracking_rms_s"], 3.3482e-9),
        (result["period_rms_s"], 2.9071e-9),
        ([costs_s[100], costs_s[10], costs_s[1]], [0.8932e-9, 0.4691e-9, 0.4183e-9]),
        (result["filter_error_s"], 0.4084e-9),
    ]:
        np.testing.assert_allclose(value, expected, rtol=1e-3)
    free = [7.58e-11, 2.40e-11, 7.58e-12, 2.59e-12, 3.18e-12, 9.78e-12]
    np.testing.assert_allclose(result["free_adev"][::3], free, rtol=3e-3)


def test_the_tables_and_the_page_show_the_same_figures(cli, tmp_path):
    shown = cli("design", SITE, "--out", tmp_path).out
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == len(list(tmp_path.glob("*.png"))) == 3
    assert re.search(r"Slowest pull on all receivers +\d\.\de-1\d, or [\d.]+ ns an hour", shown)
    for figure in ("3.3482 ns", "2.9071 ns", "0.8932 ns", "-0.0178829", "0.000833136", "0.00100109"):
        assert figure in shown
        assert figure in page


def test_the_shipped_example_is_the_reference_site(shared):
    assert load_site(SITE) == load_site(shared / "scenarios" / "paper.site.toml")


@pytest.mark.parametrize(
    ("links", "method"), [("", "allan"), ("ab bc", "h2"), ("aG", "h2"), ("aG", "edge"), ("aG", "off")]
)
def test_the_smallest_sites_are_designed(cli, designed, tmp_path, links, method):
    write_scenario(tmp_path, site_document(links, method=method))
    result, steers = designed(tmp_path / "site.toml"), "G" in links and method != "off"
    assert min(result["sync_gain"]) > 0
    assert is_stable(result["tracking_gain"], 10) if steers else result["tracking_gain"] == [0, 0]
    assert ("tracking_rms_s" in result) == (steers and method == "h2")
    if not steers:
        assert "grows without limit" in cli("design", tmp_path / "site.toml").out


def test_time_weight_trades_stability_for_time_error(designed, tmp_path):
    write_scenario(
        tmp_path, site_document("aG", method="allan", jitter_s=4e-9, wander_s=1e-8, wander_time_s=2e4)
    )
    trade = designed(tmp_path / "site.toml", "clocks.a.random_walk_fm=1e-14")["by_time_weight"]
    assert [variant["time_weight"] for variant in trade] == [0, 0.25, 0.5, 0.75, 1]
    assert np.all(np.diff([variant["time_error_s"] for variant in trade]) < 0)
    assert trade[-1]["worst_ratio"] > 1.2 * trade[0]["worst_ratio"]


def test_quieter_clocks_cover_a_slower_pull():
    sites = [bench(clock={"model": "prs10", "white_fm": 2e-11, "random_walk_fm": 1e-15}), bench()]
    rubidiums, csacs = (slowest_pull(Graph(site)) for site in sites)
    assert 1e-11 < rubidiums < csacs < 1e-10


def test_a_thousand_clocks_print_briefly(cli, tmp_path):
    site = site_document("aG")
    site["clocks"] |= {f"c{n}": {"white_fm": 1e-10} for n in range(999)}
    site["links"] += [{"at": f"c{n}", "to": f"c{n - 1}" if n else "a"} for n in range(999)]
    write_scenario(tmp_path, site)
    shown = cli("design", tmp_path / "site.toml").out
    assert "1000 clocks" in shown
    assert len(shown.splitlines()) < 40


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


gains = st.tuples(st.integers(-20, 120), st.integers(-20, 120))


@given(gains, st.sampled_from([0.25, 1, 7]), st.sampled_from([1, 2, 1000]))
def test_the_broadcast_condition_matches_the_eigenvalues(steps, tau, s):
    gain = (steps[0] + 0.3) / 25 / (tau * s), (steps[1] + 0.3) / 50
    a, b = np.array([[1, tau], [0, 1]]), np.array([tau, 1])
    largest = radius((a - np.outer(b, gain)) @ np.linalg.matrix_power(a, s - 1))
    assume(abs(largest - 1) > 1e-9)
    assert is_stable(gain, tau * s) == (largest < 1)


def test_the_papers_broadcast_condition_is_not_enough():
    gain = (1e-3, -0.1)
    assert 4 / (gain[0] * 1000 + 2 * gain[1]) > 1
    assert radius(np.array([[1 - gain[0], 1 - gain[1]], [-gain[0], 1 - gain[1]]]) @ [[1, 999], [0, 1]]) > 1
    assert not is_stable(gain, 1000)


@pytest.mark.parametrize("method", ["h2", "allan"])
@pytest.mark.parametrize("links", list(GRAPHS.values())[:4])
def test_the_synchronising_condition_matches_the_eigenvalues(links, method):
    tau = 3.0
    graph = Graph(parse_site(site_document(links, method=method, interval_s=tau)))
    q, names = np.array(list(graph.weights.values())), list(graph.weights)
    adjacent = np.array([[i + j in links or j + i in links for j in names] for i in names])
    pulls = adjacent * 2 * q / np.add.outer(q, q)
    coast = np.kron(np.eye(len(q)) - q, [[1, tau], [0, 1]])
    verdicts = set()
    for gain in [graph.designed_gain, *np.random.default_rng(1).uniform(-0.1, 0.7, (200, 2)) / [tau, 1]]:
        largest = radius(coast - np.kron(np.diag(pulls.sum(axis=1)) - pulls, np.outer([tau, 1], gain)))
        assert graph.is_stable(*gain) == (largest < 1)
        verdicts.add(largest < 1)
    assert verdicts == {True, False}
    assert graph.is_stable(*graph.designed_gain)
