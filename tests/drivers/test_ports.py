import asyncio
import errno
import os
import termios
from types import SimpleNamespace

import numpy as np
import pytest
import serial
from hypothesis import given
from hypothesis import strategies as st
from serial.rfc2217 import PortManager

from clockchoir.errors import ConfigError, DeviceError
from drivers import PortSettings, open_clock, open_counter, open_port, ports
from drivers.lines import GARBLED, LineSplitter
from simulators.emulators.registry import make_clock_emulator, make_counter_emulator
from tests.drivers.bench import FakeOscillator, make_link, serving

SETTINGS = PortSettings(baud=57600)
EVERY_BYTE = bytes(range(256))


async def read_exactly(port, size):
    data = b""
    while len(data) < size:
        data += await asyncio.wait_for(port.read(), 10)
    return data


async def test_a_device_is_raw_exclusive_and_lost_at_end_of_file():
    master, slave = os.openpty()
    path = os.ttyname(slave)
    await (await open_port(path, SETTINGS)).close()
    port = await open_port(path, SETTINGS)
    with pytest.raises(DeviceError, match="another program"):
        await open_port(path, SETTINGS)
    os.write(master, EVERY_BYTE)
    assert await read_exactly(port, 256) == EVERY_BYTE
    port.write(b"\r\n")
    assert os.read(master, 1000) == b"\r\n"  # Neither translated nor preceded by an echo.
    os.close(slave)
    os.close(master)
    with pytest.raises(DeviceError, match="gone"):
        await asyncio.wait_for(port.read(), 10)
    with pytest.raises(DeviceError, match=path):
        port.write(b"x")
    await port.close()
    await port.close()


async def test_a_port_that_will_not_open_names_the_remedy(tmp_path, monkeypatch):
    with pytest.raises(DeviceError, match=r"absent: there is no such device.*by-id"):
        await open_port(str(tmp_path / "absent"), SETTINGS)
    (tmp_path / "file").touch()
    with pytest.raises(DeviceError, match="does not work as a serial port"):
        await open_port(str(tmp_path / "file"), SETTINGS)

    def deny(*arguments, **options):
        raise serial.SerialException(errno.EACCES, "could not open port")

    # File modes would not stop tests that run as root.
    monkeypatch.setattr(serial, "serial_for_url", deny)
    with pytest.raises(DeviceError, match="dialout"):
        await open_port(str(tmp_path / "file"), SETTINGS)


@pytest.mark.parametrize("address", ["loop://", "socket://127.0.0.1", "socket://:1", "rfc2217://127.0.0.1:x"])
async def test_a_malformed_address_is_a_mistake_in_the_site(address):
    with pytest.raises(ConfigError, match="socket://HOST:PORT"):
        await open_port(address, SETTINGS)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # From pyserial's own thread.
@pytest.mark.parametrize("scheme", ["socket", "rfc2217"])
async def test_a_serial_server_carries_every_byte_until_it_hangs_up(scheme):
    far_end = serial.serial_for_url("loop://")
    hang_up = asyncio.Event()

    async def echo(reader, writer):
        telnet = PortManager(far_end, SimpleNamespace(write=writer.write)) if scheme == "rfc2217" else None
        heard = b""
        while len(heard) < 256:
            data = await reader.read(1000)
            heard += b"".join(telnet.filter(data)) if telnet else data
        writer.write(b"".join(telnet.escape(heard)) if telnet else heard)
        await hang_up.wait()
        writer.close()

    async with await asyncio.start_server(echo, "127.0.0.1", 0) as server:
        address = f"{scheme}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        port = await open_port(address, SETTINGS)
        port.write(EVERY_BYTE)
        assert await read_exactly(port, 256) == EVERY_BYTE
        assert far_end.baudrate == (57600 if scheme == "rfc2217" else 9600)
        hang_up.set()
        with pytest.raises(DeviceError, match="gone"):
            await asyncio.wait_for(port.read(), 10)
        await port.close()
    with pytest.raises(DeviceError, match="cannot connect"):
        await open_port(address, SETTINGS)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("scheme", ["socket", "rfc2217"])
async def test_a_clock_is_steered_through_a_serial_server(scheme):
    oscillator, far_end = FakeOscillator(), serial.serial_for_url("loop://", baudrate=300)
    emulator = make_clock_emulator("prs10", oscillator, warm_up_s=0, sends_xon=True)

    async def serve(reader, writer):
        telnet = PortManager(far_end, SimpleNamespace(write=writer.write)) if scheme == "rfc2217" else None
        while data := await reader.read(1000):
            emulator.receive(b"".join(telnet.filter(data)) if telnet else data, 10.0)
            reply = emulator.output(10.0)
            writer.write(b"".join(telnet.escape(reply)) if telnet else reply)
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        clock, port = await open_clock("prs10", f"{scheme}://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        assert await clock.start() == "PRS10 00001, firmware 3.24"
        assert await clock.steer(-245e-12) == (await clock.poll()).steer
        await port.close()
    assert (oscillator.steer, clock.dropped_lines) == (-245e-12, 0)
    assert far_end.baudrate == (9600 if scheme == "rfc2217" else 300)


@pytest.mark.parametrize(("baud", "speed"), [(None, termios.B9600), (19200, termios.B19200)])
async def test_a_link_sets_the_baud_rate(baud, speed, tmp_path):
    link = make_link(model="sr620", port=str(tmp_path / "counter"), baud=baud)
    emulator = make_counter_emulator(link, lambda t: 0.0, lambda t: 0.0, np.random.default_rng(1))
    async with serving(emulator, tmp_path / "counter"):
        _, port = await open_counter(link)
        other = os.open(link.port, os.O_RDWR | os.O_NOCTTY)
        assert termios.tcgetattr(other)[4] == speed
        os.close(other)
        await port.close()


async def test_a_flood_is_not_stored(monkeypatch):
    monkeypatch.setattr(ports, "MAX_UNREAD_BYTES", 100)
    master, slave = os.openpty()
    port = await open_port(os.ttyname(slave), SETTINGS)
    os.write(master, bytes(200))
    with pytest.raises(DeviceError, match="faster than it can be read"):
        await read_exactly(port, 200)
    await port.close()
    os.close(slave)
    os.close(master)


@given(st.lists(st.binary(max_size=400) | st.just(b"x" * 300) | st.just(b"\r\n")))
def test_lines_do_not_depend_on_chunks(chunks):
    splitter = LineSplitter()
    assert [line for chunk in chunks for line in splitter.feed(chunk)] == LineSplitter().feed(
        b"".join(chunks)
    )


def test_the_end_of_an_overlong_line_is_not_a_line():
    splitter = LineSplitter()
    assert splitter.feed(b" " * 10_000) == []
    assert splitter.feed(b"Steer = 1\r\n\0ok\0\n\n") == [GARBLED, "ok"]
