"""Days of the cores engine: python benchmarks/long_runs.py [--scenario FILE] [PART...]

quiet      ten fault-free days on three and on five clocks raise no warning
surprises  nor do flicker noise and a daily temperature swing, which the model does not expect
receivers  `allan` against the envelope with receivers known only by their figures
bound      how often bound_s covers the true error, with a 24 h outage (needs a scenario of 200,000 s)
holdover   drift over 24 h without GNSS (needs a scenario of 240,000 s)
"""

import argparse
import dataclasses
import os
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from clockchoir import measure_stability
from clockchoir.model import DAY_S
from simulators.engines.cores import CoresEngine
from simulators.world.run import rms
from simulators.world.scenario import Fault, load_scenario
from tests.benches import NS, bench, simulate, warnings

TAUS_S = [300, 1000, 3000, 10_000, 30_000]
METHODS = {
    "allan": ["tracking.method=allan", "tracking.period_s=10"],
    "h2": ["tracking.method=h2", "tracking.period_s=1000"],
}
RECEIVERS = {
    "timing receiver": {"jitter_s": 2.3e-9, "wander_s": 3e-9, "wander_time_s": 3400},
    "sawtooth receiver": {"jitter_s": 6e-9, "wander_s": 8e-9, "wander_time_s": 8000},
}


def covered(run):
    return f"bound covers {100 * np.mean(np.abs(run.clocks).max(axis=1) <= run.bound_s):.2f} %"


def quiet(names, method):
    site = bench(names, tracking={"method": method, "period_s": 10 if method == "allan" else 1000})
    clocks = {name: {"aging_per_day": 3e-11 * (-1) ** n} for n, name in enumerate(names)}
    run = simulate(site, 10 * DAY_S, clocks=clocks)
    return f"quiet: {len(names)} clocks, {method}, 10 days: warnings {warnings(run)}, {covered(run)}"


def surprises(key, size):
    clocks = {name: {key: size * share} for name, share in zip("abc", (1, 0.5, 1.5), strict=True)}
    run = simulate(bench(beside="a"), 2 * DAY_S, clocks=clocks)
    return (
        f"surprises: {key} {size:g}: {rms(run.clocks[40_000:]) / NS:.1f} ns rms, "
        f"warnings {warnings(run)[:3]}, {covered(run)}"
    )


def receivers(name):
    clocks = {name: {"aging_per_day": -1e-11} for name in "abc"}
    run = simulate(bench(beside="a", receiver=RECEIVERS[name]), 241_000, clocks=clocks)

    def adev(phase_s):
        return measure_stability(phase_s[40_000:], 1.0, taus_s=TAUS_S, confidence=None).value

    envelope = np.minimum(adev(run.free.mean(axis=1)), adev(run.receivers[:, 0]))
    ratios = np.max([adev(clock_s) for clock_s in run.clocks.T], axis=0) / envelope
    error_ns = rms(run.clocks[40_000:]) / NS
    return f"receivers: {name}: ratios {ratios.round(2)} at {TAUS_S} s, {error_ns:.1f} ns rms"


def with_outage(path, method, start_s, duration_s=None):
    scenario = load_scenario(path, METHODS[method], duration_s=duration_s)
    outage = Fault(kind="gnss_outage", start_s=start_s, duration_s=DAY_S)
    truth = scenario.truth.model_copy(update={"faults": [outage]})
    return CoresEngine(dataclasses.replace(scenario, truth=truth)).run()


def bound(path, method):
    run = with_outage(path, method, 100_000)
    median_ns = np.median(run.bound_s[run.mode == "tracking"]) / NS
    end = int(100_000 + DAY_S) - 1
    return (
        f"bound: {method}: {covered(run)}, median while tracking {median_ns:.1f} ns; after 24 h "
        f"{run.bound_s[end] / NS:.0f} ns for an error of {np.abs(run.clocks[end]).max() / NS:.0f} ns; "
        f"warnings {warnings(run)}"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["quiet", "surprises", "receivers", "bound"])
    parser.add_argument("--scenario", help="with real recordings, at an interval of 1 s")
    args = parser.parse_args()
    jobs = {
        "quiet": [(quiet, "abcde", "h2"), (quiet, "abc", "allan")],
        "surprises": [(surprises, "flicker_fm", 2e-12), (surprises, "daily_swing", 1e-11)],
        "receivers": [(receivers, name) for name in RECEIVERS],
        "bound": [(bound, args.scenario, method) for method in METHODS if args.scenario],
    }
    with ProcessPoolExecutor(2) as pool:
        for job in [pool.submit(*job) for part in args.parts for job in jobs.get(part, [])]:
            print(job.result(), flush=True)


if __name__ == "__main__":
    main()
