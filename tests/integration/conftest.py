"""Real processes, pseudo-terminals and brokers, all on this machine."""

import asyncio
import contextlib
import gc
import os
import shutil
import statistics
import tempfile
import timeit
from pathlib import Path

import pytest

from clockchoir.broker.connection import connect
from clockchoir.errors import UnavailableError
from simulators.rig.broker import free_port
from simulators.rig.processes import Child
from simulators.rig.rehearsal import Rehearsal
from tests.benches import bench, scenario

PATIENCE_S = 120


def affordable_speed():
    """20 times real time, or down to 10 where two rigs at that speed would need more than two cores."""
    taken_s = statistics.median(timeit.repeat("sum(i * i for i in range(100_000))", number=1, repeat=5))
    return max(10, min(20, round(0.14 / taken_s)))


@pytest.fixture(scope="module", autouse=True)
def short_collections():
    """The emulators run in this process, and a full collection would silence them for several epochs."""
    gc.collect()
    gc.freeze()
    yield
    gc.unfreeze()


def tool(name):
    """CI installs every tool, so there a missing one is a failure."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")
    if not path:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path


async def eventually(condition):
    """For what announces no change: a log file, or a link's alarms and counts."""
    async with asyncio.timeout(PATIENCE_S):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


class Mosquitto(Child):
    def __init__(self, folder):
        port = free_port()
        self.url = f"mqtt://127.0.0.1:{port}"
        config = folder / "mosquitto.conf"
        # As root it would change user, and so lose the signal that ends it with us.
        config.write_text(
            f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\nuser root\n"
        )
        super().__init__("mosquitto", [tool("mosquitto"), "-c", str(config)], folder)

    async def answers(self):
        async with asyncio.timeout(PATIENCE_S):
            while True:
                with contextlib.suppress(UnavailableError):
                    async with connect(bench(mqtt={"url": self.url}), "test"):
                        return
                assert not self.has_failed, self.log_path.read_text()
                await asyncio.sleep(0.02)  # Nothing tells when a port starts to listen.


@pytest.fixture
async def mosquitto(tmp_path):
    broker = Mosquitto(tmp_path)
    broker.start()
    await broker.answers()
    yield broker
    broker.kill()


@pytest.fixture
def sockets():
    """A socket's path must be short, and chronyd wants a private folder."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        yield Path(folder)


@pytest.fixture
def started():
    children = []

    def start(child):
        children.append(child)
        child.start()
        return child

    yield start
    for child in children:
        child.kill()


class Stage(Rehearsal):
    """A rehearsal that tests can wait on."""

    async def until(self, condition):
        try:
            async with asyncio.timeout(PATIENCE_S):
                while not condition():
                    self.news.clear()
                    await self.news.wait()
        except TimeoutError:
            logs = "\n".join(child.log_path.read_text() for child in self.services.values())
            pytest.fail(
                f"still waiting at {self.rig.now_s():.0f} s, with errors of {self.errors_s()}\n{logs}"
            )

    async def lasts(self, duration_s):
        end_s = self.rig.now_s() + duration_s
        await self.until(lambda: self.rig.now_s() >= end_s)

    def errors_s(self):
        return [clock.phase_s(self.rig.now_s()) for clock in self.rig.bench.clocks.values()]

    def modes(self):
        statuses = self.agents | {"supervisor": self.supervisor}
        return {name: status.mode if (status := statuses.get(name)) else None for name in self.services}

    def is_locked(self):
        return set(self.modes().values()) == {"tracking"}

    def alarms(self, name):
        status = self.supervisor if name == "supervisor" else self.agents.get(name)
        return "\n".join(status.alarms) if status else ""

    def log(self, name):
        return self.services[name].log_path.read_text()


@pytest.fixture
def stage(tmp_path):
    def make(site, broker_url=None, speed=None, clocks=None, **keys):
        speed = speed or affordable_speed()
        clocks = {name: {"warm_up_s": 5} | (clocks or {}).get(name, {}) for name in site.clocks}
        return Stage(scenario(site, 100_000, clocks=clocks, **keys), tmp_path, speed, broker_url)

    return make
