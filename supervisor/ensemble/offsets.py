"""Each clock's offset from the ensemble mean, by least squares over the links: the paper's V† ξ."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from clockchoir.model import Array

# Up to here a plain inverse is the faster.
_DENSE_CLOCKS = 64


class OffsetSolver:
    """Owns the factors for one set of links, so that each epoch costs about as much as there are links."""

    def __init__(self, weights: Mapping[str, float], links: Sequence[tuple[str, str]]) -> None:
        """`weights` names every clock that the links join; those without a vote have zero."""
        self._names = list(weights)
        self._weights = list(weights.values())
        index = {name: number for number, name in enumerate(weights)}
        pairs = set(links)
        # A pair counts once, whether one end measures it or both.
        self._links = [(index[at], index[to], 0.5 if (to, at) in pairs else 1.0) for at, to in links]
        # Tying the first clock to zero makes the Laplacian invertible.
        entries = [(0, 0, 1.0)]
        for at, to, weight in self._links:
            entries += [(at, at, weight), (to, to, weight), (at, to, -weight), (to, at, -weight)]
        rows, columns, values = (np.array(part) for part in zip(*entries, strict=True))
        laplacian = coo_array((values, (rows, columns)), shape=(len(index), len(index)))
        self._solve: Callable[[Array], Array]
        if len(index) <= _DENSE_CLOCKS:
            self._solve = np.linalg.inv(laplacian.toarray()).dot
        else:
            self._solve = splu(laplacian.tocsc(), permc_spec="MMD_AT_PLUS_A").solve

    def solve(self, links_s: Sequence[float]) -> dict[str, float]:
        pulls = [0.0] * len(self._names)
        for (at, to, weight), value_s in zip(self._links, links_s, strict=True):
            pulls[at] -= weight * value_s
            pulls[to] += weight * value_s
        phases_s: list[float] = self._solve(np.array(pulls)).tolist()
        mean_s = sum(map(float.__mul__, self._weights, phases_s))
        return {name: phase_s - mean_s for name, phase_s in zip(self._names, phases_s, strict=True)}
