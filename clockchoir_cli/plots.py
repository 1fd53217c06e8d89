"""The house style for figures. No pyplot: nothing here needs a display or keeps global state."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from math import ceil, floor, log10
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from clockchoir.errors import UnavailableError, UsageError
from clockchoir.stability import STATISTICS, Stability

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
RECEIVER_GREY = "#a8a8a8"
METHOD_COLOURS = {"h2": COLOURS[0], "edge": COLOURS[1], "off": COLOURS[2], "allan": COLOURS[3]}
FORMATS = ("png", "svg", "pdf")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@contextmanager
def house_style() -> Iterator[None]:
    """Build and save figures inside this: matplotlib reads some settings only when it draws."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(
            {
                "axes.grid": True,
                "axes.axisbelow": True,
                "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
                "axes.titlelocation": "left",
                "figure.constrained_layout.use": True,
                "font.size": 11,
                "grid.color": "#d0d0d0",
                "legend.fontsize": 9.5,
                "legend.framealpha": 0.9,
                "lines.linewidth": 1.4,
                "savefig.dpi": 130,
                # File and clock names are users' text, in which $ is not mathematics.
                "text.parse_math": False,
            }
        )
        yield


def new_figure(title: str, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(8.0, 5.2))
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.set_title(title, wrap=True)
    return figure, axes


def stability_figure(title: str, statistic: str = "oadev") -> tuple[Figure, Axes]:
    """Labelled for a statistic. Draw on it, then call `log_log`."""
    kind = STATISTICS[statistic]
    label = f"{kind.title} ({kind.unit})" if kind.unit else kind.title
    return new_figure(title, "Averaging time τ (s)", label)


def draw_stability(axes: Axes, result: Stability, label: str | None = None) -> None:
    """A curve with its confidence intervals, if it has any. A zero has no place on a log axis."""
    shown = result.value > 0
    tau_s = result.tau_s[shown]
    (line,) = axes.plot(tau_s, result.value[shown], marker="o", markersize=3.5, label=label)
    if result.lower is not None and result.upper is not None:
        axes.vlines(tau_s, result.lower[shown], result.upper[shown], color=line.get_color(), linewidth=1.1)


def draw_curves(axes: Axes, results: Iterable[Stability], label: str, power: int = 1, **style: Any) -> None:
    """Several curves under one label. A power of 2 draws variances; a zero has no place on a log axis."""
    for result in results:
        if (shown := result.value > 0).any():
            look: dict[str, Any] = style | ({"marker": "o"} if shown.sum() == 1 else {})
            axes.plot(result.tau_s[shown], result.value[shown] ** power, label=label, **look)


def legend(figure: Figure) -> None:
    """Beside the axes, where it can hide no data, and with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside right center", frameon=False)


def finished(figure: Figure) -> Figure:
    """Curves against averaging time, on log axes and with room for their legend."""
    log_log(figure.axes[0])
    figure.set_figwidth(9.0)
    legend(figure)
    return figure


def log_log(axes: Axes) -> None:
    """After drawing: log axes that cover whole decades, each one labelled, with a grid between them."""
    axes.set_xscale("log")
    axes.set_yscale("log")
    data = axes.dataLim
    axes.set_xlim(*_whole_decades(data.minposx, data.xmax))
    axes.set_ylim(*_whole_decades(data.minposy, data.ymax))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(numticks=20))
        axis.set_minor_locator(LogLocator(subs=range(2, 10), numticks=20))
        axis.set_major_formatter(FuncFormatter(_power_of_ten))
        low, high = axis.get_view_interval()
        axis.set_minor_formatter(FuncFormatter(_two_and_five) if high / low < 200 else NullFormatter())
    axes.tick_params(which="minor", labelsize=9)
    axes.grid(which="minor", color="#eeeeee", linewidth=0.6)


def _whole_decades(low: float, high: float) -> tuple[float, float]:
    """With a margin, so that a point on a decade is not cut by the frame."""
    if not (np.isfinite(low) and high > 0):
        return 1.0, 10.0
    first = floor(log10(low) + 1e-9)
    last = max(ceil(log10(high) - 1e-9), first + 1)
    margin = 0.015 * (last - first)
    return 10 ** (first - margin), 10 ** (last + margin)


def _power_of_ten(value: float, _position: int) -> str:
    exponent = round(log10(value))
    return f"{value:g}" if 0 <= exponent <= 2 else f"10{str(exponent).translate(_SUPERSCRIPTS)}"


def _two_and_five(value: float, position: int) -> str:
    """Over a decade or two, the powers of ten alone are too few to read a value by."""
    decade = 10.0 ** floor(log10(value))
    if round(value / decade) not in (2, 5):
        return ""
    return f"{value:g}" if 1 <= decade <= 100 else f"{value / decade:.0f}×{_power_of_ten(decade, position)}"


def figure_format(path: Path) -> str:
    """Call it before long work, to refuse a bad name early."""
    if (name := path.suffix.lower().lstrip(".")) not in FORMATS:
        raise UsageError(f"{path}: a figure's name must end in {', '.join(f'.{each}' for each in FORMATS)}")
    return name


def save_figure(figure: Figure, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, format=figure_format(path))
    except OSError as cause:
        raise UnavailableError(f"{path}: cannot be written: {cause.strerror}") from None
