"""The supervisor's service, ticking without a broker."""

import asyncio
import time
from unittest.mock import AsyncMock

import pytest

from simulators.engines.cores import CoresEngine
from simulators.rig.broker import free_port
from supervisor.monitoring.history import History
from supervisor.monitoring.server import WebServer
from supervisor.service import SupervisorService
from tests.benches import bench, scenario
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


async def test_a_saved_bound_grows_while_the_broker_cannot_be_reached(tmp_path, monkeypatch):
    site = bench(mqtt={"url": f"mqtt://127.0.0.1:{free_port()}"})
    engine = CoresEngine(scenario(site, 300))
    engine.run()
    service = SupervisorService(site, tmp_path)
    monkeypatch.setattr(service, "wait_until", AsyncMock())
    service.start_core(300, 1, engine.supervisor.save())
    resumed_s = service.status().bound_s
    for epoch in range(300, 2300):
        await service.run_epoch(epoch)
    assert 2 * resumed_s < service.status().bound_s < 1e-6
