import asyncio
import contextlib

from clockchoir.broker import link as mqtt
from clockchoir.protocol.messages import ServiceOrder
from tests.benches import bench


async def test_a_broker_that_accepts_and_stays_silent_is_tried_again(monkeypatch):
    monkeypatch.setattr(mqtt, "_TIMEOUT_S", 0.05)
    calls = asyncio.Queue()
    async with await asyncio.start_server(
        lambda _, writer: calls.put_nowait(writer), "127.0.0.1", 0
    ) as server:
        url = f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        link = mqtt.BrokerLink(bench(mqtt={"url": url}), "a")
        task = asyncio.create_task(link.run())
        writers = [await asyncio.wait_for(calls.get(), 30) for _ in range(3)]
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
        for writer in writers:
            writer.close()
    assert url in link.problem
    assert not link.connected.is_set()


async def test_without_a_broker_only_the_newest_message_waits():
    link = mqtt.BrokerLink(bench(), "a")
    for _ in range(1000):
        link.send("topic", ServiceOrder(version=1, in_service=True))
    assert link.counts["unsent_messages"] == 999
