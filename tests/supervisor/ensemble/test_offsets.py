import numpy as np
import pytest

from supervisor.ensemble.offsets import OffsetSolver


@pytest.mark.parametrize("count", [1, 2, 5, 200])
def test_it_is_the_pseudo_inverse_of_the_edge_matrix_about_the_weighted_mean(count):
    rng = np.random.default_rng(count)
    pairs = {(int(rng.integers(n)), n) for n in range(1, count)} | {(n - 2, n) for n in range(2, count, 3)}
    edges = np.zeros((len(pairs), count))
    for row, pair in zip(edges, pairs, strict=True):
        row[list(pair)] = -1, 1
    weights, links_s = rng.dirichlet(np.ones(count)), rng.normal(size=len(pairs))
    expected_s = np.linalg.pinv(edges) @ links_s

    solver = OffsetSolver(
        {str(n): float(w) for n, w in enumerate(weights)}, [(str(a), str(b)) for a, b in pairs]
    )
    assert list(solver.solve(links_s.tolist()).values()) == pytest.approx(
        expected_s - weights @ expected_s, abs=1e-9
    )
