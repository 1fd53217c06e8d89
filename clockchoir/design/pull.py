"""The slowest pull on all receivers that the bound covers. A slower one passes for the clocks' own drift."""

import math

import numpy as np

from clockchoir import tuning
from clockchoir.estimation.thermal import doubts
from clockchoir.site.graph import Graph

_SPANS_S = np.geomspace(100, 10_000, 21)
_SIGMAS = 3.0


def slowest_pull(graph: Graph) -> float:
    """As a fractional frequency: twice the drift that clocks, room and receivers can show with no fault.

    The clocks' part is 3σ of what they and the best receiver stray by, over the span that shows a rate best.
    """
    site = graph.site
    clocks = [(weight, site.clocks[name]) for name, weight in graph.weights.items()]
    receiver_s = min(math.hypot(rx.jitter_s, rx.wander_s) for rx in site.receivers.values())
    strays = [
        math.hypot(receiver_s, *(weight * clock.noise.holdover_sigma_s(span_s) for weight, clock in clocks))
        / span_s
        for span_s in _SPANS_S.tolist()
    ]
    room = tuning.DAILY_SWING_C * sum(weight * doubts(clock)[0] for weight, clock in clocks)
    return 2 * math.hypot(_SIGMAS * min(strays), room, tuning.RECEIVER_DRIFT)
