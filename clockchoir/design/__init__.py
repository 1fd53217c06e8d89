"""Gains and predicted performance, from the site's figures alone."""

import math
from dataclasses import dataclass

from clockchoir.design import allan
from clockchoir.design.h2 import H2Problem
from clockchoir.design.prediction import ClosedLoop
from clockchoir.estimation.ensemble_model import EnsembleModel
from clockchoir.site.graph import Graph
from clockchoir.site.tables import Site


@dataclass(frozen=True)
class Design:
    sync_gain: tuple[float, float]
    """The paper's F."""
    tracking_gain: tuple[float, float]
    """The paper's F_B; zeros where the site does not steer to GNSS."""
    loop: ClosedLoop | None = None
    """Predicts the ensemble mean. For `edge` it leaves out the synchronisation noise that gets in."""
    h2: H2Problem | None = None

    def usual_error_s(self, site: Site) -> float:
        """The rms error against GNSS beyond which something is amiss."""
        if self.loop is None:
            return math.inf
        error_s = self.loop.time_error_s()
        if site.tracking.method == "edge":
            worst_fm = max(clock.noise.white_fm for clock in site.clocks.values())
            error_s += worst_fm / math.sqrt(site.interval_s) * site.period_s / 2
        return error_s


def design_site(site: Site) -> Design:
    graph = Graph(site)
    if not site.steers_to_gnss:
        return Design(graph.sync_gain, (0.0, 0.0))
    model = EnsembleModel(site, graph.weights)
    if site.tracking.method == "allan":
        gain = allan.solve(model)
        return Design(graph.sync_gain, gain, ClosedLoop(model, gain, paper_filter=False))
    problem = H2Problem(graph)
    gain = problem.solve()
    return Design(graph.sync_gain, gain, ClosedLoop(model, gain, paper_filter=True), problem)
