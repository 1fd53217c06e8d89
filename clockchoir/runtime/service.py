"""What the agent's and the supervisor's services have in common: the tick, the broker, status and state."""

import asyncio
import faulthandler
import logging
import os
import signal
from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import Any, Generic

from clockchoir.broker.link import BrokerLink
from clockchoir.errors import ClockchoirError, UnavailableError
from clockchoir.protocol.journal import Journal
from clockchoir.protocol.messages import STALE_EPOCHS, Estimate, Message, Note, Status, Topics
from clockchoir.runtime.state import SAVE_EVERY_EPOCHS, Saved
from clockchoir.runtime.storage import KeptOrder, Storage
from clockchoir.runtime.systemd import feed_every_s, notify
from clockchoir.runtime.timebase import Timebase
from clockchoir.site.tables import Site

STATUS_EVERY_S = 10.0
_EVENTS_KEPT = 20
_ALARMS_SHOWN = 50
_TWIN_MESSAGES = 3

log = logging.getLogger("clockchoir")


def set_up_logging() -> None:
    class JournalFormat(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            priority = 3 if record.levelno > logging.WARNING else 4 if record.levelno > logging.INFO else 6
            return "\n".join(f"<{priority}>{line}" for line in super().format(record).splitlines())

    handler = logging.StreamHandler()
    if "JOURNAL_STREAM" in os.environ:
        handler.setFormatter(JournalFormat())
    else:
        handler.setFormatter(
            logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%dT%H:%M:%S%z")
        )
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    # The watchdog ends a stalled service with SIGABRT; the log then shows where it was stuck.
    faulthandler.enable(2)


class Service(ABC, Generic[Saved]):
    """Owns the tick, the link to the broker, the storage and the status; a subclass owns the core."""

    journal: Journal
    """The present core's."""

    def __init__(
        self, site: Site, name: str, folder: Path, saved_model: type[Saved], status_topic: str
    ) -> None:
        self.site, self.name = site, name
        self.topics = Topics(site.name)
        self.timebase = Timebase(site)
        self.storage = Storage(folder, site, name, saved_model)
        self.counts: Counter[str] = Counter()
        self._status_topic = status_topic
        self.broker = BrokerLink(site, name, (status_topic, self._offline("it died, or lost the broker")))
        self.events: deque[Note] = deque(maxlen=_EVENTS_KEPT)
        self._first_era = self._twin_messages = 0
        self._status_due_epochs = 0.0
        self._status_connections = 0
        self._feed_every_s = feed_every_s()
        self._orders: dict[str, KeptOrder[Any]] = {}

    @abstractmethod
    def start_core(self, epoch: int, era: int, saved: Saved | None) -> None: ...

    @abstractmethod
    async def run_epoch(self, epoch: int) -> None:
        """Called as the epoch begins."""

    @abstractmethod
    def saved(self) -> Saved | None: ...

    @abstractmethod
    def status(self) -> Status: ...

    def side_tasks(self) -> list[Coroutine[Any, Any, None]]:
        return []

    async def wind_down(self) -> None:
        """Called after the last tick, while the side tasks still run."""

    def keep_order(self, topic: str, model: type[Message]) -> None:
        """The latest order on that topic is obeyed again after a restart, before the broker is heard."""
        self._orders[topic] = order = self.storage.kept_order(model)
        self.broker.subscribe(topic, model, order.hear)

    async def run(self) -> None:
        """Until SIGTERM or SIGINT."""
        self.storage.lock()
        for topic, kept in self._orders.items():
            if order := kept.load():
                self.broker.deliver(topic, order)
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        ticks = asyncio.create_task(self._tick(self._new_core(self.storage.load())))
        tasks = [ticks, *map(asyncio.create_task, [stop.wait(), self.broker.run(), *self.side_tasks()])]
        log.info("%s started for site %s", self.name, self.site.name)
        if warning := self.site.mqtt.warning:
            log.warning("%s", warning)
        reason = "it failed; see its log"
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
            reason = "it was stopped"
        except ClockchoirError as error:
            reason = str(error)
            raise
        finally:
            notify("STOPPING=1", "STATUS=stopping")
            ticks.cancel()
            feeding = asyncio.create_task(self._feed_while_stopping())
            await self.wind_down()
            self._log_events()
            if self._twin_messages < _TWIN_MESSAGES:
                self.broker.send(self._status_topic, self._offline(reason), retain=True)
                await self.broker.flush()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await self.storage.close(self.saved())
            feeding.cancel()

    async def _feed_while_stopping(self) -> None:
        """Parking a clock may outlast a short watchdog. The unit's own time-out covers the stop."""
        while True:
            notify("WATCHDOG=1")
            await asyncio.sleep(self._feed_every_s)

    def listen_to(self, clock: str, hear: Callable[[Estimate], None]) -> None:
        self.broker.subscribe(self.topics.estimate(clock), Estimate, partial(self._check_sender, clock, hear))

    def _check_sender(self, clock: str, hear: Callable[[Estimate], None], estimate: Estimate) -> None:
        # The broker's access list guards topics, so a message may speak only for its topic's clock.
        if estimate.clock != clock:
            self.counts["foreign_messages"] += 1
            return
        if clock != self.name:
            self.timebase.heard_peer(estimate.epoch)
        hear(estimate)

    def heard_own_name(self, era: int, epoch: int) -> None:
        """Of two services with one name, the one that started later stands down."""
        is_earlier_run = epoch * self.site.interval_s * 1000 <= self._first_era + 2000 * self.site.interval_s
        if (
            era < self._first_era
            and not is_earlier_run
            and abs(epoch - self.timebase.epoch()) <= STALE_EPOCHS
        ):
            self._twin_messages += 1

    def status_fields(self, core_counts: Counter[str]) -> dict[str, Any]:
        return {
            "version": 1,
            "name": self.name,
            "online": True,
            "time_s": self.journal.epoch * self.site.interval_s,
            "site": self.site.fingerprint,
            "alarms": [text[:2000] for text in self.journal.alarms.values()][:_ALARMS_SHOWN],
            "counts": dict(self.counts + self.broker.counts + core_counts),
            "events": list(self.events),
        }

    def _offline(self, reason: str) -> Status:
        return Status(version=1, name=self.name, online=False, reason=reason[:2000])

    def _new_core(self, saved: Saved | None) -> int:
        epochs = self.timebase.epochs()
        self._first_era, self._status_due_epochs = round(epochs * self.site.interval_s * 1000), 0.0
        self.start_core(int(epochs) + 1, self._first_era, saved)
        return int(epochs) + 1

    async def wait_until(self, epochs: float) -> None:
        """Feeds the watchdog on the way, as an interval may be longer than its time-out."""
        while self.timebase.real_s(epochs - self.timebase.epochs()) > self._feed_every_s:
            await asyncio.sleep(self._feed_every_s)
            notify("WATCHDOG=1")
        await self.timebase.sleep_until(epochs)
        notify("WATCHDOG=1")

    async def _tick(self, epoch: int) -> None:
        notify("READY=1", "STATUS=waiting for the first epoch")
        while True:
            await self.wait_until(epoch)
            if (now := self.timebase.epoch()) > epoch:
                self.counts["missed_epochs"] += now - epoch
                epoch = now
            await self.run_epoch(epoch)
            self.counts["epochs"] += 1
            self._housekeep(epoch)
            epoch += 1
            step_s = self.timebase.host_step_s()
            if self.timebase.follow_host():
                epoch = self._new_core(self.saved())
                self.journal.note(f"took up the host clock's step of {step_s:+.1f} s", warning=True)

    def _housekeep(self, epoch: int) -> None:
        if self._twin_messages >= _TWIN_MESSAGES:
            raise UnavailableError(
                f"another {self.name} is already running for site {self.site.name}; stop one"
            )
        step_s = self.timebase.host_step_s()
        stepped = f"the host clock was stepped by {step_s:+.1f} s; epochs carry on as the others keep them"
        problems = self.broker.alarms() | {"host clock": stepped if step_s else None}
        for topic, order in self._orders.items():
            order.save()
            problems[topic] = order.problem
        for key, problem in (problems | self.storage.problems).items():
            self.journal.report(key, problem)
        if not epoch % SAVE_EVERY_EPOCHS:
            self.storage.save(self.saved())
        # While we were away the broker published our last will, or forgot our status.
        is_back = self._status_connections != self.broker.connections
        if self._log_events() or is_back or epoch >= self._status_due_epochs:
            self._status_connections = self.broker.connections
            self._status_due_epochs = epoch + STATUS_EVERY_S / self.site.interval_s
            status = self.status()
            self.broker.send(self._status_topic, status, retain=True)
            notify(f"STATUS={getattr(status, 'mode', '')}: {'; '.join([status.reason, *status.alarms[:1]])}")

    def _log_events(self) -> bool:
        events = self.journal.take_events()
        for event in events:
            # Devices and peers supply some of the words, and must not start a line of their own.
            text = "".join(c if c.isprintable() else " " for c in event.text)
            log.log(logging.WARNING if event.warning else logging.INFO, "%s: %s", event.source, text)
            time_s = event.epoch * self.site.interval_s
            self.events.append(Note(time_s=time_s, text=event.text[:2000], warning=event.warning))
        return bool(events)
