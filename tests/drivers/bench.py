"""Stand-ins that the tests of the drivers and of the emulators share."""

import asyncio
import contextlib
import time
from collections import deque

from clockchoir.site_links import Dmtd, Link
from simulators.emulators.line import EmulatedLine

BELOW = Dmtd(offset_oscillator="below")
ABOVE = Dmtd(offset_oscillator="above")


def make_link(**keys):
    return Link(**{"at": "a", "to": "b", "model": "ticc"} | keys)


class FakeOscillator:
    def __init__(self, phase_s=0.0, pulse_s=None):
        self.steers = []
        self.phase = phase_s
        self.pulse = pulse_s

    def set_steer(self, frequency, now_s):
        self.steers.append((frequency, now_s))

    def shift_phase(self, by_s, now_s):
        self.phase += by_s

    def phase_s(self, time_s):
        return self.phase

    def pps_input_s(self, time_s):
        return self.pulse

    @property
    def steer(self):
        return self.steers[-1][0] if self.steers else 0.0


class FakePort:
    """Delivers at once whatever `answer` returns for a write, in chunks of the given size."""

    name = "/dev/fake"

    def __init__(self, answer, chunk=4096):
        self.answer = answer
        self.written = []
        self._chunk = chunk
        self._unread = deque()

    def deliver(self, data):
        self._unread.extend(data[start : start + self._chunk] for start in range(0, len(data), self._chunk))

    def write(self, data):
        self.written.append(data)
        self.deliver(self.answer(data))

    async def read(self):
        if not self._unread:
            await asyncio.Event().wait()
        return self._unread.popleft()


@contextlib.asynccontextmanager
async def serving(emulator, path, speed=200.0):
    """Yields the line and its simulated clock."""
    start_s = time.monotonic()

    def now_s():
        return (time.monotonic() - start_s) * speed

    line = EmulatedLine(emulator, path, now_s, speed)
    line.plug()
    task = asyncio.create_task(line.run())
    try:
        async with asyncio.timeout(20):
            yield line, now_s
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task
