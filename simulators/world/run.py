"""What a simulation leaves behind: `run.npz`, and how the clocks did against simulated truth."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from clockchoir.errors import UnavailableError
from clockchoir.model import Array
from clockchoir.protocol.journal import Event
from clockchoir.site.tables import Site

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Summary:
    """Over the second half of a run, when the start has died away."""

    from_s: float
    sync_rms_s: float
    """Of the clocks about their mean."""
    true_rms_s: float
    tracking_rms_s: float | None
    """Of the clocks' mean about the receivers' mean, less their known offsets."""


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


@dataclass
class Run:
    """A row per epoch, columns in site order, phases in seconds against true time."""

    time_s: Array
    clocks: Array
    free: Array
    """Had the clocks run free."""
    receivers: Array
    mode: NDArray[np.str_] | None = None
    bound_s: Array | None = None
    events: list[Event] = field(default_factory=list)
    clock_modes: NDArray[np.str_] | None = None
    estimates: Array | None = None
    estimate_bounds: Array | None = None
    """What the supervisor takes each clock's error to be, and the bound on that. NaN where it has none."""

    def arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def first(self, epochs: int) -> "Run":
        return replace(self, **{name: values[:epochs] for name, values in self.arrays().items()})

    def save(self, folder: Path) -> Path:
        path = folder / "run.npz"
        try:
            np.savez(path, version=FORMAT_VERSION, **self.arrays())
        except OSError as error:
            raise UnavailableError(f"cannot write {path}: {error.strerror}; choose another --out") from None
        return path

    def summary(self, site: Site) -> Summary:
        half = len(self.time_s) // 2
        clocks_s = self.clocks[half:]
        mean_s = clocks_s.mean(axis=1)
        tracking_s = None
        if site.receivers:
            known_s = np.mean([receiver.offset_s for receiver in site.receivers.values()])
            misses_s = mean_s - self.receivers[half:].mean(axis=1) + known_s
            misses_s = misses_s[~np.isnan(misses_s)]
            tracking_s = rms(misses_s) if len(misses_s) else None
        return Summary(float(self.time_s[half]), rms(clocks_s - mean_s[:, None]), rms(clocks_s), tracking_s)
