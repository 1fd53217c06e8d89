"""The benchmarks' timer."""

import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def timed(work: Callable[[], Result], clock: Callable[[], float] = time.perf_counter) -> tuple[Result, float]:
    """What `work` returns, and the seconds that it took by that clock."""
    start_s = clock()
    return work(), clock() - start_s


def processor_timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """In processor time, which other load on the machine affects less."""
    return timed(work, time.process_time)
