"""What several subcommands share: arguments, and the writing of their output."""

import argparse
import math
from pathlib import Path

from clockchoir.errors import UnavailableError

PATIENCE_S = 5.0
"""For the broker to take an order, and for a service to confirm it once its epoch has come."""


def number(text: str) -> float:
    """NaN, which is in no range, for anything else."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def positive(text: str) -> float:
    if not 0 < (value := number(text)) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 0")
    return value


def add_settings(parser: argparse.ArgumentParser) -> None:
    text = "override a key of the site file, such as tracking.period_s=100; may be repeated"
    parser.add_argument("--set", action="append", default=[], dest="settings", metavar="KEY=VALUE", help=text)


def add_site(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", type=Path, metavar="SITE", help="the site file")
    add_settings(parser)


def make_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UnavailableError(f"cannot create {path}: {error.strerror}; choose another --out") from None
    return path


def write_file(path: Path, content: bytes) -> Path:
    try:
        path.write_bytes(content)
    except OSError as error:
        raise UnavailableError(f"cannot write {path}: {error.strerror}; choose another --out") from None
    return path
