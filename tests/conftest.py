import inspect
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from clockchoir_cli.main import main

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    # Started late, a long test would keep one worker busy after the other has finished.
    items.sort(key=lambda item: item.get_closest_marker("long") is None)
    # A shared machine sometimes stands still for half a second, which a rig in fast time takes for a fault.
    # So tests that run against the clock get two more tries. Simulations are exact, and get none.
    for item in items:
        if inspect.iscoroutinefunction(getattr(item, "function", None)) or "integration" in item.path.parts:
            item.add_marker(pytest.mark.flaky(reruns=2))


@pytest.fixture(scope="session", autouse=True)
def search_for_each_sites_gain_once():
    """The search takes as long as a short simulation, and most tests run the same few sites."""
    from clockchoir.design import allan  # NumPy must not load before its threads are limited, above.

    solve, gains = allan.solve, {}

    def remembered(model):
        key = model.site.model_dump_json()
        if key not in gains:
            gains[key] = solve(model)
        return gains[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(allan, "solve", remembered)
        yield


@pytest.fixture(scope="session")
def shared():
    """Real records and captures, which belong to other people and are not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        if os.environ.get("CI"):
            pytest.fail("CI needs the reference data in ../shared")
        pytest.skip("the reference data in ../shared is not on this machine")
    return folder


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        code = main([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return run
