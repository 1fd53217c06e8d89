"""Speed and memory of the linear engine on the paper's site. Exits 1 if a target is missed.

Run it with `python benchmarks/linear_engine.py`. Times are processor time, compared within one run.
The engine's time covers all of `run`: drawing the noise, the loop, and filling the arrays of results.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.signal import dlsim

from benchmarks.timing import processor_timed
from simulators.engines.linear import LinearEngine
from simulators.engines.linear_filter import LinearFilter
from simulators.world.phases import World
from simulators.world.scenario import Scenario, load_scenario

PAPER = Path(__file__).resolve().parents[1] / "examples" / "paper.toml"
EPOCHS, DLSIM_EPOCHS, LARGE = 1_000_000, 50_000, 10_000_000
ROUNDS = 5


def check(what: str, value: float, *, least: float = 0, most: float = np.inf) -> bool:
    is_met = least <= value <= most
    target = f"at least {least:g}" if least else f"at most {most:g}"
    print(f"{what:64} {value:6.2f}  {target}{'' if is_met else '  MISSED'}")
    return is_met


def draw_random_numbers(scenario: Scenario) -> None:
    """Two an epoch for each clock and receiver and one for each link, in the fastest way: into one buffer."""
    site, rng, buffer = scenario.site, np.random.default_rng(1), np.empty(10_000)
    for _ in range(
        (2 * len(site.clocks) + 2 * len(site.receivers) + len(site.links)) * EPOCHS // len(buffer)
    ):
        rng.standard_normal(out=buffer)


def speed(method: str, period_s: int) -> list[bool]:
    settings = [f"tracking.method={method}", f"tracking.period_s={period_s}"]
    scenario = load_scenario(PAPER, settings, duration_s=EPOCHS)
    engine = LinearEngine(scenario)
    # dlsim cannot do a periodic system, so it is spared the broadcasts, and its noise is drawn for it.
    readings_s = engine.readings_s(World(scenario).draw(DLSIM_EPOCHS))
    system, inputs = (*engine.system, 1.0), np.ascontiguousarray(readings_s.T)
    np.testing.assert_allclose(
        LinearFilter(engine.system).run(readings_s).T, dlsim(system, inputs)[1], atol=1e-17
    )
    rounds = [
        (
            processor_timed(LinearEngine(scenario).run)[1],
            processor_timed(lambda: dlsim(system, inputs))[1] * EPOCHS / DLSIM_EPOCHS,
            processor_timed(lambda: draw_random_numbers(scenario))[1],
        )
        for _ in range(ROUNDS)
    ]
    engine_s, dlsim_s, random_s = np.min(rounds, axis=0)
    case = f"{method}, s = {period_s} ({EPOCHS / engine_s / 1e6:.1f} million epochs/s)"
    return [
        check(f"{case}: dlsim / engine", dlsim_s / engine_s, least=10),
        check(f"{case}: engine / random numbers", engine_s / random_s, most=3),
    ]


def command_s(epochs: int) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["simulate", str(PAPER), "--engine", "linear", "--duration", str(epochs), "--out", folder]
        subprocess.run(
            [sys.executable, "-m", "clockchoir_cli", *arguments], check=True, stdout=subprocess.DEVNULL
        )
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def engine_s(epochs: int) -> float:
    scenario = load_scenario(PAPER, duration_s=epochs)
    return min(processor_timed(LinearEngine(scenario).run)[1] for _ in range(3))


def main() -> int:
    # First, as a child's peak memory starts from its parent's.
    large_s, small_s = command_s(LARGE), command_s(LARGE // 10)
    peak_gb = (
        resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
        * (1 if sys.platform == "darwin" else 1024)
        / 1e9
    )
    outcomes = [
        check(f"simulate with its report, 1e7 epochs ({large_s:.0f} s): peak GB", peak_gb, most=2),
        check("simulate with its report: 1e7 / 1e6 epochs", large_s / small_s, most=15),
        check("engine alone: 1e7 / 1e6 epochs", engine_s(LARGE) / engine_s(LARGE // 10), most=15),
    ]
    for case in [("h2", 1000), ("h2", 10), ("h2", 1), ("allan", 10)]:
        outcomes += speed(*case)
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
