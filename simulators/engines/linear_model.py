"""The settled, fault-free site as two linear systems in a row.

A broadcast moves all clocks alike, and the supervisor knows by how much. So the synchronisation and every
filter can run as if nothing were ever broadcast: that is `network_system`, the same at every epoch. The
broadcasts then follow from its estimate alone: that is `broadcast_system`, which steps once a period.

Each signal below is a matrix whose rows say how it depends on the state and the inputs.
"""

import numpy as np

from clockchoir import tuning
from clockchoir.design import Design
from clockchoir.design.h2 import compensation
from clockchoir.estimation.ensemble_model import EnsembleModel
from clockchoir.estimation.filters import PhaseModel, edge_model
from clockchoir.model import Array
from clockchoir.site.graph import Graph
from clockchoir.site.tables import Site
from simulators.engines.linear_filter import System


def _leans_on_steadiest(site: Site) -> bool:
    return site.tracking.method == "allan" and not site.receivers


def state_sizes(site: Site) -> dict[str, int]:
    clocks, receivers = len(site.clocks), len(site.receivers)
    if site.steers_to_gnss:
        supervisor = {"h2": 2, "edge": 2 * receivers, "allan": 3 + 3 * receivers}[site.tracking.method]
    else:
        supervisor = clocks + 1 if _leans_on_steadiest(site) else 0
    edges = 2 * sum(link.to in site.clocks for link in site.links)
    return {"steered": clocks, "steer": clocks, "edges": edges, "supervisor": supervisor}


def _filtered(model: PhaseModel | EnsembleModel, state: Array, readings: Array) -> Array:
    return model.a @ (state + model.gain @ (readings - model.c @ state))


class _Network:
    def __init__(self, graph: Graph, design: Design) -> None:
        self._graph, self._site = graph, graph.site
        site, sizes = graph.site, state_sizes(graph.site)
        signals = np.split(np.eye(sum(sizes.values()) + len(site.links)), np.cumsum(list(sizes.values())))
        self.steered, self._steer, self._edges, self._supervisor, inputs = signals
        self._readings = {(link.at, link.to): row for link, row in zip(site.links, inputs, strict=True)}
        self._index = {name: number for number, name in enumerate(site.clocks)}
        self._weights = np.array(list(graph.weights.values()))

        pairs = [(name, k.to) for name, links in graph.links_at.items() for k in links if k.to in site.clocks]
        self._incidence = np.zeros((len(pairs), len(site.clocks)))
        self._pull = np.zeros(self._incidence.T.shape)
        """What each clock takes of each link's term."""
        for row, (at, to) in enumerate(pairs):
            ends, part = [self._index[at], self._index[to]], 0.5 if (to, at) in self._readings else 1.0
            self._incidence[row, ends] = -1, 1
            self._pull[ends, row] = part * graph.share(at, to), -part * graph.share(to, at)
        self._offsets = self._edges[0::2] + self._incidence @ self.steered

        phase_gain, frequency_gain = design.sync_gain
        terms = phase_gain * self._offsets + frequency_gain * self._frequencies(self._steer)
        self._next_steer = self._centred(self._steer + self._pull @ terms)

    def _centred(self, signal: Array) -> Array:
        """Flows leave the weighted mean alone. Saying so keeps rounding from building up in it."""
        return np.asarray(signal - self._weights @ signal, dtype=np.float64)

    def _frequencies(self, steer: Array) -> Array:
        return self._edges[1::2] + self._incidence @ steer

    def next_state(self) -> list[Array]:
        """All but the supervisor's part."""
        parts = [self._centred(self.steered) + self._site.interval_s * self._next_steer, self._next_steer]
        first = 0
        for name, links in self._graph.links_at.items():
            if readings := [self._readings[name, link.to] for link in links if link.to in self._index]:
                state = self._edges[first : first + 2 * len(readings)]
                parts.append(_filtered(edge_model(self._graph, name), state, np.array(readings)))
                first += len(state)
        return parts

    def supervise(self) -> tuple[Array, Array]:
        """The supervisor's next state, and its estimate of the mean's phase, frequency and ageing."""
        site, state = self._site, self._supervisor
        estimate = np.zeros((3, state.shape[1]))
        if _leans_on_steadiest(site):
            # The agents' `hold`, then what the supervisor made of it an epoch ago.
            hold, estimate[1] = state[:-1], state[-1]
            consensus = self._graph.hold_gain * self._pull @ self._frequencies(hold)
            next_hold = self._centred(hold + consensus + tuning.HOLD_ANCHOR * (self._next_steer - hold))
            lean = np.array(list(self._graph.long_term_weights.values())) - self._weights
            return np.vstack([next_hold, lean @ hold]), estimate
        if not site.steers_to_gnss:
            return state, estimate

        model = EnsembleModel(site, self._graph.weights)
        beside = {name: [link.at for link in site.links if link.to == name] for name in site.receivers}
        if site.tracking.method == "edge":
            links = [(clocks[0], name) for name, clocks in beside.items()]
            states, rows = np.split(state, len(links)), [self._index[clock] for clock, _ in links]
            estimate[:2] = np.mean([self.steered[rows], self._steer[rows]], axis=1) - np.mean(states, axis=0)
            parts = [
                _filtered(model.receiver_link_model(name, clock), part, self._readings[clock, name][None])
                for (clock, name), part in zip(links, states, strict=True)
            ]
            return np.vstack(parts), estimate

        leads = [
            np.mean(
                [self.steered[self._index[clock]] - self._readings[clock, name] for clock in clocks], axis=0
            )
            for name, clocks in beside.items()
        ]
        readings = leads - compensation(self._graph) @ self._offsets
        if site.tracking.method == "h2":
            estimate[:2] = state
            return _filtered(model.paper_model(), state, readings.mean(axis=0, keepdims=True)), estimate
        return _filtered(model, state, readings), state[:3]


def network_system(graph: Graph, design: Design) -> System:
    """From each link's reading, had nobody steered and less the receivers' known offsets.

    To the phase that synchronisation has added to each clock, then the supervisor's three estimates.
    """
    network = _Network(graph, design)
    supervisor, estimate = network.supervise()
    return _system(np.vstack([*network.next_state(), supervisor]), np.vstack([network.steered, estimate]))


def broadcast_system(site: Site, design: Design) -> System:
    """From those estimates at each broadcast, to the phase added so far, the new total and its drift."""
    added, total, phase, frequency, aging = np.eye(5)
    phase_gain, frequency_gain = (0.0, 1.0) if _leans_on_steadiest(site) else design.tracking_gain
    drift = -aging * site.interval_s
    total = total + drift - phase_gain * (phase + added) - frequency_gain * (frequency + total)
    last = total + drift * (site.period_epochs - 1)
    next_state = np.array([added + site.period_s * (total + last) / 2, last])
    return _system(next_state, np.array([added, total, drift]))


def _system(next_state: Array, outputs: Array) -> System:
    size = len(next_state)
    return System(next_state[:, :size], next_state[:, size:], outputs[:, :size], outputs[:, size:])
