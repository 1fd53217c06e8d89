import json
import subprocess
import sys

import pytest

import clockchoir
import drivers
from tests.fixtures.exports import exports
from tests.releases import FIXTURES, RELEASES


def test_every_exported_name_exists():
    for package in (clockchoir, drivers):
        assert all(getattr(package, name) is not None for name in package.__all__)


def takes_every_call(old, new):
    """Parameters keep their names, places and defaults. They may gain a default, and new ones have one."""

    def keeps(was, now):
        return was in (now, now.partition("=")[0])

    count, keywords = len(old["positional"]), old["keyword"]
    later = new["positional"][count:] + new["keyword"]
    return (
        old["is_async"] == new["is_async"]
        and sum(map(keeps, old["positional"], new["positional"])) == count
        and all(any(keeps(was, now) for now in later) for was in keywords)
        and all("=" in now or now.startswith("*") or now in keywords for now in later)
    )


@pytest.mark.parametrize("release", RELEASES)
def test_all_that_an_earlier_release_exported_is_used_as_before(release):
    before, now = json.loads((FIXTURES / release / "exports.json").read_text()), exports()
    assert before.keys() - now.keys() == set()
    for name, old in before.items():
        assert set(old.get("has", [])) <= set(now[name].get("has", [])), name
        assert "positional" not in old or takes_every_call(old, now[name]), name


def test_an_agent_loads_neither_scipy_nor_a_plotting_library():
    program = """
import sys
import clockchoir_cli.agent
from clockchoir.site.graph import Graph
from clockchoir.site.loading import parse_site
from node_agent.control.core import NodeCore
clocks = {"a": {"model": "sa45s"}, "b": {"model": "sa45s"}}
site = parse_site({"name": "x", "clocks": clocks, "links": [{"at": "a", "to": "b"}]})
core = NodeCore(Graph(site), "a", 0, 0)
core.begin(0), core.finish(0, {})
print(*sorted({"scipy", "matplotlib", "rich", "aiohttp", "simulators", "supervisor"} & sys.modules.keys()))
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == []
