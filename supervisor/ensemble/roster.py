"""Which clocks make up the ensemble at each epoch, and where each stands against their mean."""

from collections import Counter
from collections.abc import Callable

from clockchoir.estimation.innovations import Guards
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.messages import STALE_EPOCHS, timescale_of
from clockchoir.protocol.modes import LinkState
from clockchoir.site.graph import Graph, components
from supervisor.ensemble.offsets import OffsetSolver
from supervisor.ensemble.tracks import Applied, Track

DETACH_EPOCHS = 60
# After an outage the agents come back one by one, and are worth waiting for.
_REGATHER_EPOCHS = 30
_CLOSURE_ALARM_S = 1e-9
_STILL_S = 1e-9


class Roster:
    def __init__(self, graph: Graph, guards: Guards, journal: Journal) -> None:
        self._graph, self._guards, self._journal = graph, guards, journal
        self._interval_s = graph.site.interval_s
        self.tracks = {name: Track(name, self._interval_s) for name in graph.site.clocks}
        self._links = [(self.tracks[link.at], self.tracks[link.to]) for link in graph.clock_links]
        self.timescale: int | None = None
        self.weights: dict[str, float] = {}
        """Of the clocks that make up the mean. They stay as they were while nobody is heard."""
        self.offsets_s: dict[str, float] = {}
        """Of those and their followers; empty while nobody is heard."""
        self.settled = False
        self.detached: dict[str, int] = {}
        self._shape: object = None
        self._solver: OffsetSolver | None = None
        self._inside: list[int] = []
        self._apart_since: dict[str, int] = {}
        self._waited_epochs = 0

    def advance(self, applied: Applied, trust: Callable[[str], int], *, loyal: bool) -> None:
        """`trust` scores a clock's receivers; `loyal` keeps the present timescale while any clock has it."""
        epoch, freshest = applied.epoch, STALE_EPOCHS + 1
        states = []
        for track in self.tracks.values():
            track.advance(applied)
            estimate, track.timescale = track.estimate, None
            if estimate and epoch - estimate.epoch <= STALE_EPOCHS:
                freshest = min(freshest, epoch - estimate.epoch)
                track.timescale = timescale_of(estimate, self.detached)
                states.append((track.name, track.timescale, estimate.depth, estimate.settled))
        pairs, values_s = self._link_estimates(epoch)

        shape = (states, pairs)
        # When all fall silent together it is the broker that has gone, and not one clock after another.
        if freshest > STALE_EPOCHS or (
            shape != self._shape and self.weights and freshest > STALE_EPOCHS // 2
        ):
            self._solver = self._shape = None
            self._waited_epochs = 0
        elif shape != self._shape or not epoch % DETACH_EPOCHS:
            self._regroup(shape, pairs, trust, loyal)
        if not self._solver:
            self.offsets_s = {}
            self._apart_since.clear()
            return
        self.offsets_s = self._solver.solve([values_s[index] for index in self._inside])
        if len(self.offsets_s) < len(self.tracks) or self.detached or self._apart_since:
            self._detach_strays(epoch)
        if not epoch % DETACH_EPOCHS and self.settled:
            self._check_closure([(pairs[index], values_s[index]) for index in self._inside])

    def spread_s(self) -> float:
        """How far from the mean any clock may be by the next epoch."""
        spread_s = max(map(abs, self.offsets_s.values()))
        if spread_s > _STILL_S:
            estimates = [self.tracks[name].newest for name in self.offsets_s]
            fastest = max(abs(e.steer - e.correction - e.hold_steer) for e in estimates if e)
            spread_s += fastest * self._interval_s
        return spread_s

    def _link_estimates(self, epoch: int) -> tuple[list[tuple[str, str]], list[float]]:
        pairs, values_s = [], []
        for at, to in self._links:
            if at.timescale is not None and at.timescale == to.timescale and at.estimate and to.estimate:
                edge = at.estimate.edges.get(to.name)
                if edge and edge.state is LinkState.GOOD and edge.era == to.estimate.era:
                    drift_s = edge.free_frequency * (epoch - at.estimate.epoch) * self._interval_s
                    pairs.append((at.name, to.name))
                    values_s.append(edge.free_offset_s + drift_s + to.own_s - at.own_s)
        return pairs, values_s

    def _regroup(
        self, shape: object, pairs: list[tuple[str, str]], trust: Callable[[str], int], loyal: bool
    ) -> None:
        estimates = {n: t.estimate for n, t in self.tracks.items() if t.estimate and t.timescale is not None}
        voters = {name for name, estimate in estimates.items() if estimate.depth == 0}

        def merit(group: list[str]) -> tuple[float, ...]:
            timescale = self.tracks[group[0]].timescale or 0
            jumps = sum(estimates[name].jumped_links for name in group)
            return (
                loyal and timescale == self.timescale,
                not (len(group) == 1 and jumps),
                sum(trust(name) for name in group),
                -jumps,
                sum(self._graph.weights[name] for name in group if name in voters),
                -timescale,
            )

        group = max(
            (g for g in components(estimates, pairs) if voters.intersection(g)), key=merit, default=[]
        )
        if not self._solver and self.weights.keys() - set(group) and self._waited_epochs < _REGATHER_EPOCHS:
            self._waited_epochs += 1
            return
        if shape == self._shape and set(group) == self.offsets_s.keys():
            return
        self._shape, self._solver = shape, None
        if group:
            total = sum(self._graph.weights[name] for name in group if name in voters)
            shares = {name: self._graph.weights[name] / total * (name in voters) for name in group}
            self.weights = {name: share for name, share in shares.items() if share}
            self.timescale = self.tracks[group[0]].timescale
            self.settled = all(estimates[name].settled for name in group)
            self._inside = [index for index, (at, _) in enumerate(pairs) if at in shares]
            self._solver = OffsetSolver(shares, [pairs[index] for index in self._inside])

    def _detach_strays(self, epoch: int) -> None:
        """A clock that has been out of touch must not pull the others when it comes back."""
        for name, track in self.tracks.items():
            estimate = track.estimate
            claims = estimate is not None and estimate.timescale == self.timescale
            if name in self.detached:
                if not claims or (estimate and estimate.joined_epoch >= self.detached[name]):
                    del self.detached[name]
            elif claims and name not in self.offsets_s and self._guards.detach_islands:
                if epoch - self._apart_since.setdefault(name, epoch) >= DETACH_EPOCHS:
                    self.detached[name] = epoch
                    del self._apart_since[name]
            else:
                self._apart_since.pop(name, None)

    def _check_closure(self, links: list[tuple[tuple[str, str], float]]) -> None:
        misses_s = Counter(
            {(at, to): abs(s - self.offsets_s[to] + self.offsets_s[at]) for (at, to), s in links}
        )
        noise_s = max((link.rms_noise_s for link in self._graph.clock_links), default=0.0)
        noise_s += (
            max(c.noise.covariance(self._interval_s)[0, 0] for c in self._graph.site.clocks.values()) ** 0.5
        )
        for (at, to), miss_s in misses_s.most_common(1):
            if miss_s > _CLOSURE_ALARM_S + 3 * noise_s:
                self._journal.alarm(
                    "closure",
                    f"the links do not add up round a loop: {at}-{to} is {miss_s * 1e9:.1f} ns out; "
                    "measure the cables and set each link's delay_s",
                )
            elif miss_s < _CLOSURE_ALARM_S / 2:
                self._journal.clear("closure")
