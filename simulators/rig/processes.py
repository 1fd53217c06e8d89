"""Child processes that end when we do, however we end."""

import asyncio
import ctypes
import signal
import subprocess
import sys
from pathlib import Path

_PR_SET_PDEATHSIG = 1
_PATIENCE_S = 8.0
_LIBC = ctypes.CDLL(None) if sys.platform == "linux" else None


def _end_with_parent() -> None:
    if _LIBC:
        _LIBC.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def python_module(*arguments: str | Path) -> list[str]:
    # -P keeps the working directory off the import path, where a `supervisor` folder might lie.
    return [sys.executable, "-P", "-m", *map(str, arguments)]


class Child:
    def __init__(self, name: str, command: list[str], folder: Path) -> None:
        self.name, self._command, self._folder = name, command, folder
        self.log_path = folder / f"{name}.log"
        self.log_path.unlink(missing_ok=True)
        self.process: subprocess.Popen[bytes] | None = None
        self._freezes = 0

    def start(self) -> None:
        if self.process:
            return
        with self.log_path.open("ab") as log:
            self.process = subprocess.Popen(
                self._command,
                cwd=self._folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                # Out of reach of Ctrl-C, so that we can stop them in order.
                start_new_session=True,
                preexec_fn=_end_with_parent,
            )
        if self._freezes:
            self._signal(signal.SIGSTOP)

    @property
    def has_failed(self) -> bool:
        return self.process is not None and self.process.poll() is not None

    def ask_to_reload(self) -> None:
        self._signal(signal.SIGHUP)

    def freeze(self) -> None:
        """Freezes may overlap, and each needs its `thaw`."""
        self._freezes += 1
        self._signal(signal.SIGSTOP)

    def thaw(self) -> None:
        self._freezes -= 1
        if not self._freezes:
            self._signal(signal.SIGCONT)

    def _signal(self, number: signal.Signals) -> None:
        if self.process:
            self.process.send_signal(number)

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()
            self.process = None

    async def stop(self) -> int | None:
        """Returns its exit code."""
        process = self.process
        if not process:
            return None
        process.terminate()
        # A frozen one must wake to park its clock.
        self._signal(signal.SIGCONT)
        try:
            return await asyncio.to_thread(process.wait, _PATIENCE_S)
        except subprocess.TimeoutExpired:
            return None
        finally:
            self.kill()
