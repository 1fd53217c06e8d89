"""A fair contest on the same noise: `h2`, `allan`, and one clock under critically damped PI.

Run it with `python benchmarks/contest.py [SCENARIO]`. Built-in cases use the linear engine, and a scenario
the cores engine. The score is the worst clock's Allan deviation over the envelope, which is the lower of
the free-running mean's and the receivers'. PI gets every benefit of hindsight: the best clock, the best
time constant, and a start on time and on frequency.
"""

import argparse
import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.signal import lfilter

from clockchoir.errors import ClockchoirError, ConfigError
from clockchoir.model import Array
from clockchoir.site.graph import Graph
from clockchoir.site.loading import parse_site
from clockchoir.stability import measure_stability
from clockchoir_cli.options import add_settings
from clockchoir_cli.report.forecast import with_tracking
from clockchoir_cli.report.progress import progress
from clockchoir_cli.report.text import Section, offset, seconds
from simulators.engines.cores import CoresEngine
from simulators.engines.linear import LinearEngine
from simulators.world.phases import Block, World
from simulators.world.run import rms
from simulators.world.scenario import Scenario, ScenarioFile, load_scenario

TAUS_S = (300, 1000, 3000, 10_000, 30_000)
PERIODS_S = {"h2": 1000, "allan": 10}
TIME_CONSTANTS_S = (100, 200, 300, 500, 700, 1000, 1500, 2000, 3000, 5000, 7000, 10_000, 20_000)
SKIPPED_S = 40_000
# The linear engine's steady gains take days to learn the ageing.
BUILT_IN_DURATION_S, BUILT_IN_SKIPPED_S = 3e6, 1e6
MOST_PI_CLOCKS = 4
# PI settings whose worst ratios are this close count as equal, and the one with least time error wins.
TIE = 1.03

CSAC = {"white_fm": 1.1e-10, "random_walk_fm": 1e-14, "aging_per_day": 3e-11}
RUBIDIUM = {"white_fm": 1.1e-11, "random_walk_fm": 3e-15, "aging_per_day": 3e-12}
RECEIVER = {"jitter_s": 3.6e-9, "wander_s": 12e-9, "wander_time_s": 20_000}
# What the site says of clock a, and what is true of every clock without the site's knowing.
CASES: dict[str, tuple[dict[str, float], dict[str, float]]] = {
    "Three CSACs, as the site describes them": (CSAC, {}),
    "The same, with a flicker floor of 2e-12": (CSAC, {"flicker_fm": 2e-12}),
    "The same, with a daily swing of 1e-11": (CSAC, {"daily_swing": 1e-11}),
    "One rubidium and two CSACs": (RUBIDIUM, {}),
}


def built_in(first_clock: dict[str, float], surprise: dict[str, float]) -> Scenario:
    clocks = {"a": first_clock, "b": CSAC, "c": CSAC}
    links = [{"at": at, "to": to, "noise_s": 85e-12} for at, to in ("ab", "bc", "ca", ("a", "gps"))]
    site = parse_site({"name": "contest", "clocks": clocks, "receivers": {"gps": RECEIVER}, "links": links})
    truth: dict[str, Any] = {
        name: {"aging_per_day": sigmas * clock["aging_per_day"], **surprise}
        for (name, clock), sigmas in zip(clocks.items(), (-0.5, -1.0, 0.3), strict=True)
    }
    document = {"site": "", "duration_s": BUILT_IN_DURATION_S, "clocks": truth}
    return Scenario(Path("built-in"), ScenarioFile.model_validate(document), site)


def under_pi(free_s: Array, reference_s: Array, time_constant_epochs: float) -> Array:
    """The phase of a clock steered each epoch by its lag behind the reference, with a double pole."""
    lag_s, steps = reference_s - free_s, np.arange(len(free_s))
    early = slice(max(2, round(time_constant_epochs)))
    head_start_s = np.polyval(np.polyfit(steps[early], lag_s[early], 1), steps)
    pole = np.exp(-1 / time_constant_epochs)
    added_s = lfilter([0, 2 - 2 * pole, pole**2 - 1], [1, -2 * pole, pole**2], lag_s - head_start_s)
    return np.asarray(free_s + head_start_s + added_s)


class Judge:
    def __init__(self, scenario: Scenario, world: Block, skipped_s: float) -> None:
        site = scenario.site
        self._interval_s = site.interval_s
        self.first = min(round(skipped_s / site.interval_s), scenario.epochs // 2)
        steps = sorted({max(1, round(tau_s / site.interval_s)) for tau_s in TAUS_S})
        self.taus_s = [m * site.interval_s for m in steps if 4 * m <= scenario.epochs - self.first]
        if not self.taus_s:
            raise ConfigError(
                f"{scenario.path}: duration_s is too short for a contest; give it a day or more"
            )
        weights = list(Graph(with_tracking(site, method="allan")).weights.values())
        sources_s = [world.free_s @ weights, world.receivers_s.mean(axis=1), *world.receivers_s.T]
        self.envelope = np.min([self._adev(phase_s) for phase_s in sources_s], axis=0)

    def _adev(self, phase_s: Array) -> Array:
        return measure_stability(
            phase_s[self.first :], self._interval_s, taus_s=self.taus_s, confidence=None
        ).value

    def score(self, clocks_s: Array) -> tuple[Array, float]:
        """The worst clock's ratios, and the rms against true time."""
        worst = np.max([self._adev(phase_s) for phase_s in clocks_s.T], axis=0)
        return worst / self.envelope, rms(clocks_s[self.first :])


def pi_entries(scenario: Scenario, world: Block, judge: Judge) -> Iterator[tuple[str, Array, float]]:
    site, names = scenario.site, list(scenario.site.clocks)
    readings_s = [
        world.receivers_s[:, list(site.receivers).index(link.to)] - site.receivers[link.to].offset_s + noise_s
        for link, noise_s in zip(site.links, world.link_noise_s.T, strict=True)
        if link.to in site.receivers
    ]
    reference_s = np.mean(readings_s, axis=0)
    known = ~np.isnan(reference_s)
    reference_s = np.interp(world.time_s, world.time_s[known], reference_s[known])
    for name in sorted(names, key=lambda name: site.clocks[name].noise.white_fm)[:MOST_PI_CLOCKS]:
        for constant_s in TIME_CONSTANTS_S:
            phase_s = under_pi(world.free_s[:, names.index(name)], reference_s, constant_s / site.interval_s)
            yield f"PI on {name}, {seconds(constant_s)}", *judge.score(phase_s[:, None])


def contest(
    title: str, scenario: Scenario, engine: type[CoresEngine | LinearEngine], skipped_s: float
) -> Section:
    site = scenario.site
    if not site.receivers or scenario.truth.faults:
        raise ConfigError(
            f"{scenario.path}: a contest needs a receiver and no faults, which PI would not meet"
        )
    world = World(scenario, settled=scenario.starts_settled).draw(scenario.epochs)
    judge, entries = Judge(scenario, world, skipped_s), []
    for method, period_s in PERIODS_S.items():
        # The site's period was chosen for the site's method.
        tuned = (
            site if method == site.tracking.method else with_tracking(site, method=method, period_s=period_s)
        )
        with progress(method, scenario.epochs) as advance:
            clocks_s = engine(replace(scenario, site=tuned)).run(advance).clocks
        entries.append((f"{method}, every {seconds(tuned.period_s)}", *judge.score(clocks_s)))
        if len(set(white_fm := [clock.noise.white_fm for clock in site.clocks.values()])) > 1:
            best = int(np.argmin(white_fm))
            entries.append((f"  {list(site.clocks)[best]} alone", *judge.score(clocks_s[:, [best]])))
    tried = list(pi_entries(scenario, world, judge))
    least = min(ratios.max() for _, ratios, _ in tried)
    entries.append(
        min((entry for entry in tried if entry[1].max() <= TIE * least), key=lambda entry: entry[2])
    )
    rows = [
        (name, *(f"{ratio:.2f}" for ratio in ratios), f"{ratios.max():.2f}", offset(error_s))
        for name, ratios, error_s in entries
    ]
    rows.append(("Envelope", *(f"{value:.2e}" for value in judge.envelope), "", ""))
    heading = ("", *map(seconds, judge.taus_s), "Worst", "Time error")
    return Section(f"{title} (simulated, from {seconds(judge.first * site.interval_s)} on)", rows, heading)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", type=Path, nargs="?", metavar="SCENARIO")
    add_settings(parser)
    args = parser.parse_args()
    if args.settings and not args.scenario:
        parser.error("--set needs a SCENARIO")
    try:
        if args.scenario:
            print(
                contest(
                    args.scenario.name, load_scenario(args.scenario, args.settings), CoresEngine, SKIPPED_S
                )
            )
        else:
            for title, case in CASES.items():
                print(
                    contest(title, built_in(*case), LinearEngine, BUILT_IN_SKIPPED_S), end="\n\n", flush=True
                )
    except ClockchoirError as error:
        print(error, file=sys.stderr)
        return error.exit_code
    return 0


if __name__ == "__main__":
    sys.exit(main())
