"""The real services on a real notify socket, with this test in the place of systemd."""

import asyncio
import contextlib
import secrets
import signal
import socket
import sys

import pytest
import tomli_w

from clockchoir.runtime.systemd import feed_every_s, notify
from simulators.rig.broker import free_port
from simulators.rig.processes import Child
from tests.benches import bench
from tests.integration.conftest import PATIENCE_S

# A service whose control loop waits for ever after SIGUSR1, while the rest of its event loop shows life.
# It also takes ten watchdog feeds' time to stop.
WITH_FAULTS = """
import asyncio, resource, signal, sys
from clockchoir.runtime.systemd import feed_every_s, notify
from clockchoir.runtime.service import Service
from clockchoir.runtime.storage import Storage
from clockchoir_cli.main import main

resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
stall, wait_until, close = [], Service.wait_until, Storage.close
signal.signal(signal.SIGUSR1, lambda *_: stall.append(True))

async def stalling(self, epochs):
    while stall:
        notify("X_STALLED=1")
        await asyncio.sleep(feed_every_s())
    await wait_until(self, epochs)

async def closing_slowly(self, *state):
    for _ in range(10):
        await asyncio.sleep(feed_every_s())
    await close(self, *state)

Service.wait_until, Storage.close = stalling, closing_slowly
sys.exit(main())
"""


class Manager:
    def __init__(self, channel, address):
        self.channel, self.address = channel, address
        self.heard, self.news = [], asyncio.Event()

    def child(self, name, folder, *arguments):
        environment = [f"NOTIFY_SOCKET={self.address}", "WATCHDOG_USEC=150000", "JOURNAL_STREAM=8:1"]
        command = ["env", *environment, sys.executable, "-P", "-c", WITH_FAULTS, *map(str, arguments)]
        return Child(name, command, folder)

    async def read(self):
        while True:
            datagram = await asyncio.get_running_loop().sock_recv(self.channel, 4096)
            self.heard += datagram.decode().split("\n")
            self.news.set()

    async def until(self, start, times=1):
        """Returns all that was heard since the call."""
        since = len(self.heard)
        async with asyncio.timeout(PATIENCE_S):
            while sum(line.startswith(start) for line in self.heard[since:]) < times:
                self.news.clear()
                await self.news.wait()
        return self.heard[since:]


@contextlib.asynccontextmanager
async def manager():
    address = f"@clockchoir-test-{secrets.token_hex(8)}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(address.replace("@", "\0"))
        channel.setblocking(False)
        listener = Manager(channel, address)
        reading = asyncio.create_task(listener.read())
        try:
            yield listener
        finally:
            reading.cancel()
            await asyncio.gather(reading, return_exceptions=True)


async def test_ready_status_and_a_watchdog_that_a_stalled_loop_starves(stage, mosquitto, tmp_path):
    play = stage(bench("a", beside="a"), mosquitto.url)
    async with manager() as one, manager() as other:
        managers = {"a": one, "supervisor": other}
        play.services["a"] = one.child("a", tmp_path, "agent", play.rig.site_path, "a")
        play.services["supervisor"] = other.child("supervisor", tmp_path, "supervisor", play.rig.site_path)
        async with play.running():
            await play.until(play.is_locked)
            for name, listener in managers.items():
                await listener.until("STATUS=tracking: ")
                assert listener.heard.count("READY=1") == 1
                assert listener.heard.index("READY=1") < listener.heard.index("WATCHDOG=1")
                assert f"<6>{name}: tracking" in play.log(name)
            assert other.heard[0].startswith("STATUS=designing")

            for name, listener in managers.items():
                process = play.services[name].process
                process.send_signal(signal.SIGUSR1)
                await listener.until("X_STALLED")
                assert "WATCHDOG=1" not in await listener.until("X_STALLED", 6)
                process.send_signal(signal.SIGABRT)
                assert await asyncio.to_thread(process.wait, PATIENCE_S) == -signal.SIGABRT
                assert "most recent call first" in play.log(name)


async def test_a_short_watchdog_is_fed_through_a_long_epoch_and_a_slow_stop(tmp_path):
    site = {
        "name": "slow",
        "interval_s": 3600,
        "mqtt": {"url": f"mqtt://127.0.0.1:{free_port()}"},
        "storage": {"directory": "state"},
        "clocks": {"a": {"model": "sa45s", "port": str(tmp_path / "unplugged")}},
    }
    (tmp_path / "site.toml").write_text(tomli_w.dumps(site))
    async with manager() as listener:
        agent = listener.child("a", tmp_path, "agent", tmp_path / "site.toml", "a")
        agent.start()
        try:
            # With neither its clock nor its broker, it is ready all the same.
            assert "READY=1" in await listener.until("WATCHDOG=1", 25)
            assert await agent.stop() == 0
        finally:
            agent.kill()
    assert listener.heard[listener.heard.index("STOPPING=1") :].count("WATCHDOG=1") >= 5


@pytest.mark.parametrize(("timeout_us", "every_s"), [("3000000", 1), ("60000000", 5), ("0", 5), ("soon", 5)])
def test_the_feed_follows_the_units_watchdog(monkeypatch, timeout_us, every_s):
    monkeypatch.setenv("WATCHDOG_USEC", timeout_us)
    assert feed_every_s() == every_s


def test_a_status_stays_one_line_and_a_full_socket_never_blocks(monkeypatch, tmp_path_factory):
    path = tmp_path_factory.mktemp("notify") / "socket"
    monkeypatch.setenv("NOTIFY_SOCKET", str(path))
    notify("STATUS=nobody listens yet")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.bind(str(path))
        for _ in range(2000):
            notify("STATUS=τ is\nREADY=1")
        assert channel.recv(4096).decode() == "STATUS=τ is READY=1"
