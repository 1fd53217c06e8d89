"""`clockchoir campaign`: draws faults at random, and judges the bound and the recovery against truth."""

import argparse
import json
import os
import sys
from pathlib import Path
from typing import Any

from clockchoir.design import design_site
from clockchoir.errors import UsageError
from clockchoir.site.loading import load_site
from clockchoir_cli.options import add_settings, make_folder
from clockchoir_cli.report.progress import progress
from clockchoir_cli.report.text import Section, print_sections
from simulators.campaign.files import describe, write_scenario
from simulators.campaign.runner import Outcome, run_seeds, shrink_all, summarise

_MOST_SHRUNK = 10  # Each takes up to a minute, and further failures mostly repeat the first.
_MOST_RUNS = 1_000_000  # A week on two processors; their outcomes still fit in memory.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "site", type=Path, nargs="?", metavar="SITE", help="a site file; without it, drawn sites"
    )
    parser.add_argument("--runs", type=_count, default=100, metavar="N", help="how many; 100 by default")
    parser.add_argument("--first-seed", type=_whole, default=0, metavar="K", help="0 by default")
    parser.add_argument(
        "--jobs",
        type=_count,
        default=os.cpu_count() or 1,
        metavar="J",
        help="processes; one per processor by default",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("out/campaign"),
        metavar="DIR",
        help="for failures; out/campaign by default",
    )
    parser.add_argument("--no-shrink", action="store_true", help="write failures only as they were drawn")
    parser.add_argument("--json", action="store_true", help="print the report as JSON")
    add_settings(parser)


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number, 0 or more")
    return int(text)


def _count(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= _MOST_RUNS):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1 to {_MOST_RUNS}")
    return int(text)


def run(args: argparse.Namespace) -> int:
    if args.settings and not args.site:
        raise UsageError("--set changes a site file; give SITE too")
    site = load_site(args.site, args.settings) if args.site else None
    if site:
        # A site without a design is refused here, and not counted as a failure of every run.
        design_site(site)
    make_folder(args.out)
    outcomes: list[Outcome] = []
    files: list[Path] = []
    with progress("running", args.runs) as advance:
        for outcome in run_seeds(range(args.first_seed, args.first_seed + args.runs), site, args.jobs):
            outcomes.append(outcome)
            if not outcome.verdict.passed:
                files.append(_tell(outcome, args, f"seed-{outcome.seed}"))
            advance(len(outcomes))
    failed = [] if args.no_shrink else [outcome for outcome in outcomes if not outcome.verdict.passed]
    for outcome in shrink_all(failed[:_MOST_SHRUNK], args.jobs):
        files.append(_tell(outcome, args, f"seed-{outcome.seed}-shrunk"))
    summary = summarise(outcomes)
    if args.json:
        print(json.dumps(summary | {"files": list(map(str, files))}, indent=2))
    else:
        print(end="\n" if files else "")
        print_sections(_sections(summary, args.out))
    return 1 if files else 0


def _tell(outcome: Outcome, args: argparse.Namespace, stem: str) -> Path:
    verdict = outcome.verdict
    notes = [f"{kind}: {text}" for kind, text in verdict.failures.items()]
    notes += [
        f"accept-gnss was ordered at {at_s:g} s, which `simulate` will not do" for at_s in verdict.accepted_s
    ]
    line = f"{stem}: {describe(outcome.scenario)} => {'; '.join(notes)}"
    print(line, file=sys.stderr if args.json else sys.stdout, flush=True)
    return write_scenario(outcome.scenario, args.out / f"{stem}.toml", notes)


def _sections(summary: dict[str, Any], folder: Path) -> list[Section]:
    results = [("Runs", str(summary["runs"])), ("Passed", str(summary["passes"]))]
    for kind, seeds in summary["failures"].items():
        results.append((kind, f"{len(seeds)}: seeds {' '.join(map(str, seeds))}" if seeds else "0"))
    results.append(("Longest false spell", f"{summary['longest_false_epochs']} epochs"))
    notes = [f"Play a failure with `clockchoir simulate {folder / 'seed-N.toml'} --out DIR`."]
    rules = [(rule, str(count), str(summary["excused"][rule])) for rule, count in summary["left_out"].items()]
    widths = [
        (
            key.replace("_", " "),
            str(w["runs"]),
            f"{w['median_bound_s'] * 1e9:.1f} ns",
            f"{w['unknown_share']:.2%}",
        )
        for key in ("without_faults", "with_faults")
        if (w := summary[key])["runs"]
    ]
    sections = [
        Section("Campaign", results, notes=notes if summary["passes"] < summary["runs"] else []),
        Section("Left out, in whole or in part", rules, heading=("Rule", "Runs", "Would have failed")),
        Section("The bound, once it was first known", widths, heading=("", "Runs", "Median", "Unknown")),
    ]
    return [section for section in sections if section.rows]
