"""A named pipe that nobody opens blocks as a hung disk does."""

import os
import subprocess
import sys

import pytest
import tomli_w

from clockchoir.protocol.messages import ServiceOrder
from clockchoir.runtime.state import Anchor, StateFile
from clockchoir.runtime.storage import Storage
from node_agent.control.saved import SavedNode
from simulators.rig.broker import free_port
from tests.benches import bench, site_document
from tests.integration.conftest import eventually
from tests.releases import FIXTURES, RELEASES

ANCHOR, OUT = Anchor(boot_id="first", boot_s=1.8e9, era=1), ServiceOrder(version=1, in_service=False)

IMPATIENT_AGENT = """
import sys
from clockchoir.runtime import storage
from clockchoir_cli.main import main
storage._OPENING_S = storage._HUNG_S = storage._CLOSING_S = 0.2
sys.exit(main())
"""

FULL_LOG = """
from clockchoir.runtime.service import log, set_up_logging
set_up_logging()
for _ in range(5000):
    log.info("x" * 100)
"""


@pytest.mark.parametrize("name", ["a.json", "a.order.json", "a.anchor.new"])
def test_an_agent_runs_warns_and_exits_although_its_disk_hangs(tmp_path, name):
    keys = {"mqtt": {"url": f"mqtt://127.0.0.1:{free_port()}"}, "storage": {"directory": "."}}
    document = site_document("a", beside="", clock={"port": str(tmp_path / "none")}, interval_s=0.1, **keys)
    (tmp_path / "site.toml").write_text(tomli_w.dumps(document))
    os.mkfifo(tmp_path / name)
    command = ["timeout", "--foreground", "-s", "KILL", "60", sys.executable, "-c", IMPATIENT_AGENT]
    with subprocess.Popen([*command, "agent", tmp_path / "site.toml", "a"], stderr=subprocess.PIPE) as agent:
        assert any(b"does not answer; steering goes on" in line for line in agent.stderr)
        agent.terminate()
        assert agent.wait() == 0


def test_a_log_that_takes_no_more_holds_nothing_up():
    with subprocess.Popen([sys.executable, "-c", FULL_LOG], stderr=subprocess.PIPE) as service:
        try:
            assert service.wait(60) == 0
        finally:
            service.kill()


async def test_an_order_that_the_disk_gives_late_is_still_obeyed(tmp_path, monkeypatch):
    monkeypatch.setattr("clockchoir.runtime.storage._OPENING_S", 0.01)
    os.mkfifo(path := tmp_path / "a.order.json")
    storage = Storage(tmp_path, bench(), "a", SavedNode)
    order = storage.kept_order(ServiceOrder)
    assert (await storage.open()).saved is None
    assert "starting without it" in storage.problems["state"]
    assert order.take_loaded() is None
    path.write_text(OUT.model_dump_json())
    await eventually(lambda: not storage.is_busy)
    assert [order.take_loaded(), order.take_loaded()] == [OUT, None]
    await storage.close(None, ANCHOR)


async def test_closing_writes_the_last_order_and_the_state_with_its_anchor(tmp_path):
    saved = StateFile(FIXTURES / RELEASES[0] / "a.json", SavedNode).load()
    storage = Storage(tmp_path, bench(), "a", SavedNode)
    order = storage.kept_order(ServiceOrder)
    await storage.open()
    order.hear(ServiceOrder(version=1, in_service=True))
    order.hear(OUT)
    await storage.close(saved, ANCHOR)

    storage = Storage(tmp_path, bench(), "a", SavedNode)
    order = storage.kept_order(ServiceOrder)
    assert await storage.open() == (ANCHOR, saved, ANCHOR)
    assert order.take_loaded() == OUT
    await storage.close(None, ANCHOR)
