"""Bytes that an emulator will send, each not before its time and all in order."""

import math
from collections import deque


class Outbox:
    def __init__(self) -> None:
        # Like a real transmit buffer, it loses data when nothing collects it.
        self._queue: deque[tuple[float, bytes]] = deque(maxlen=4096)

    def put(self, data: bytes, due_s: float) -> None:
        self._queue.append((due_s, data))

    def take(self, now_s: float) -> bytes:
        sent = []
        while self._queue and self._queue[0][0] <= now_s:
            sent.append(self._queue.popleft()[1])
        return b"".join(sent)

    def cancel_after(self, now_s: float) -> None:
        while self._queue and self._queue[-1][0] > now_s:
            self._queue.pop()

    @property
    def next_s(self) -> float:
        return self._queue[0][0] if self._queue else math.inf
