import asyncio
import math
import os

import pytest

from tests.drivers.bench import serving


class Talker:
    """Sends `chatter` whenever it is asked, and notes what happens to it."""

    def __init__(self, chatter=b"", due_s=math.inf):
        self.chatter, self.due_s = chatter, due_s
        self.events = asyncio.Queue()
        self.asked_s = asyncio.Queue()

    def opened(self, now_s):
        self.events.put_nowait("opened")

    def receive(self, data, now_s):
        self.events.put_nowait(data)

    def output(self, now_s):
        self.asked_s.put_nowait(now_s)
        return self.chatter

    def next_output_s(self):
        return self.due_s

    async def next_calls_s(self, count):
        while not self.asked_s.empty():
            self.asked_s.get_nowait()
        return [await self.asked_s.get() for _ in range(count)]


def open_plainly(line):
    return os.open(line.address, os.O_RDWR | os.O_NOCTTY)


async def test_each_opening_is_noticed_and_nothing_is_echoed(tmp_path):
    talker = Talker(b"banner\r\n")
    async with serving(talker, tmp_path / "port") as (line, _):
        for _ in range(2):
            await talker.next_calls_s(2)
            assert talker.events.empty()
            port = open_plainly(line)
            assert await talker.events.get() == "opened"
            assert os.read(port, 8) == b"banner\r\n"
            os.write(port, b"hello\n")
            assert await talker.events.get() == b"hello\n"
            os.close(port)
    assert not (tmp_path / "port").is_symlink()


async def test_a_program_that_never_reads_does_not_block_it(tmp_path):
    talker = Talker(bytes(50_000), due_s=0)
    async with serving(talker, tmp_path / "port") as (line, _):
        port = open_plainly(line)
        await talker.next_calls_s(30)
        os.write(port, b"x")
        assert [await talker.events.get(), await talker.events.get()] == ["opened", b"x"]
        os.close(port)


@pytest.mark.parametrize("state", ["closed", "open", "unplugged"])
async def test_an_idle_line_sleeps(tmp_path, state):
    talker = Talker()
    async with serving(talker, tmp_path / "port", speed=1) as (line, _):
        port = open_plainly(line)
        await talker.events.get()
        if state == "unplugged":
            line.unplug()
        if state != "open":
            os.close(port)
        first_s, *_, last_s = await talker.next_calls_s(3)
        assert last_s - first_s > 0.015
        assert (tmp_path / "port").is_symlink() == (state != "unplugged")
    if state == "open":
        os.close(port)


async def test_a_stale_link_is_replaced_but_a_file_is_not(tmp_path):
    (tmp_path / "stale").symlink_to(tmp_path / "gone")
    async with serving(Talker(), tmp_path / "stale"):
        assert (tmp_path / "stale").is_char_device()
    (tmp_path / "file").write_text("mine")
    with pytest.raises(FileExistsError):
        async with serving(Talker(), tmp_path / "file"):
            pass
    assert (tmp_path / "file").read_text() == "mine"
