import subprocess
import sys

import clockchoir
import drivers


def test_every_exported_name_exists():
    for package in (clockchoir, drivers):
        assert all(getattr(package, name) is not None for name in package.__all__)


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
