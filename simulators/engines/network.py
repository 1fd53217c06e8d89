"""A broker in virtual time, which loses, delays, repeats and falsifies messages as the scenario says."""

import heapq
import itertools
import random
from collections import Counter
from collections.abc import Callable, Iterable

from clockchoir.broker.intake import BURST
from clockchoir.protocol.messages import Broadcast, Estimate
from simulators.world.fields import with_wrong_field
from simulators.world.noise import stream
from simulators.world.scenario import Fault, Scenario

Parcel = Estimate | Broadcast
_LATEST_DUPLICATE_S = 5.0


class Backlog:
    """What waits in the socket of a stalled service."""

    def __init__(self) -> None:
        self._parcels: list[Parcel] = []
        self._counts: Counter[str] = Counter()

    def add(self, parcel: Parcel) -> None:
        sender = parcel.clock if isinstance(parcel, Estimate) else "supervisor"
        self._counts[sender] += 1
        # The service's intake drops the rest of a burst on one topic.
        if self._counts[sender] <= BURST:
            self._parcels.append(parcel)

    def take(self, share: float) -> list[Parcel]:
        """The oldest first."""
        count = round(share * len(self._parcels))
        taken, self._parcels = self._parcels[:count], self._parcels[count:]
        return taken


class Network:
    def __init__(self, scenario: Scenario, deliver: Callable[[Iterable[str], Parcel], None]) -> None:
        self._deliver = deliver
        faults = scenario.faults("message_loss", "message_delay", "message_duplicates", "broker_outage")
        self._faults = [
            (f, random.Random(int(stream(scenario.truth.seed, f.stream).integers(2**62)))) for f in faults
        ]
        self._wrong_fields = scenario.faults("wrong_field")
        self._active: list[tuple[Fault, random.Random]] = []
        self._under_way: list[tuple[float, int, str, Parcel]] = []
        self._order = itertools.count()
        self._now_s = 0.0

    def advance(self, now_s: float) -> None:
        self._now_s = now_s
        if self._faults:
            self._active = [pair for pair in self._faults if pair[0].is_active(now_s)]
            while self._under_way and self._under_way[0][0] <= now_s:
                _, _, listener, parcel = heapq.heappop(self._under_way)
                self._deliver([listener], parcel)

    def is_connected(self, name: str) -> bool:
        return not any(fault.kind == "broker_outage" and fault.hits(name) for fault, _ in self._active)

    def send(self, sender: str, listeners: Iterable[str], parcel: Parcel) -> None:
        for fault in self._wrong_fields:
            if fault.is_active(self._now_s) and fault.hits(sender):
                wrong = with_wrong_field(parcel, fault.field or "", fault.value)
                if wrong is None:
                    return
                parcel = wrong
        if not self._active:
            self._deliver(listeners, parcel)
            return
        for listener in listeners:
            for delay_s in self._delays_s(sender, listener):
                heapq.heappush(self._under_way, (self._now_s + delay_s, next(self._order), listener, parcel))

    def _delays_s(self, sender: str, listener: str) -> list[float]:
        """One for each copy that arrives."""
        delays_s = [0.0]
        for fault, rng in self._active:
            if not fault.hits(sender, listener):
                continue
            if fault.kind == "message_delay":
                delays_s = [delay_s + rng.uniform(0, fault.max_s or 0.0) for delay_s in delays_s]
            elif fault.kind == "message_duplicates":
                if rng.random() < (fault.share or 0.0):
                    delays_s += [delay_s + rng.uniform(0, _LATEST_DUPLICATE_S) for delay_s in delays_s]
            elif fault.kind == "broker_outage" or rng.random() < (fault.share or 0.0):
                return []
        return delays_s
