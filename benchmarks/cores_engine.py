"""Speed of the cores, and how it scales: python benchmarks/cores_engine.py"""

import os
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from clockchoir import design_site
from clockchoir.site.loading import parse_site
from simulators.engines.cores import CoresEngine
from simulators.world.scenario import load_scenario
from tests.benches import NS, bench, scattered, scenario, sparse_document, warnings

PAPER = Path(__file__).parents[1] / "examples" / "paper.toml"


def timed(work):
    start_s = time.perf_counter()
    return work(), time.perf_counter() - start_s


def main():
    for name, case in [
        ("the paper's site", load_scenario(PAPER, duration_s=15_000)),
        ("three SA.45s from cold", scenario(bench(beside="a"), 15_000)),
    ]:
        # A shared processor's speed swings by half, so one run says little.
        rates = [case.epochs / timed(CoresEngine(case).run)[1] for _ in range(9)]
        print(f"{name}: median {np.median(rates):.0f} epochs a second, {min(rates):.0f} to {max(rates):.0f}")

    costs_s = {}
    for count in (100, 1000):
        site = parse_site(sparse_document(count))
        _, design_s = timed(lambda site=site: design_site(site))
        run, taken_s = timed(CoresEngine(scenario(site, 900, clocks=scattered(site, 1))).run)
        costs_s[count] = taken_s / count / len(run.time_s)
        print(
            f"{count} clocks: designed in {design_s:.1f} s; "
            f"tracking from {np.argmax(run.mode == 'tracking')} s, "
            f"ending {np.ptp(run.clocks[-1]) / NS:.1f} ns apart with {len(warnings(run))} warnings; "
            f"{costs_s[count] * 1e6:.0f} µs per clock and epoch"
        )
    print(f"cost per clock and epoch, 1000 over 100: {costs_s[1000] / costs_s[100]:.2f}")


if __name__ == "__main__":
    main()
