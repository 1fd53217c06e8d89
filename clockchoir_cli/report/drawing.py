"""Ways of drawing that the reports' figures share."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clockchoir.model import DAY_S
from clockchoir.stability import Stability
from clockchoir_cli.plots import COLOURS
from clockchoir_cli.report.digest import Trace

MOST_NAMED = 6
"""More devices than this are drawn as one band."""
RECEIVER_GREY = "#a8a8a8"
METHOD_COLOURS = {"h2": COLOURS[0], "edge": COLOURS[1], "off": COLOURS[2], "allan": COLOURS[3]}
_TIME_UNITS = ((DAY_S, "days"), (3600.0, "h"), (1.0, "s"))


def time_unit(duration_s: float) -> tuple[float, str]:
    return next((unit for unit in _TIME_UNITS if duration_s >= 4 * unit[0]), _TIME_UNITS[-1])


def panels(title: str, count: int, *, share_time: bool = False) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9.0, max(4.2, 0.9 + 2.3 * count)))
    figure.suptitle(title, x=0.01, ha="left")
    return figure, list(figure.subplots(count, 1, sharex=share_time, squeeze=False)[:, 0])


def legend(figure: Figure) -> None:
    """Beside the axes, where it can hide no data, and with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside right center", frameon=False)


def since(trace: Trace, time_s: float) -> Trace:
    first = min(int(np.searchsorted(trace.time_s, time_s)), len(trace.time_s) - 1)
    return Trace(*(part[first:] for part in trace))


def extent(*traces: Trace) -> float:
    return max(float(np.fmax.reduce(np.abs(part), None, initial=0.0)) for t in traces for part in t[1:])


def draw_band(axes: Axes, trace: Trace, scales: tuple[float, float], label: str, colour: str) -> None:
    """The range that all of its devices cover. `scales` are the units of time and of the values."""
    if trace.low.size:
        low, high = np.fmin.reduce(trace.low, axis=1), np.fmax.reduce(trace.high, axis=1)
        time = trace.time_s / scales[0]
        axes.fill_between(time, low / scales[1], high / scales[1], color=colour, linewidth=0.9, label=label)


def draw_receivers(axes: Axes, trace: Trace, scales: tuple[float, float]) -> None:
    for low, high in zip(trace.low.T, trace.high.T, strict=True):
        one = Trace(trace.time_s, low[:, None], high[:, None])
        draw_band(axes, one, scales, "Receivers, less offset_s", RECEIVER_GREY)


def draw_clocks(axes: Axes, trace: Trace, scales: tuple[float, float], names: Sequence[str]) -> None:
    if len(names) > MOST_NAMED:
        draw_band(axes, trace, scales, f"Range of {len(names)} clocks", COLOURS[0])
        return
    time = trace.time_s / scales[0]
    # The widest goes at the back, so that it hides no other.
    depths = np.argsort(np.argsort(-np.sum(trace.high - trace.low, axis=0)))
    for name, low, high, colour, depth in zip(
        names, trace.low.T, trace.high.T, COLOURS, depths, strict=False
    ):
        style: dict[str, Any] = {"color": colour, "linewidth": 0.9, "label": name, "zorder": 2 + depth / 10}
        if len(time) < 3:
            axes.plot(time, low / scales[1], marker="o", **style)
        else:
            axes.fill_between(time, low / scales[1], high / scales[1], **style)


def draw_curves(axes: Axes, results: Iterable[Stability], label: str, power: int = 1, **style: Any) -> None:
    """Several curves under one label. A power of 2 draws variances; a zero has no place on a log axis."""
    for result in results:
        if (shown := result.value > 0).any():
            look: dict[str, Any] = style | ({"marker": "o"} if shown.sum() == 1 else {})
            axes.plot(result.tau_s[shown], result.value[shown] ** power, label=label, **look)
