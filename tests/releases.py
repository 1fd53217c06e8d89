"""Earlier releases, from which a site must be able to upgrade.

To add one, list its commit here and run `python -m tests.fixtures.write COMMIT`.
"""

import subprocess
import sys
from pathlib import Path

RELEASES = ["70df3dc", "e5aed3c"]

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests/fixtures"
"""Holds a folder for each release, with what that release wrote."""


class NoHistoryError(Exception):
    """As in a shallow clone, or an unpacked archive."""


def unpack(release, folder):
    """Returns the new folder, within that one, that holds the release's code."""
    try:
        archive = subprocess.run(["git", "-C", ROOT, "archive", release], capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        raise NoHistoryError(f"release {release} is not in this copy's git history") from None
    (code := folder / release).mkdir()
    subprocess.run(["tar", "-x", "-C", code], input=archive.stdout, check=True)
    return code


def python_in(code, *arguments):
    """A command for Python that imports the project from that folder, whatever is installed."""
    return ["env", f"PYTHONPATH={code}", sys.executable, "-P", *map(str, arguments)]
