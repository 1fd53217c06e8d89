"""What `setup` and `remove` share: a plan is shown, agreed to, and only then carried out."""

import argparse
import os
import sys
from collections.abc import Callable
from pathlib import Path

from clockchoir.errors import ClockchoirError, UnavailableError, UsageError
from clockchoir.host.plan import Plan, Step
from clockchoir.host.system import System

EXIT_DECLINED = 1
_AGAIN = "Mend that and run this again; it goes on where it stopped."


def add_plan_options(parser: argparse.ArgumentParser) -> None:
    how = parser.add_mutually_exclusive_group().add_argument
    how("--dry-run", action="store_true", help="only show what it would do")
    how("--yes", action="store_true", help="show it, and do it without asking")
    text = "a folder that stands in for /; nothing is started or stopped"
    parser.add_argument("--root", type=Path, default=Path("/"), metavar="DIR", help=text)


def carry_out(args: argparse.Namespace, fill: Callable[[Plan], None], when_done: str) -> int:
    system = System(args.root)
    if not system.root.is_dir():
        raise UsageError(f"--root {args.root}: there is no such folder")
    if system.is_real and os.geteuid() != 0:
        raise UsageError("only root can see and change this host's set-up; run it with sudo")
    try:
        fill(plan := Plan(system))
    except OSError as error:
        raise UnavailableError(f"{_described(error)}; nothing was changed") from None
    plan.check()
    print(
        f"It will{'' if system.is_real else f', within {system.root}'}:" if plan.steps else "Nothing to do."
    )
    for step in plan.steps:
        print(f"  {step.text}")
    for note in plan.notes:
        print(f"Note: {note}")
    if args.dry_run:
        return 0
    if plan.steps and not (args.yes or _is_agreed()):
        print("Nothing was changed.")
        return EXIT_DECLINED
    try:
        plan.carry_out(_show_progress)
    except OSError as error:
        raise UnavailableError(f"{_described(error)}\n{_AGAIN}") from None
    except ClockchoirError as error:
        raise UnavailableError(f"{error}\n{_AGAIN}") from None
    if plan.steps:
        print(when_done)
    return 0


def _described(error: OSError) -> str:
    return f"cannot use {error.filename or 'the disk'}: {error.strerror}"


def _is_agreed() -> bool:
    try:
        return input("Go ahead? [y/N] ").strip().lower() in ("y", "yes")
    except EOFError:
        print()
        raise UsageError("nobody answered, and nothing was changed; in a script, add --yes") from None


def _show_progress(step: Step) -> None:
    # The others are over at once.
    if step.text.startswith(("start", "restart", "reload")):
        print(f"Waiting for {step.text.split(maxsplit=1)[1].partition(', for ')[0]}.")
    sys.stdout.flush()
