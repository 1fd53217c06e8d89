"""A site file that is read again on a real SIGHUP."""

import asyncio
import contextlib
import signal
import threading

import pytest
import tomli_w

from clockchoir.protocol.journal import Journal
from clockchoir.runtime.site_file import SiteFile
from clockchoir.site.changes import fixed_in_supervisor
from tests.integration.conftest import eventually

SITE = {"name": "lab", "clocks": {"a": {"model": "sa45s", "port": "/dev/a"}}}


class Reader:
    """In the place of a service."""

    def __init__(self, path):
        self.path, self.journal = path, Journal("supervisor")
        self.write()
        self.file = SiteFile(path, ["sync.max_slew=2e-9"], fixed_in_supervisor)
        self.site = self.file.first_site

    def write(self, **keys):
        self.path.write_text(tomli_w.dumps(SITE | keys))

    def prepare(self, site):
        return lambda: setattr(self, "site", site)

    async def reload(self):
        """Returns what it logs."""

        def has_news():
            self.file.take_up(self.journal)
            told.extend(event.text for event in self.journal.take_events())
            return told

        told = []
        signal.raise_signal(signal.SIGHUP)
        await eventually(has_news)
        return "\n".join(told)


@pytest.fixture
async def reader(tmp_path):
    reader = Reader(tmp_path / "site.toml")
    reader.file.listen()
    task = asyncio.create_task(reader.file.run(lambda site: reader.prepare(site)))
    yield reader
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task
    asyncio.get_running_loop().remove_signal_handler(signal.SIGHUP)


async def test_a_new_file_is_taken_with_the_overrides_of_the_command_line(reader):
    before = reader.file.tagged("tracking")
    reader.write(tracking={"period_s": 30}, sync={"max_slew": 5e-9})
    assert await reader.reload() == f"reloaded {reader.path}"
    assert (reader.site.period_s, reader.site.sync.max_slew) == (30, 2e-9)
    assert reader.file.tagged("tracking") != before


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda reader: reader.write(tracking={"period": 30}), "tracking.period is not a known key"),
        (lambda reader: reader.path.write_text("name = lab"), "line 1"),
        (lambda reader: reader.path.write_text(""), "name is missing"),
        (lambda reader: reader.path.write_bytes(b"\x93NUMPY\0\1"), "NumPy"),
        (lambda reader: reader.path.unlink(), "is missing"),
        (lambda reader: reader.write(clocks={"a": {"model": "sa45s"}}), "clocks.a.port is missing"),
        (lambda reader: reader.write(interval_s=2), "a change of interval_s needs a restart"),
    ],
)
async def test_a_refused_file_is_an_alarm_until_a_good_one_is_taken(reader, spoil, words):
    first = reader.site
    spoil(reader)
    for _ in range(2):
        told = await reader.reload()
        assert words in told and str(reader.path) in told and "stays in force" in told
        assert (list(reader.journal.alarms.values()), reader.site) == ([told], first)
    assert "refused" in reader.file.tagged("x" * 2000)[:490]
    reader.write()
    assert "cleared: the reload is refused" in await reader.reload()
    assert not reader.journal.alarms


async def test_a_fault_in_the_design_is_a_refusal_too(reader):
    reader.prepare = lambda _: 1 / 0
    assert "ZeroDivisionError" in await reader.reload()


async def test_epochs_go_on_while_a_file_is_worked_on_and_a_later_one_is_not_lost(reader):
    has_begun, may_end, prepare = threading.Event(), threading.Event(), reader.prepare

    def slowly(site):
        has_begun.set()
        may_end.wait()
        return prepare(site)

    reader.prepare = slowly
    reader.write(tracking={"period_s": 30})
    signal.raise_signal(signal.SIGHUP)
    try:
        await eventually(has_begun.is_set)
        assert not reader.file.take_up(reader.journal)
        reader.write(tracking={"period_s": 40})
        signal.raise_signal(signal.SIGHUP)
    finally:
        may_end.set()
    await eventually(lambda: reader.file.take_up(reader.journal) and reader.site.period_s == 40)
