"""The supervisor's service, ticking without a broker."""

import asyncio
import time

import pytest

from simulators.rig.broker import free_port
from supervisor.monitoring.history import History
from supervisor.monitoring.server import WebServer
from supervisor.service import SupervisorService
from tests.benches import bench
from tests.integration.conftest import eventually


@pytest.mark.parametrize(
    ("owner", "method", "words"),
    [
        (WebServer, "add_epoch", "the page's history"),
        (History, "__init__", "the page's"),
        (WebServer, "_listen", "the page's server"),
        (SupervisorService, "status", "the status"),
    ],
)
async def test_a_fault_in_monitoring_is_an_alarm_until_a_retry_works(
    tmp_path, monkeypatch, caplog, owner, method, words
):
    def fail(*_):
        raise ZeroDivisionError

    def alarms():
        assert not running.done(), running.exception()
        return "\n".join(service.journal.alarms.values()) if service.counts["epochs"] else ""

    monkeypatch.setattr("supervisor.service._RETRY_S", 0.01)
    monkeypatch.setattr("gc.freeze", lambda: None)
    keys = {"mqtt": {"url": f"mqtt://127.0.0.1:{free_port()}"}, "web": {"port": 0}}
    site = bench(rig={"speed": 100.0, "start_unix_s": time.time()}, **keys)
    with monkeypatch.context() as broken:
        broken.setattr(owner, method, fail)
        service = SupervisorService(site, tmp_path)
        running = asyncio.create_task(service.run())
        await eventually(lambda: f"a fault in {words}" in alarms() and service.counts["epochs"] > 5)
    await eventually(lambda: "a fault" not in alarms() and service.status().web_url)
    running.cancel()
    await asyncio.gather(running, return_exceptions=True)
    assert caplog.text.count("Traceback") == 1
