"""A run's plots, for print: measured points with their intervals, over the analytical curves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..results.point import measured_delay_s
from ..results.run import Run
from .series import (
    AXIS_TITLES,
    COLOURS,
    Axis,
    Quantity,
    Series,
    estimate_of,
    series_of,
    sweep_axis,
    theory_curve,
    theory_of,
)

_MARKERS = "os^Dv<>ph"
_CURVES = {
    "coded": ("-", "coded theory"),
    "outage": ("-", "theory"),
    "bound": ("--", "ir bound"),
    "asymptote": (":", "asymptote"),
}
_LEGEND_SERIES = 24
_DOTS = 20_000
Interval = tuple[float, ...]  # the estimate, low, high


def _curves(run: Run) -> dict[str, tuple[str, str]]:
    """Each curve's dashes and title. The solid line is the one that the points should meet."""
    coded = {"outage": ("-.", "the paper's theory")} if run.stages[0].plan.theory.coded else {}
    return _CURVES | coded


def _style(index: int) -> dict[str, str]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def _bars(axes: Axes, index: int, points: Sequence[tuple[float, Interval]]) -> None:
    if points:
        x = [at for at, _ in points]
        value, low, high = np.array([interval for _, interval in points]).T
        errors = np.maximum([value - low, high - value], 0)
        style = _style(index)
        axes.errorbar(
            x, value, errors, color=style["color"], marker=style["marker"],
            linestyle="none", markersize=5, markerfacecolor="white", capsize=2.5, zorder=3,
        )  # fmt: skip


def _outage(axes: Axes, run: Run, index: int, series: Series, axis: Axis | None) -> set[str]:
    """Draw one series, and return the names of the curves that it has."""
    plans, colour = [point.plan for point in run.points], _style(index)["color"]
    if axis is None:
        x, theories = series.x, (plans[series.points[0]].theory,) * len(series.x)
        results = [(at, run.points[series.points[0]], j) for j, at in enumerate(x)]
    else:
        x, theories = theory_curve(plans, series, axis)
        results = [(at, run.points[p], -1) for at, p in zip(series.x, series.points, strict=True)]
    drawn = set()
    for name, (dashes, _) in _curves(run).items():
        curves = [getattr(theory, name) for theory in theories]
        if all(curves):
            y = np.array([curve[-1 if axis else j] for j, curve in enumerate(curves)])
            y = np.where((y > 0) & (y <= 1), y, np.nan)
            # A lone point has no line to show, so it gets a dash.
            axes.plot(x, y, dashes, color=colour, lw=1.4 if dashes == "-" else 0.9,
                      marker="_" if len(x) == 1 else "", markersize=20)  # fmt: skip
            drawn.add(name)
    seen = [(at, result.measured, j) for at, result, j in results if result.measured]
    _bars(
        axes,
        index,
        [(at, estimate_of(m, "outage", j)) for at, m, j in seen if m.failures[j]],
    )
    for at, result, j in results:
        if result.measured and result.measured.failures[j]:
            ends = result.total_low[j], result.total_high[j]
            axes.vlines(at, *ends, color=colour, lw=5, alpha=0.3)
            drawn.add("total")
    for at, measured, j in seen:
        if not measured.failures[j]:
            axes.plot(at, measured.high[j], marker=r"$\downarrow$", color=colour, markersize=11)
            drawn.add("limit")
    return drawn


def _quantity(
    axes: Axes,
    run: Run,
    index: int,
    series: Series,
    axis: Axis | None,
    quantity: Quantity,
) -> None:
    plans, colour = [point.plan for point in run.points], _style(index)["color"]
    places = series.x if axis else (float(index),)
    if axis:
        x, theories = theory_curve(plans, series, axis)
        axes.plot(x, [theory_of(each, quantity) for each in theories], color=colour, lw=1.4)
    else:
        axes.hlines(
            theory_of(plans[series.points[0]].theory, quantity),
            index - 0.3,
            index + 0.3,
            color=colour,
        )
    results = [run.points[point].measured for point in series.points]
    _bars(
        axes,
        index,
        [(at, estimate_of(m, quantity)) for at, m in zip(places, results, strict=True) if m],
    )


def _delay(axes: Axes, run: Run, index: int, series: Series) -> None:
    results = [run.points[point] for point in series.points]
    theory_ms = [1e3 * (each.plan.theory.delay_s or 0.0) for each in results]
    axes.plot(series.x, theory_ms, color=_style(index)["color"], lw=1.4)
    delays = zip(series.x, map(measured_delay_s, results), strict=True)
    _bars(axes, index, [(at, tuple(1e3 * s for s in each)) for at, each in delays if each])
    axes.set(ylabel="Mean delay (ms)")


def plot_run(run: Run) -> Figure:
    """Outage, throughput and average power: by round for one point, else along the sweep."""
    plans = [point.plan for point in run.points]
    axis = sweep_axis(plans)
    figure = Figure(figsize=(10, 6), layout="constrained")
    waits = axis == "round_interval_s"
    panels = figure.subplot_mosaic("AD;AB;AC" if waits else "AB;AC", width_ratios=(3, 2))
    outage, throughput, power = panels["A"], panels["B"], panels["C"]
    handles, drawn = [], set()
    for index, series in enumerate(series_of(plans, axis)):
        drawn |= _outage(outage, run, index, series, axis)
        _quantity(throughput, run, index, series, axis, "throughput")
        _quantity(power, run, index, series, axis, "power")
        if waits:
            _delay(panels["D"], run, index, series)
        style = _style(index)
        handles.append(Line2D([], [], color=style["color"], marker=style["marker"],
                              markerfacecolor="white", label=series.label))  # fmt: skip
    del handles[_LEGEND_SERIES:]
    for name, (dashes, title) in _curves(run).items():
        if name in drawn:
            handles.append(outage.plot([], [], dashes, color="black", lw=1, label=title)[0])
    if "total" in drawn:
        handles.append(Line2D([], [], color="black", lw=5, alpha=0.3, label="total interval"))
    if "limit" in drawn:
        handles.append(Line2D([], [], color="black", linestyle="none", marker=r"$\downarrow$",
                              label="upper limit"))  # fmt: skip
    power.axhline(plans[0].scenario.average_w * 1e3, color="black", linestyle="-.", lw=0.8)
    handles.append(Line2D([], [], color="black", linestyle="-.", lw=0.8, label="budget P0"))
    outage.set(
        yscale="log",
        xlabel=AXIS_TITLES[axis or "round"],
        ylabel="Outage after the last round" if axis else "Outage",
    )
    throughput.set(ylabel="Throughput (bit/use)")
    power.set(xlabel=AXIS_TITLES[axis] if axis else "Point", ylabel="Average power (mW)")
    for axes in panels.values():
        axes.grid(alpha=0.25, which="both" if axes is outage else "major")
        if waits:
            waits_s = [wait_s for plan in plans if (wait_s := plan.scenario.round_interval_s)]
            axes.set_xscale("symlog", linthresh=min(waits_s), linscale=0.5)
            axes.set_xlim(-0.1 * min(waits_s), 1.3 * max(waits_s))
        if axis in (None, "rounds"):
            axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    where = "SIMULATED bench" if run.simulated else "Measured"
    unfinished = "" if run.status == "complete" else f" (run {run.status})"
    figure.suptitle(f"{where}{unfinished}: points with 95% intervals, over theory", fontsize=11)
    return figure


def plot_drift(run: Run) -> Figure | None:
    references = [event for event in run.events if event.drift_db is not None]
    if not references:
        return None
    figure = Figure(figsize=(10, 2.4), layout="constrained")
    axes = figure.subplots()
    minutes = [(event.time_s - run.header.created_s) / 60 for event in references]
    band_db = run.calibration.uncertainty_db
    axes.axhspan(-band_db, band_db, color="0.9", label="calibration's uncertainty")
    axes.plot(minutes, [event.drift_db or 0.0 for event in references], ".-", color=COLOURS[0])
    axes.set(xlabel="Minutes since the start", ylabel="Path gain (dB)")
    axes.legend(frameon=False)
    return figure


def plot_bit_errors(run: Run) -> Figure | None:
    """Each captured frame's share of wrong bits before decoding, against its estimated SNR."""
    found = run.receptions()
    found = found[found["bit_errors"] > 0]
    if not found.size:
        return None
    figure = Figure(figsize=(10, 3), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel="SNR of the round, as estimated (dB)", ylabel="Bits wrong before decoding")
    for index, (crc, name) in enumerate(((True, "ACK"), (False, "NACK"))):
        some = found[found["crc"] == crc][:_DOTS]
        share = some["bit_errors"] / some["bits"]
        axes.semilogy(some["snr_db"], share, "ox"[index], color=COLOURS[index], ms=2, label=name)
    axes.legend(frameon=False, markerscale=3)
    return figure
