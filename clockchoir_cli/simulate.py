"""`clockchoir simulate`: runs a scenario in virtual time and writes a report."""

import argparse
from pathlib import Path

from clockchoir_cli.options import add_settings, make_folder, positive
from clockchoir_cli.report.progress import progress
from clockchoir_cli.report.text import Section, offset, print_sections, seconds
from simulators.cores_engine import CoresEngine
from simulators.scenario import load_scenario


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", type=Path, metavar="SCENARIO", help="the scenario file")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where the results go")
    parser.add_argument("--engine", choices=["cores"], default="cores")
    parser.add_argument("--duration", type=positive, metavar="S", help="simulated seconds")
    parser.add_argument("--seed", type=int, metavar="N", help="of the noise")
    add_settings(parser)


def run(args: argparse.Namespace) -> int:
    scenario = load_scenario(args.scenario, args.settings, duration_s=args.duration, seed=args.seed)
    engine = CoresEngine(scenario)
    folder = make_folder(args.out)
    with progress("simulating", scenario.epochs) as advance:
        result = engine.run(advance)
    result.save(folder)
    summary = result.summary(scenario.site)
    rows = [
        ("Clocks about their mean", offset(summary.sync_rms_s)),
        ("Their mean about the receivers'", offset(summary.tracking_rms_s)),
        ("Clocks against true time", offset(summary.true_rms_s)),
    ]
    events = [(seconds(e.epoch * scenario.site.interval_s), e.source, e.text) for e in result.events[:40]]
    title = f"Rms against simulated truth, from {seconds(summary.from_s)}"
    print_sections([Section(title, rows), Section("Events", events)])
    return 0
