"""These fail when a release of aiomqtt or paho changes the private parts that `connection._insides` uses."""

import asyncio
import contextlib

import aiomqtt
import pytest

from clockchoir.broker.connection import _insides, connect
from clockchoir.errors import UnavailableError
from tests.benches import bench

ACCEPTED = b"\x20\x02\x00\x00"
PATIENCE_S = 30


@contextlib.asynccontextmanager
async def broker(answer):
    """Yields a site and the broker's end of each connection. Without an answer to the login, it hangs up."""
    ends, writers = asyncio.Queue(), []

    async def serve(reader, writer):
        writers.append(writer)
        await reader.read(1000)
        writer.write(answer)
        if not answer:
            writer.close()
        ends.put_nowait(writer)

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server, asyncio.timeout(PATIENCE_S):
        try:
            yield bench(mqtt={"url": f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}"}), ends
        finally:
            for writer in writers:
                writer.close()


async def test_the_two_outcomes_follow_the_connection():
    async with broker(ACCEPTED) as (site, ends), connect(site, "a") as client:
        insides = _insides(client)
        assert insides.paho.socket().getpeername()[1] == site.mqtt.port
        assert insides.connected.done()
        assert not insides.disconnected.done()
        (await ends.get()).close()
        with pytest.raises(aiomqtt.MqttError):
            await insides.disconnected


async def test_a_socket_that_no_goodbye_closed_can_be_closed():
    async with broker(ACCEPTED) as (site, _), connect(site, "a") as client:
        insides = _insides(client)
        connection = insides.paho.socket()
        insides.close_socket()
        assert connection.fileno() == -1
        assert insides.paho.socket() is None


async def test_a_broker_that_hangs_up_on_the_login_is_noticed_without_a_time_out():
    async with broker(b"") as (site, _):
        with pytest.raises(UnavailableError, match="it hung up"):
            async with connect(site, "a", timeout_s=2 * PATIENCE_S):
                pass
