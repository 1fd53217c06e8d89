"""What a flood costs: three agents and a supervisor in real time, on a secured Mosquitto on loopback.

One agent's credentials send rubbish on its own topic as fast as the broker takes it. Run from the
checkout: python benchmarks/flood.py [SECONDS]
"""

import asyncio
import contextlib
import io
import sys
import tempfile
import time
from pathlib import Path

from clockchoir.protocol.messages import Topics
from simulators.rig.processes import Child
from tests.benches import scenario
from tests.integration.conftest import Stage, tool
from tests.integration.secured import SecuredBroker, resident_mb

FLOODS = {"none": 0, "malformed, 200 B": 200, "oversized, 500 kB": 500_000}


def flooder(broker: SecuredBroker, size: int, folder: Path) -> Child:
    (folder / "rubbish").write_bytes(b"{" * size)
    password = (broker.credentials / "b/password").read_text().strip()
    command = [tool("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(broker.port), "-u", "b", "-P", password]
    command += ["--cafile", broker.mqtt["ca_file"], "-t", Topics("bench").estimate("b")]
    return Child("flood", [*command, "-f", "rubbish", "--repeat", "2000000000"], folder)


def bytes_read(child: Child) -> int:
    return int(Path(f"/proc/{child.process.pid}/io").read_text().split()[1])


async def main(duration_s: float, folder: Path) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        broker = SecuredBroker(folder, "password")
    play = Stage(
        scenario(broker.site(), 100_000, clocks={n: {"warm_up_s": 1} for n in "abc"}), folder, 1, broker.url
    )

    def total(key: str) -> int:
        return sum(status.counts.get(key, 0) for status in [*play.agents.values(), play.supervisor])

    async with broker.running(), play.running():
        await play.until(play.is_locked)
        print(f"{'flood':18} {'MB/s':>6} epochs missed  agent MB  broker MB  a's link to c  error ns")
        for label, size in FLOODS.items():
            child = flooder(broker, size, folder)
            epochs, missed, read = total("epochs"), total("missed_epochs"), bytes_read(broker)
            agent_mb = broker_mb = error_s = 0.0
            states, end_s = set(), time.monotonic() + duration_s
            if size:
                child.start()
            while time.monotonic() < end_s:
                await asyncio.sleep(0.2)
                agent_mb = max(agent_mb, resident_mb(play.services["a"]))
                broker_mb = max(broker_mb, resident_mb(broker))
                error_s = max(error_s, *map(abs, play.errors_s()))
                link = play.agents["a"].links.get("c")
                states.add(link.state.value if link else "offline")
            child.kill()
            rate = (bytes_read(broker) - read) / duration_s / 1e6
            # Each service reports its counts every 10 s.
            await play.lasts(12)
            print(
                f"{label:18} {rate:6.1f} {total('epochs') - epochs:6} {total('missed_epochs') - missed:6}"
                f" {agent_mb:9.1f} {broker_mb:10.1f}  {'/'.join(sorted(states)):13} {error_s * 1e9:9.1f}",
                flush=True,
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(float(sys.argv[1]) if sys.argv[1:] else 60, Path(scratch)))
