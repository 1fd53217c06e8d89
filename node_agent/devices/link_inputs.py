"""Everything that feeds the links of one clock: counters, its own phase meter, and receivers' status."""

from collections import Counter

from clockchoir.runtime.timebase import Timebase
from clockchoir.site.tables import Site
from node_agent.control.links import Reading
from node_agent.devices.counter_reader import CounterReader
from node_agent.devices.receiver_reader import ReceiverReader


class LinkInputs:
    """Owns the readers of one clock's links, keyed by the far end of each."""

    def __init__(self, site: Site, clock: str, timebase: Timebase) -> None:
        self._clock = clock
        self.counters = {link.to: CounterReader(link, timebase) for link in site.links if link.at == clock}
        self.phase_meter = next((c for c in self.counters.values() if c.link.is_phase_meter), None)
        self.receivers = {
            name: ReceiverReader(name, receiver.status, timebase)
            for name, receiver in site.receivers.items()
            if receiver.status and name in self.counters
        }

    def take_site(self, site: Site) -> None:
        """It must have the same instruments on the same ports, which stay open."""
        for link in site.links:
            if link.at == self._clock:
                self.counters[link.to].link = link
        for name, reader in self.receivers.items():
            if status := site.receivers[name].status:
                reader.take_status(status)

    @property
    def _readers(self) -> list[CounterReader | ReceiverReader]:
        return [*self.counters.values(), *self.receivers.values()]

    @property
    def port_readers(self) -> list[CounterReader | ReceiverReader]:
        """Each must be run."""
        return [reader for reader in self._readers if reader is not self.phase_meter]

    @property
    def dropped_lines(self) -> int:
        return sum(reader.dropped_lines for reader in self._readers)

    @property
    def counts(self) -> Counter[str]:
        return sum((receiver.counts for receiver in self.receivers.values()), Counter())

    @property
    def problems(self) -> dict[str, str | None]:
        problems = {f"counter {to}": counter.problem for to, counter in self.counters.items()}
        return problems | {f"receiver {to}": receiver.problem for to, receiver in self.receivers.items()}

    def restart(self) -> None:
        """Our own time has jumped."""
        for reader in self._readers:
            reader.restart()

    def admit(self, to: str, epoch: int, reading: Reading | None) -> Reading | None:
        """The reading as it is to be used, or None."""
        return self.receivers[to].admit(epoch, reading) if to in self.receivers else reading

    def take(self, epoch: int) -> dict[str, Reading]:
        return {
            to: reading
            for to, counter in self.counters.items()
            if (reading := self.admit(to, epoch, counter.take(epoch)))
        }
