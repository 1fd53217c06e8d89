"""The figures of a simulation. Call them inside `house_style`."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from clockchoir_cli.plots import COLOURS, log_log, stability_figure
from clockchoir_cli.report.digest import Digest, Trace
from clockchoir_cli.report.drawing import (
    METHOD_COLOURS,
    MOST_NAMED,
    RECEIVER_GREY,
    draw_band,
    draw_clocks,
    draw_curves,
    draw_receivers,
    extent,
    legend,
    panels,
    since,
    time_unit,
)
from clockchoir_cli.report.text import seconds, unit_for

_MODE_SHADES = {"warming_up": "#e6dcf0", "acquiring": "#d8ecf8", "holdover": "#fdeec4", "down": "#f8d4d0"}


def run_figures(result: Digest) -> Iterator[tuple[str, Figure]]:
    """With the stem of each one's file. A run of an epoch or two has nothing but time error."""
    yield "time-error", _time_error(result)
    if result.steered_adev:
        yield "stability", _stability(result)
    if len(result.steering.time_s):
        yield "steering", _steering(result)


def comparison_figures(results: Sequence[Digest]) -> Iterator[tuple[str, Figure]]:
    yield "compare-time-error", compared_time_error(results)
    if results[0].steered_adev:
        yield "compare-stability", _compared_stability(results)


def _title(what: str, result: Digest) -> str:
    return f"{what}: {result.site.name}, method {result.site.tracking.method} (simulated)"


def _set_up(axes: Axes, result: Digest, title: str, *traces: Trace) -> tuple[float, float]:
    """Labels a panel of phases against time, and returns its units."""
    (time_scale, time_name), (scale, name) = (
        time_unit(result.clocks.time_s[-1]),
        unit_for(extent(*traces) / 3),
    )
    axes.set(xlabel=f"Time ({time_name})", ylabel=f"Time error ({name})")
    axes.set_title(title, fontsize="medium")
    axes.margins(x=0.005)
    return time_scale, scale


def _against_truth(axes: Axes, result: Digest, from_s: float, title: str) -> None:
    clocks, receivers = since(result.clocks, from_s), since(result.receivers, from_s)
    scales = _set_up(axes, result, title, clocks, receivers)
    draw_receivers(axes, receivers, scales)
    draw_clocks(axes, clocks, scales, list(result.site.clocks))
    if result.bound:
        bound = since(result.bound, from_s)
        for side in (1, -1):
            axes.plot(bound.time_s / scales[0], side * bound.high / scales[1], "k--", lw=1, label="± bound_s")
        # A bound that is far wider for a while may leave the frame.
        if len(known_s := bound.high[~np.isnan(bound.high)]):
            limit_s = max(extent(clocks, receivers), min(known_s.max(), 4 * float(np.median(known_s))))
            axes.set_ylim(-1.08 * limit_s / scales[1], 1.08 * limit_s / scales[1])
    for mode, shade in _MODE_SHADES.items():
        stretches = [(max(a, from_s), b) for name, a, b in result.modes if name == mode and b > from_s]
        if stretches:
            axes.broken_barh(
                [(start_s / scales[0], (end_s - start_s) / scales[0]) for start_s, end_s in stretches],
                (0, 1),
                transform=axes.get_xaxis_transform(),
                color=shade,
                zorder=0,
                label=f"Supervisor {mode.replace('_', ' ')}",
            )


def _time_error(result: Digest) -> Figure:
    is_ensemble, from_s = len(result.site.clocks) > 1, result.summary.from_s
    figure, axes = panels(_title("Time error", result), 2 + is_ensemble)
    _against_truth(axes[0], result, 0.0, "Against true time")
    _against_truth(axes[1], result, from_s, "Against true time, second half")
    if is_ensemble:
        apart = since(result.apart, from_s)
        scales = _set_up(axes[2], result, "About the ensemble mean, second half", apart)
        draw_clocks(axes[2], apart, scales, list(result.site.clocks))
    legend(figure)
    return figure


def _with_references(figure: Figure, axes: Axes, result: Digest) -> Figure:
    if len(result.site.clocks) > 1:
        draw_curves(axes, result.mean_adev.values(), "Free-running mean", color="black", linestyle=":", lw=2)
    draw_curves(axes, result.receivers_adev.values(), "Receivers", color=RECEIVER_GREY, zorder=1.5)
    log_log(axes)
    figure.set_figwidth(9.0)
    legend(figure)
    return figure


def _stability(result: Digest) -> Figure:
    figure, axes = stability_figure(_title("Stability", result))
    steered, free, count = result.steered_adev, result.free_adev, len(result.site.clocks)
    if count > MOST_NAMED:
        which = f"{len(steered)} of {count} clocks" if len(steered) < count else f"{count} clocks"
        draw_curves(axes, free.values(), f"{which}, free", color=COLOURS[1], linestyle="--", lw=0.6)
        draw_curves(axes, steered.values(), f"{which}, steered", color=COLOURS[0], lw=0.8)
    else:
        for name, colour in zip(steered, COLOURS, strict=False):
            draw_curves(axes, [steered[name]], f"{name}, steered", color=colour)
            draw_curves(axes, [free[name]], f"{name}, free", color=colour, linestyle="--", lw=0.9)
    return _with_references(figure, axes, result)


def _steering(result: Digest) -> Figure:
    figure, all_axes = panels(_title("Steering applied", result), 2)
    time_scale, time_name = time_unit(result.clocks.time_s[-1])
    parts = {"Whole run": result.steering, "Second half": since(result.steering, result.summary.from_s)}
    for axes, (part, steering) in zip(all_axes, parts.items(), strict=True):
        scale, name = (1e-9, "10⁻⁹") if extent(steering) > 3e-9 else (1e-12, "10⁻¹²")
        axes.set(xlabel=f"Time ({time_name})", ylabel=f"Frequency ({name})")
        axes.set_title(f"{part}, as means over {seconds(result.steering_mean_s)}", fontsize="medium")
        axes.margins(x=0.005)
        draw_clocks(axes, steering, (time_scale, scale), list(result.site.clocks))
    legend(figure)
    return figure


def compared_time_error(results: Sequence[Digest], title: str = "", *, one_scale: bool = False) -> Figure:
    title = title or f"Time error against true time: {results[0].site.name}, on the same noise (simulated)"
    figure, all_axes = panels(title, len(results), share_time=True)
    for axes, result in zip(all_axes, results, strict=True):
        method = result.site.tracking.method
        clocks, receivers = (since(t, result.stability_from_s) for t in (result.clocks, result.receivers))
        scales = _set_up(axes, result, f"Method {method}", clocks, receivers)
        # Whichever is the noisier goes at the back.
        in_front = np.nansum((clocks.high - clocks.low)[:, :1]) < np.nansum(
            (receivers.high - receivers.low)[:, :1]
        )
        if in_front:
            draw_receivers(axes, receivers, scales)
        draw_band(axes, clocks, scales, f"Clocks, {method}", METHOD_COLOURS[method])
        if not in_front:
            draw_receivers(axes, receivers, scales)
        if one_scale and axes is not all_axes[0]:
            axes.sharey(all_axes[0])
        axes.label_outer()
    if one_scale:
        all_axes[0].autoscale()
    legend(figure)
    return figure


def _compared_stability(results: Sequence[Digest]) -> Figure:
    figure, axes = stability_figure(f"Stability of each clock: {results[0].site.name} (simulated)")
    for result in results:
        method = result.site.tracking.method
        draw_curves(axes, result.steered_adev.values(), method, color=METHOD_COLOURS[method], lw=1.1)
    return _with_references(figure, axes, results[0])
