"""The restricted likelihood of a site's noise figures, given the bands of its record.

Each unknown is a variance per epoch, in s², and the bands' covariances are linear in them. The exception
is a receiver's `decay`, the interval over its wander time. Its `wander` is the variance that wander adds
in one epoch, which a short record can tell even when it cannot tell the wander's size or time.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from clockchoir.characterize.cleaning import LEAST_NOISE_S
from clockchoir.characterize.spectra import Half
from clockchoir.estimation.noise_model import LONGEST_WANDER_S, wander_knee
from clockchoir.model import Array
from clockchoir.site.tables import Site

_SHORTEST_WANDER_EPOCHS = 1
_ROUNDING = 1e-13

Kind = Literal["white", "walk", "jitter", "wander", "decay", "quick", "link"]


@dataclass(frozen=True)
class Evaluation:
    values: Array
    """Of the unknowns."""
    deviance: float
    """-2 log likelihood, apart from a constant."""
    gradient: Array
    curvature: Array
    """The expected second derivatives, nearly: it guides the search, and no interval rests on it."""
    trends: Array
    trend_covariances: Array
    """One for each half."""
    excess: Array
    """For each band and series, the power found over the power expected."""


class Likelihood:
    def __init__(
        self,
        site: Site,
        halves: list[Half],
        devices: list[str],
        links: list[tuple[str, str]],
        quick_times_s: Mapping[str, Sequence[float]],
    ) -> None:
        """A receiver in `quick_times_s` has a further wander at each of those times, besides its slow one."""
        self.quick_times_s = quick_times_s
        self.site, self.halves = site, halves
        self._lay_out(halves)
        t = site.interval_s
        used = {(span.link.at, span.link.to): span.link for half in halves for span in half.tile.spans}
        degrees = Counter(name for pair in used for name in pair)
        self.devices = [name for name in devices if degrees[name]]
        self.links = [link for link in site.links if (link.at, link.to) in used]
        self._known = np.zeros((len(self.count), len(devices) + len(links)))
        self.index: dict[tuple[Kind, object], int] = {}
        unknowns: list[tuple[int, Array, float, float]] = []

        def add(
            kind: Kind, owner: object, source: int, shape: Array, start: float, least: float = 0.0
        ) -> None:
            self.index[kind, owner] = len(unknowns)
            unknowns.append((source, shape, max(start, least), least))

        for name in self.devices:
            source = devices.index(name)
            if clock := site.clocks.get(name):
                add("white", name, source, self._white_fm, clock.noise.white_fm**2 * t)
                add("walk", name, source, self._walk_fm, clock.noise.random_walk_fm**2 * t**3)
            else:
                receiver = site.receivers[name]
                self._known[:, source] = receiver.white_fm**2 * t * self._white_fm
                self._known[:, source] += receiver.random_walk_fm**2 * t**3 * self._walk_fm
                add("jitter", name, source, self._white_pm, max(receiver.jitter_s, 1e-9) ** 2)
                add("wander", name, source, self._white_fm, 0.0)
                add("decay", name, source, self._white_fm, 1e-3, t / LONGEST_WANDER_S)
                for time_s in quick_times_s.get(name, ()):
                    add("quick", (name, time_s), source, self._wander_shape(t / time_s) * 2 * t / time_s, 0.0)
        for pair, link in used.items():
            source = len(devices) + links.index(pair)
            if link.to in site.receivers and degrees[link.to] == 1:
                # Nothing can part a receiver's jitter from the noise of its only counter.
                self._known[:, source] = LEAST_NOISE_S**2 * self._white_pm
            else:
                add("link", pair, source, self._white_pm, max(link.rms_noise_s, 1e-12) ** 2, LEAST_NOISE_S**2)

        self._sources, shapes, self.start, self.least = map(np.array, zip(*unknowns, strict=True))
        self._shapes = shapes.T
        self._to_sources = np.eye(self._known.shape[1])[self._sources]
        self.decays = [index for (kind, _), index in self.index.items() if kind == "decay"]
        self.most = np.full(len(unknowns), np.inf)
        self.most[self.decays] = 1 / _SHORTEST_WANDER_EPOCHS
        for name, times_s in quick_times_s.items():
            self.most[self.index["decay", name]] = t / (2 * max(times_s))
        self.start = np.minimum(self.start, self.most)

    def _lay_out(self, halves: list[Half]) -> None:
        """All bands in one stack. A tile with fewer series is padded with unit noise that nothing affects."""
        width = max(len(half.loading) for half in halves)
        sizes = [len(half.count) for half in halves]
        self._firsts = np.cumsum([0, *sizes[:-1]])
        self.half_of = np.repeat(np.arange(len(halves)), sizes)

        def stacked(name: str) -> Array:
            parts = [getattr(half, name) for half in halves]
            return np.concatenate(
                [np.pad(part, [(0, 0), *((0, width - size) for size in part.shape[1:])]) for part in parts]
            )

        self.count, self.sharpness, self._trend = stacked("count"), stacked("sharpness"), stacked("trend")
        self._scatter, self._cross = stacked("scatter"), stacked("cross")
        self._white_pm, self._white_fm, self._walk_fm = map(stacked, ("white_pm", "white_fm", "walk_fm"))
        loadings = np.array([np.pad(h.loading, [(0, width - len(h.loading)), (0, 0)]) for h in halves])
        self._loading = loadings[self.half_of]
        self._padding = np.eye(width) * ~self._loading.any(axis=2, keepdims=True)
        self._epochs = np.repeat([half.epochs for half in halves], sizes)
        self._parity = np.repeat([1 if half.is_even else -1 for half in halves], sizes)

    def _wander_shape(self, decay: float) -> Array:
        kept, lost = np.exp(-decay), -np.expm1(-decay)
        knee = wander_knee(self.sharpness, decay)
        # The transform mirrors the record, which would double a steady wander's variance at the ends.
        ends = 2 * decay * (1 - self._parity * np.exp(-decay * self._epochs)) / (self._epochs * knee)
        return np.asarray(
            self._white_fm * self.sharpness * lost * (1 + kept) / (2 * decay * knee) * (1 - ends)
        )

    def evaluate(self, values: Array) -> Evaluation:
        """Raises `LinAlgError` where the figures allow no noise at all."""
        shapes = self._shapes.copy()
        for decay in self.decays:
            shapes[:, decay - 1], shapes[:, decay] = self._wander_shape(values[decay]), 0.0
        powers = self._known + (shapes * values) @ self._to_sources
        for decay in self.decays:
            change = self._wander_shape(values[decay] * (1 + 1e-6)) - shapes[:, decay - 1]
            shapes[:, decay] = values[decay - 1] * change / (values[decay] * 1e-6)

        loading, trend, count = self._loading, self._trend[:, None, None], self.count[:, None, None]
        covariance = (loading * powers[:, None, :]) @ loading.mT + self._padding
        weight, log_sizes = _inverse(covariance)
        trend_covariances, trend_log_sizes = _inverse(np.add.reduceat(trend * weight, self._firsts))
        cross = self._cross[:, :, None]
        trends = (trend_covariances @ np.add.reduceat(weight @ cross, self._firsts))[:, :, 0]
        fitted = trends[self.half_of, :, None]
        residual = self._scatter - cross * fitted.mT - fitted * cross.mT + trend * fitted * fitted.mT
        deviance = self.count @ log_sizes + trend_log_sizes.sum() + np.sum(weight * residual)

        # The trends use up a part of each band.
        spent = trend * trend_covariances[self.half_of]
        weighted = weight @ loading
        expected = count * covariance - spent
        slopes = np.sum(weighted * ((expected - residual) @ weighted), axis=1)
        gradient = np.sum(slopes[:, self._sources] * shapes, axis=0)
        overlap = (loading.mT @ weighted) * (weighted.mT @ expected @ weighted)
        curvature = np.einsum("bp,bpq,bq->pq", shapes, overlap[:, self._sources][:, :, self._sources], shapes)
        excess = np.diagonal(residual + spent, 0, 1, 2) / np.diagonal(count * covariance, 0, 1, 2)
        return Evaluation(values, float(deviance), gradient, curvature, trends, trend_covariances, excess)


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """With the logarithms of their determinants. Scaled, as a diagonal may span thirty decades."""
    scales = np.sqrt(np.diagonal(matrices, 0, 1, 2))
    outer = scales[:, :, None] * scales[:, None, :]
    scaled = matrices / outer + _ROUNDING * np.eye(matrices.shape[1])
    roots = np.diagonal(np.linalg.cholesky(scaled), 0, 1, 2)
    return np.linalg.inv(scaled) / outer, 2 * np.log(roots * scales).sum(axis=1)
