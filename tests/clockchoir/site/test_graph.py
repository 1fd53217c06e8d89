import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from clockchoir.site.graph import Graph, capped_weights
from clockchoir.site.loading import parse_site


def test_weights_are_inverse_variances_up_to_the_cap():
    variances = {"a": 1.0, "b": 4.0, "c": 4.0}
    assert capped_weights(variances, 1.0) == pytest.approx({"a": 4 / 6, "b": 1 / 6, "c": 1 / 6})
    assert capped_weights(variances, 0.5) == pytest.approx({"a": 0.5, "b": 0.25, "c": 0.25})
    assert capped_weights(variances, 0.1) == pytest.approx(dict.fromkeys("abc", 1 / 3))


@st.composite
def graphs(draw):
    count = draw(st.integers(2, 9))
    pairs = {(draw(st.integers(0, n - 1)), n) for n in range(1, count)}
    pairs |= {
        p for p in draw(st.sets(st.tuples(*[st.integers(0, count - 1)] * 2), max_size=12)) if p[0] != p[1]
    }
    document = {
        "name": "any",
        "interval_s": draw(st.sampled_from([0.1, 1, 10])),
        "clocks": {f"c{n}": {"white_fm": draw(st.floats(1e-11, 3e-10))} for n in range(count)},
        "links": [{"at": f"c{at}", "to": f"c{to}"} for at, to in sorted(pairs)],
    }
    return Graph(parse_site(document))


@given(graphs())
def test_the_designed_gain_is_stable_and_leaves_the_weighted_mean_alone(graph):
    weights, laplacian, t = np.array(list(graph.weights.values())), graph.laplacian(), graph.site.interval_s
    assert weights.sum() == pytest.approx(1)
    assert weights @ laplacian == pytest.approx(0, abs=1e-12)
    projection = np.eye(len(weights)) - np.outer(np.ones(len(weights)), weights)
    loop = np.kron(projection, [[1, t], [0, 1]]) - np.kron(laplacian, np.outer([t, 1], graph.designed_gain))
    assert np.abs(np.linalg.eigvals(loop)).max() < 1
