"""Blocking work, in threads that a service can leave behind when a disk or a device hangs."""

import logging
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import ParamSpec, TypeVar

_MAX_WAITING_LINES = 1000
_LINE_WAIT_S = 0.1

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class DetachedThreads(ThreadPoolExecutor):
    """A thread for each job. Python joins a pool's threads at exit, and asyncio takes only a pool."""

    def submit(
        self, job: Callable[Arguments, Result], /, *arguments: Arguments.args, **keys: Arguments.kwargs
    ) -> Future[Result]:
        outcome: Future[Result] = Future()
        outcome.set_running_or_notify_cancel()

        def work() -> None:
            try:
                outcome.set_result(job(*arguments, **keys))
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=work, daemon=True).start()
        return outcome


class DetachedLog(logging.Handler):
    """Owns the lines that wait for a descriptor, which may be a file on a hung disk or an unread pipe."""

    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._descriptor = descriptor
        self._lines: queue.Queue[tuple[bytes, threading.Event]] = queue.Queue(_MAX_WAITING_LINES)
        self._latest_written: threading.Event | None = None
        threading.Thread(target=self._write, daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        """Waits a moment unless the last line is stuck, so that the log is whole if we end next."""
        if self._lines.full():
            return
        is_stuck = self._latest_written and not self._latest_written.is_set()
        self._latest_written = written = threading.Event()
        self._lines.put((f"{self.format(record)}\n".encode(errors="backslashreplace"), written))
        if not is_stuck:
            written.wait(_LINE_WAIT_S)

    def flush(self) -> None:
        if self._latest_written:
            self._latest_written.wait(_LINE_WAIT_S)

    def _write(self) -> None:
        while True:
            line, written = self._lines.get()
            try:
                # Not through `sys.stderr`, whose lock the interpreter needs at exit.
                while line:
                    line = line[os.write(self._descriptor, line) :]
            except OSError:
                pass
            written.set()
