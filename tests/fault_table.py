"""Every kind of fault, and what must hold through it. The tests and benchmarks/faults.py both run it."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from tests.benches import NS, bench, simulate
from tests.guards import lacking
from tests.lead_in import LeadIn

SITES = {
    "3 allan": bench("abc"),
    "3 h2": bench("abc", tracking={"method": "h2", "period_s": 1000}),
    "5 allan": bench("abcde"),
    "5 h2": bench("abcde", tracking={"method": "h2", "period_s": 100}),
}


@dataclass(frozen=True)
class Row:
    kind: str
    keys: dict
    limit_ns: float
    """On how far the healthy clocks may get from a run without the fault."""
    says: str = ""
    """A pattern that the operator must be told; if empty, there must be no warning."""
    ends: str = "tracking"
    heals: bool = True

    def __str__(self):
        return " ".join([self.kind, *(f"{key}={value}" for key, value in self.keys.items())])


ROWS = [
    Row("message_loss", {"share": 0.05}, 2),
    Row("message_loss", {"share": 0.2}, 3),
    Row("message_delay", {"max_s": 3}, 5),
    Row("message_duplicates", {"share": 0.3}, 1e-6),
    Row("broker_outage", {"duration_s": 300}, 10, "a: holdover: no neighbour"),
    Row("broker_outage", {"target": "b", "duration_s": 300}, 10, "clock b is not heard"),
    Row("agent_crash", {"target": "a", "duration_s": 300}, 10, "clock a is not heard"),
    Row("agent_crash", {"target": "b"}, 10, "clock b is not heard", heals=False),
    Row("supervisor_crash", {"duration_s": 300}, 10, "restarted from saved state"),
    Row("host_stall", {"target": "b", "duration_s": 300}, 10, "clock b is not heard"),
    Row(
        "wrong_field",
        {"target": "b", "field": "hold_steer", "value": 1e-6, "duration_s": 300},
        10,
        "b is left out for wrong messages",
    ),
    Row("counter_outage", {"target": "a-b"}, 10),
    Row("counter_outage", {"target": "a", "duration_s": 300}, 10, "receiver ga is silent"),
    Row("outliers", {"share": 0.1, "size_s": 1e-6}, 10),
    Row("gnss_outage", {"target": "ga"}, 20, "receiver ga is silent"),
    Row("gnss_outage", {"duration_s": 500}, 20, "holdover: 0 of 2 receivers"),
    Row("gnss_step", {"target": "ga", "size_s": 100e-9}, 20, "receiver ga is excluded: it stepped"),
    Row("gnss_ramp", {"target": "gc", "rate": 1e-9}, 20, "receiver gc is excluded"),
    Row("gnss_ramp", {"rate": 1e-9}, 30, r"every receiver \(ga, gc\) disagrees", ends="holdover"),
    Row("clock_phase_step", {"target": "a", "size_s": 1e-6}, 10, "a: excluded: the clock jumped"),
    Row("clock_phase_step", {"target": "b", "size_s": -10e-9}, 10, "b: excluded: the clock jumped"),
    Row("clock_frequency_step", {"target": "b", "size": 1e-9}, 10, "b: excluded: the clock jumped"),
    Row("clock_frequency_step", {"target": "c", "size": -1.5e-10}, 10, "c: excluded: the clock jumped"),
    # Near the smallest step that the links can find, and so the one that goes unnoticed longest.
    Row("clock_frequency_step", {"target": "c", "size": 5e-11}, 10, "c: excluded: the clock jumped"),
    Row("clock_power_cycle", {"target": "b", "duration_s": 30}, 10, "b: the clock was power-cycled"),
    Row("sensor_stuck", {"target": "b"}, 10),
    Row("sensor_missing", {"duration_s": 300}, 10),
    Row("sensor_wild", {"share": 0.1, "size_c": 50}, 10),
    Row("sensor_wild", {"target": "a", "share": 1, "size_c": 10, "duration_s": 300}, 10),
]


def truth_of(site, in_room):
    """A sensor needs a room: this one's air conditioning swings by 0.3 °C every 27 minutes."""
    if not in_room:
        return {}
    room = {
        "file": "room",
        "interval_s": 60,
        "repeat": True,
        "per_c": 1e-11,
        "lag_s": 200,
        "sensor_lag_s": 100,
    }
    return {
        "clocks": {name: {"room": room} for name in site.clocks},
        "generated_c": {"room": tuple(22 + 0.15 * np.sin(2 * np.pi * np.arange(27) / 27))},
    }


@cache
def _lead_in(site, seed, start_s, in_room):
    return LeadIn(SITES[site], seed, start_s, **truth_of(SITES[site], in_room))


@cache
def _undisturbed(site, seed, start_s, duration_s, in_room):
    return _lead_in(site, seed, start_s, in_room).simulate(duration_s)


def play(row, site, seed, start_s, duration_s, without=None):
    """Returns the run, and how far in ns it took the healthy clocks from the run without the fault."""
    fault = {"kind": row.kind, "start_s": start_s, **row.keys}
    in_room = row.kind.startswith("sensor")
    if without is None:
        run = _lead_in(site, seed, start_s, in_room).simulate(duration_s, [fault])
    else:
        with lacking(without):
            run = simulate(SITES[site], duration_s, seed, [fault], **truth_of(SITES[site], in_room))
    effects_s = np.abs(run.clocks - _undisturbed(site, seed, start_s, duration_s, in_room).clocks)
    return run, effects_s[:, healthy_columns(row, site)].max() / NS


def healthy_columns(row, site):
    hits_a_clock = row.kind.startswith(("clock", "agent", "broker", "host", "wrong"))
    return [
        n for n, name in enumerate(SITES[site].clocks) if not hits_a_clock or name != row.keys.get("target")
    ]
