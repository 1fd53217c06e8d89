"""Speed of the cores, against the last release too, and how it scales: python benchmarks/cores_engine.py"""

import os
import subprocess
import tempfile
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.timing import timed
from clockchoir import design_site
from clockchoir.site.loading import parse_site
from simulators.engines.cores import CoresEngine
from simulators.world.scenario import load_scenario
from tests.benches import NS, bench, scattered, scenario, sparse_document, warnings
from tests.releases import FIXTURES, RELEASES, ROOT, NoHistoryError, python_in, unpack

PAPER = Path(__file__).parents[1] / "examples" / "paper.toml"

# Waits for its turn before each block of epochs, and ends by printing its processor time.
# It finds the engine through the command's module, which lies in the same place in every release.
RUNNER = """
import runpy, sys
from clockchoir_cli.simulate import ENGINES, load_scenario
timing, path, duration_s = sys.argv[1:]
engine = ENGINES["cores"](load_scenario(path, duration_s=float(duration_s)))
input("waiting\\n")
print(runpy.run_path(timing)["processor_timed"](lambda: engine.run(lambda _: input("waiting\\n")))[1])
"""


def speed_ratio(old_code, path, duration_s):
    """Our speed over that code's. The two take turns, so that both meet the same swings of the processor."""
    arguments = ["-c", RUNNER, ROOT / "benchmarks/timing.py", path, duration_s]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with (
        subprocess.Popen(python_in(old_code, *arguments), **pipes) as old,
        subprocess.Popen(python_in(ROOT, *arguments), **pipes) as new,
    ):
        said = {runner: runner.stdout.readline() for runner in (old, new)}
        while waiting := [runner for runner, line in said.items() if line == "waiting\n"]:
            for runner in waiting:
                runner.stdin.write("\n")
                said[runner] = runner.stdout.readline()
    return float(said[old]) / float(said[new])


def compare_with(release):
    with tempfile.TemporaryDirectory() as folder:
        try:
            code = unpack(release, Path(folder))
        except NoHistoryError as error:
            print(f"no comparison: {error}")
            return
        for name, path in [
            ("the paper's site", PAPER),
            ("three SA.45s from cold", FIXTURES / "scenario.toml"),
        ]:
            print(f"{name}: {speed_ratio(code, path, 60_000):.2f} times as fast as {release}", flush=True)


def main():
    compare_with(RELEASES[-1])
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
