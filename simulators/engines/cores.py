"""The `cores` engine: the services' own cores and messages, stepped in virtual time."""

import gc
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from clockchoir.design import design_site
from clockchoir.model import Array, wrap
from clockchoir.protocol.journal import Event
from clockchoir.protocol.messages import UNKNOWN_BOUND_S, Broadcast, Estimate
from clockchoir.runtime.state import SAVE_EVERY_EPOCHS
from clockchoir.site.graph import Graph
from node_agent.control.core import NodeCore
from node_agent.control.links import Reading
from node_agent.control.saved import SavedNode
from simulators.engines.network import Network, Parcel
from simulators.engines.settled import settle_node, settle_supervisor
from simulators.world.noise import stream
from simulators.world.phases import Block, World
from simulators.world.run import Run
from simulators.world.scenario import Fault, Scenario
from supervisor.core import SupervisorCore
from supervisor.saved import SavedSupervisor

_BLOCK_VALUES = 6000
_IDEAL_WARM_UP_S = 55.0
_MAX_EVENTS = 10_000

Progress = Callable[[int], None]
"""Told how many epochs are done."""


@contextmanager
def _no_collection() -> Iterator[None]:
    """Messages form no cycles, and the collector would search all of a large site's again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _is_active(faults: list[Fault], time_s: float) -> bool:
    return bool(faults) and any(fault.is_active(time_s) for fault in faults)


class _Station:
    """One clock, and the agent beside it while that runs."""

    def __init__(self, scenario: Scenario, graph: Graph, name: str, column: int) -> None:
        self.name, self.column = name, column
        self.listeners = [*graph.neighbours[name], "supervisor"]
        self.core: NodeCore | None = None
        self.saved: SavedNode | None = None
        self.steer = self.steered_s = 0.0
        self.is_on = True
        self.was_restarted = False
        self.lock_time_s = 0.0
        self.crashes = [fault for fault in scenario.faults("agent_crash") if fault.hits(name)]
        self.power_cuts = [fault for fault in scenario.faults("clock_power_cycle") if fault.hits(name)]
        device, warm_up_s = scenario.site.clocks[name].device, scenario.clock(name).warm_up_s
        self.warm_up_s = (
            (device.warm_up_s if device else _IDEAL_WARM_UP_S) if warm_up_s is None else warm_up_s
        )
        self.links: list[tuple[int, str, _Station | None, float, int]] = []


class CoresEngine:
    def __init__(self, scenario: Scenario) -> None:
        scenario.refuse_receiver_switches()
        self._scenario = scenario
        self.site = site = scenario.site
        self._graph, self._design = Graph(site), design_site(site)
        self._world = World(scenario, settled=scenario.starts_settled)
        self.stations = {name: _Station(scenario, self._graph, name, n) for n, name in enumerate(site.clocks)}
        for index, link in enumerate(site.links):
            other, sign = self.stations.get(link.to), -1 if scenario.link(link).swapped else 1
            self.stations[link.at].links.append((index, link.to, other, link.cycle_s or 1.0, sign))
        self._network = Network(scenario, self._deliver)
        self._outliers = [(f, stream(scenario.truth.seed, f.stream)) for f in scenario.faults("outliers")]
        self.supervisor: SupervisorCore | None = None
        self._supervisor_crashes = scenario.faults("supervisor_crash")
        self._saved: SavedSupervisor | None = None
        self._retained: Broadcast | None = None
        self.epoch = 0
        self.events: list[Event] = []
        self.on_estimate: Callable[[NodeCore, Estimate, Mapping[str, Reading]], None] | None = None
        self.on_broadcast: Callable[[SupervisorCore, Broadcast], None] | None = None
        self._start_or_stop(0.0)
        if scenario.starts_settled:
            self._start_settled()

    def run(self, progress: Progress | None = None) -> Run:
        epochs, site = self._scenario.epochs, self.site
        clocks, free = np.empty((2, epochs, len(site.clocks)))
        run = Run(np.arange(epochs) * site.interval_s, clocks, free, np.empty((epochs, len(site.receivers))))
        run.mode, run.bound_s, run.events = np.empty(epochs, "U12"), np.empty(epochs), self.events
        while self.epoch < epochs:
            rows = slice(self.epoch, min(epochs, self.epoch + max(50, _BLOCK_VALUES // len(site.clocks))))
            with _no_collection():
                block, run.clocks[rows], run.mode[rows], run.bound_s[rows] = self.advance(
                    rows.stop - rows.start
                )
            run.free[rows], run.receivers[rows] = block.free_s, block.receivers_s
            if progress:
                progress(self.epoch)
        return run

    def advance(self, count: int) -> tuple[Block, Array, list[str], list[float]]:
        """Runs that many epochs. Returns the world, the steered phases, the mode and the bound."""
        block = self._world.draw(count)
        steered_s, modes, bounds_s = [], [], []
        for time_s, links_s, free_s, receivers_s in zip(
            block.time_s.tolist(),
            self._unsteered_readings_s(block).tolist(),
            block.free_s.tolist(),
            block.receivers_s.tolist(),
            strict=True,
        ):
            if self._scenario.truth.faults:
                self._start_or_stop(time_s)
            steered_s.append([station.steered_s for station in self.stations.values()])
            modes.append(self.supervisor.planner.machine.mode.value if self.supervisor else "down")
            bounds_s.append(
                min(self.supervisor.bound.bound_s, UNKNOWN_BOUND_S) if self.supervisor else math.nan
            )
            self._step(time_s, links_s, free_s, receivers_s)
        for core in [*(station.core for station in self.stations.values()), self.supervisor]:
            self._keep_events(core)
        self.events.sort(key=lambda event: event.epoch)
        return block, block.free_s + steered_s, modes, bounds_s

    def _unsteered_readings_s(self, block: Block) -> Array:
        """NaN where a counter gives nothing."""
        site, time_s = self.site, block.time_s
        readings_s = block.readings_s(site)
        for fault in self._scenario.faults("counter_outage", "gnss_outage"):
            if fault.kind == "gnss_outage":
                hit = [link.to in site.receivers and fault.hits(link.to) for link in site.links]
            else:
                hit = [fault.hits_link(link, site) for link in site.links]
            readings_s[np.ix_((time_s >= fault.start_s) & (time_s < fault.end_s), np.array(hit, bool))] = (
                np.nan
            )
        for fault, rng in self._outliers:
            chance, side = rng.random((*readings_s.shape, 2)).transpose(2, 0, 1)
            struck = np.array([fault.hits_link(link, site) for link in site.links], bool)
            struck = struck & (chance < (fault.share or 0.0))
            struck &= ((time_s >= fault.start_s) & (time_s < fault.end_s))[:, None]
            readings_s += struck * np.where(side < 0.5, -1, 1) * (fault.size_s or 0.0)
        return readings_s

    def _step(
        self, time_s: float, links_s: list[float], free_s: list[float], receivers_s: list[float]
    ) -> None:
        epoch, interval_s, network = self.epoch, self.site.interval_s, self._network
        network.advance(time_s)
        for station in self.stations.values():
            if core := station.core:
                if station.is_on:
                    locked = time_s >= station.lock_time_s
                    core.clock_reports(
                        epoch, locked=locked, steer=station.steer, restarted=station.was_restarted
                    )
                    station.was_restarted = False
                steer = core.begin(epoch)
                if steer is not None and station.is_on:
                    station.steer = steer
                    core.acknowledge(steer, steer, epoch)

        network.advance(time_s + interval_s / 2)
        aligning: list[_Station] = []
        for station in self.stations.values():
            if core := station.core:
                readings = self._read(station, links_s) if station.is_on else {}
                estimate, align = core.finish(epoch, readings)
                aligning += [station] * align
                network.send(station.name, station.listeners, estimate)
                if self.on_estimate:
                    self.on_estimate(core, estimate, readings)
                if station.crashes and not epoch % SAVE_EVERY_EPOCHS:
                    station.saved = core.save(station.name) or station.saved
        for station in self.stations.values():
            station.steered_s += station.steer * interval_s
            if station.core and station in aligning:
                # Its 1PPS input is wired to the first receiver, or to a perfect pulse where there is none.
                pulse_s = receivers_s[0] if receivers_s else 0.0
                if not math.isnan(pulse_s):
                    station.steered_s = pulse_s - free_s[station.column]
                station.core.aligned(not math.isnan(pulse_s))

        network.advance(time_s + interval_s * 3 / 4)
        if self.supervisor and (broadcast := self.supervisor.step(epoch)):
            self._retained = broadcast
            network.send("supervisor", self.stations, broadcast)
            if self.on_broadcast:
                self.on_broadcast(self.supervisor, broadcast)
            if self._supervisor_crashes and not epoch % SAVE_EVERY_EPOCHS:
                self._saved = self.supervisor.save() or self._saved
        self.epoch += 1

    def _read(self, station: _Station, links_s: list[float]) -> dict[str, Reading]:
        readings = {}
        for index, to, other, cycle_s, sign in station.links:
            if not math.isnan(links_s[index]) and (other is None or other.is_on):
                offset_s = links_s[index] + (other.steered_s if other else 0.0) - station.steered_s
                readings[to] = Reading(wrap(sign * offset_s, cycle_s))
        return readings

    def _deliver(self, listener: str, parcel: Parcel) -> None:
        if isinstance(parcel, Broadcast):
            if node := self.stations[listener].core:
                node.hear_broadcast(parcel, self.epoch)
        elif core := (self.supervisor if listener == "supervisor" else self.stations[listener].core):
            core.hear(parcel, self.epoch)

    def _start_or_stop(self, time_s: float) -> None:
        for station in self.stations.values():
            is_on = not _is_active(station.power_cuts, time_s)
            if is_on != station.is_on:
                station.is_on, station.was_restarted, station.steer = is_on, True, 0.0
                station.lock_time_s = time_s + station.warm_up_s
            if _is_active(station.crashes, time_s):
                self._keep_events(station.core)
                station.core = None
            elif not station.core:
                station.core = NodeCore(self._graph, station.name, self.epoch, 1000 * self.epoch)
                if station.saved:
                    station.core.restore(station.saved, station.name)
                if self._retained:
                    self._network.send("supervisor", [station.name], self._retained)
        if _is_active(self._supervisor_crashes, time_s):
            self._keep_events(self.supervisor)
            self.supervisor = None
        elif not self.supervisor:
            self.supervisor = SupervisorCore(self._graph, self._design, self.epoch, self.epoch)
            if self._saved:
                self.supervisor.restore(self._saved)

    def _start_settled(self) -> None:
        cores = [(station, station.core) for station in self.stations.values() if station.core]
        for station, core in cores:
            self._network.send(station.name, station.listeners, settle_node(core))
        if self.supervisor and cores:
            settle_supervisor(self.supervisor, self._graph.weights)

    def _keep_events(self, core: NodeCore | SupervisorCore | None) -> None:
        if core:
            self.events += core.journal.take_events()[: max(0, _MAX_EVENTS - len(self.events))]
