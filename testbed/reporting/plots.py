"""Runs as figures: any runs on common axes, one chart for a paper, and the report's figures."""

import dataclasses
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path, PurePath
from string import ascii_uppercase
from typing import Literal, get_args

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...core import Fading, Recording
from ...core.channel import catalogue
from ...core.channel.model import Model
from ...core.checks import one_of
from ...core.output.chart import Chart, KeyEntry, key_of, trace
from ...core.output.drawing import (
    ONE_COLUMN_IN,
    TWO_COLUMNS_IN,
    draw_into,
    figure_of,
    save_chart,
    sheet,
)
from ...core.output.files import check_picture
from ...errors import InputError, typed
from ..results.campaign import Campaign, campaign_chart
from ..results.curves import QUANTITIES, TheoryCurve, curves_of, results_chart
from ..results.run import Run, RunSource, as_stored, mark_of, settings_rows
from ..results.series import Origin, SweepAxis, facts_of, labels_of, sweep_axis
from ..results.settings import law_of
from ..results.table import METRICS, last_row
from ..settings import units

# Settings that move a curve, and that a plan does not show by itself.
_OTHER_SETTINGS = {
    "holdout": "held out",
    "code_noise": "{} noise",
    "timing": "{} timing",
    "quasi_hz": "quasi-frequency {:.4g} Hz",
}

_USUAL = ("added noise", "stretched timing")  # which need no mention beside the other kind


def origins_of(runs: Sequence[Run]) -> list[Origin]:
    """One for each point of the runs, in their order."""
    found, names = [], [run.name for run in runs]
    for position, run in enumerate(runs, 1):
        settings = settings_rows(run)[0]
        facts = {k: form.format(v) for k, form in _OTHER_SETTINGS.items() if (v := settings.get(k))}
        facts = {key: text for key, text in facts.items() if text not in _USUAL}
        facts["status"] = "" if run.status == "complete" else "unfinished"
        facts["trace"] = PurePath(settings.get("trace", "")).name
        facts |= _channel_facts(law_of(run.stages))
        if coherence_s := settings.get("coherence_s"):
            facts["coherence"] = f"coherence time {units.show(coherence_s, 's')}"
        facts["simulated"] = "simulated" if run.simulated else ""
        name = run.name if names.count(run.name) == 1 else f"{run.name} ({position})"
        found += [Origin(name, run.name != run.path.stem, facts)] * len(run.stages)
    return found


def _channel_facts(channel: Fading) -> dict[str, str]:
    if isinstance(channel, Recording):  # Its file's name says more than its size does.
        return {"model": catalogue.name_of(channel)}
    if not isinstance(channel, Model):
        return {"model": catalogue.describe(channel)}
    title, *shapes = catalogue.describe(channel).split(", ")
    return {"model": title} | dict(zip(catalogue.parameters_of(channel), shapes, strict=True))


def differences(runs: Sequence[Run]) -> list[str]:
    """For each run, the settings in which the runs are not all alike."""
    found = []
    for run in runs:
        points = [facts_of(stage.plan) for stage in run.stages]
        spans = {key: list(dict.fromkeys(each[key] for each in points)) for key in points[0]}
        joined = {
            k: " or ".join(v) if len(v) < 3 else f"{v[0]} … {v[-1]}" for k, v in spans.items()
        }
        found.append(joined | dict(origins_of([run])[0].facts) | {"simulated": "", "status": ""})
    return labels_of(found)


@dataclass(frozen=True)
class Comparison:
    """Any runs on common axes."""

    runs: Sequence[Run]
    axis: SweepAxis | None
    curves: tuple[TheoryCurve, ...]

    @classmethod
    def of(
        cls,
        runs: Sequence[Run],
        axis: SweepAxis | Literal["round", "auto"] = "auto",
        *,
        replan: bool = False,
    ) -> "Comparison":
        plans, origins = [stage.plan for run in runs for stage in run.stages], origins_of(runs)
        chosen = sweep_axis(plans, origins) if axis == "auto" else None if axis == "round" else axis
        return cls(runs, chosen, curves_of(plans, chosen, origins, replan=replan))

    @property
    def quantities(self) -> list[str]:
        """The names of those that every curve has."""
        rows = [last_row(curve.plans[0]) for curve in self.curves]
        shared = [each for each in METRICS if all(each in row.metrics() for row in rows)]
        return ["outage", *(metric.option for metric in shared)]

    def chart(self, quantity: str, *, brief: bool = False) -> Chart:
        results = dict(enumerate(point for run in self.runs for point in run.points))
        chart = results_chart(self.curves, results, self.axis, quantity, brief=brief)
        return dataclasses.replace(chart, mark=mark_of(self.runs))


# An experiment file's spellings
_AXES: dict[str, SweepAxis] = {
    "snr": "snr_db",
    "round_interval": "round_interval_s",
    "average": "average_w",
    "peak": "peak_w",
}
_MOST_DOTS = 20_000
_STRIP_IN = TWO_COLUMNS_IN, 1.9


def chart_of(
    runs: RunSource | Iterable[RunSource],
    quantity: str = "outage",
    axis: SweepAxis | Literal["round", "auto"] = "auto",
    labels: Sequence[str] = (),
) -> Chart:
    several = isinstance(runs, Iterable) and not isinstance(runs, str | bytes)
    opened = list(map(as_stored, runs if several else [runs]))  # type: ignore[arg-type]
    if not opened:
        raise InputError("There is no run to plot.")
    if not (campaigns := campaigns_among(opened)):
        return _harq_chart(
            [each for each in opened if isinstance(each, Run)], quantity, axis, labels
        )
    one_of("A playback campaign's quantity", quantity, ("loss", "outage"))
    chart = campaign_chart(campaigns, axis, labels)
    if not chart.traces:
        raise InputError(f"There is nothing to plot. {chart.blank}")
    return chart


def campaigns_among(runs: Sequence[Run | Campaign]) -> list[Campaign]:
    """All of them or none, since frame loss and HARQ's outage have no axes in common."""
    campaigns = [each for each in runs if isinstance(each, Campaign)]
    if 0 < len(campaigns) < len(runs):
        raise InputError(f"{campaigns[0].path} is a playback campaign; plot it apart from HARQ.")
    return campaigns


def _harq_chart(
    opened: Sequence[Run],
    quantity: str,
    axis: SweepAxis | Literal["round", "auto"],
    labels: Sequence[str],
) -> Chart:
    one_of("quantity", quantity, tuple(QUANTITIES))
    axis = _AXES.get(str(axis), axis)
    one_of("axis", axis, ("auto", "round", *get_args(SweepAxis)))
    for run in opened:
        row = last_row(run.stages[0].plan)
        if axis == "round_interval_s" and row[axis] is None:
            raise InputError(f"{run.path} has no round interval to plot against.")
        if (metric := QUANTITIES[quantity].metric) and metric not in row.metrics():
            raise InputError(f"{run.path} has no {quantity}, which needs {metric.needs}.")
    if axis == "round" and quantity != "outage":
        raise InputError(f"Only the outage has a value for each round, and {quantity} has not.")
    found = Comparison.of(opened, axis, replan=True)
    if labels:
        if not isinstance(labels, list | tuple) or len(labels) != len(found.curves):
            usual = "; ".join(curve.series.label for curve in found.curves)
            raise InputError(f"Give a list of {len(found.curves)} labels, in place of: {usual}.")
        curves = tuple(
            dataclasses.replace(curve, series=dataclasses.replace(curve.series, label=str(label)))
            for curve, label in zip(found.curves, labels, strict=True)
        )
        found = dataclasses.replace(found, curves=curves)
    return found.chart(quantity, brief=True)


@typed
def plot(
    runs: RunSource | Iterable[RunSource],
    out: str | PathLike[str] | None = None,
    *,
    ax: Axes | None = None,
    quantity: str = "outage",
    axis: SweepAxis | Literal["round", "auto"] = "auto",
    width_in: float = ONE_COLUMN_IN,
    labels: Sequence[str] = (),
    overwrite: bool = False,
) -> tuple[Path, Path] | Axes:
    """Draw one chart for a paper: measured points with total intervals, over their theory.

    Parameters
    ----------
    runs
        One run or several, each a `Run` or a file's path.
    out
        A .pdf, .svg or .png file.
    ax
        In place of `out`, a matplotlib Axes of your own to draw into, in your own style.
    quantity
        "outage", "throughput", "goodput", "power" (summed over a packet's rounds), "mean_power",
        "delay", "latency" or "latency_p99". A playback campaign has only its frame loss.
    axis
        "round", "snr_db", "rate", "rounds", "round_interval_s", "average_w" or "peak_w".
        By default, the one that joins the most points.
    width_in
        In inches. The default is one column of an IEEE page.
    labels
        One for each series. By default they say what differs between the series.
    overwrite
        Whether files may be replaced.

    Returns
    -------
    tuple of Path, or Axes
        The picture, and the CSV file beside it that holds the plotted numbers; or else `ax`.
    """
    if ax is not None and out is None:
        draw_into(ax, chart_of(runs, quantity, axis, labels))
        return ax
    if ax is not None or out is None:
        raise InputError("plot needs either a file to write as `out`, or an Axes as `ax`.")
    check_picture(Path(out), overwrite=overwrite)
    chart = chart_of(runs, quantity, axis, labels)
    return save_chart(chart, Path(out), width_in, overwrite=overwrite)


def plot_run(run: Run | Campaign) -> Figure:
    """Every quantity of a run, with all of its theory: by round, or else along the sweep."""
    if isinstance(run, Campaign):
        return figure_of(chart_of(run), TWO_COLUMNS_IN)
    found = Comparison.of([run])
    charts = {quantity: found.chart(quantity) for quantity in found.quantities}
    outage, power = charts["outage"], charts["power"]
    budget = trace("budget P0", "level", None, [(0, 1e3 * run.stages[0].plan.scenario.average_w)])
    charts["power"] = dataclasses.replace(power, traces=(*power.traces, budget))
    charts["outage"] = dataclasses.replace(outage, key=(*outage.key, *key_of([budget])))
    # The outage spans the top, and the others stand below it, three to a row.
    panels = textwrap.wrap(ascii_uppercase[1 : len(charts)], 3)
    mosaic = ";".join(["AAA", *(row.ljust(3, ".") for row in panels)])
    small = [
        dataclasses.replace(each, y_title=textwrap.fill(each.y_title, 22))
        for each in charts.values()
    ]
    size_in = TWO_COLUMNS_IN, 2.8 + 1.7 * len(panels)
    return sheet(small, size_in, mosaic, height_ratios=(2, *(1 for _ in panels)))


def plot_drift(run: Run) -> Figure | None:
    rows = [
        ((event.time_s - run.header.created_s) / 60, event.drift_db)
        for event in run.events
        if event.drift_db is not None
    ]
    if not rows:
        return None
    band_db = run.calibration.uncertainty_db
    ends = [trace("", "level", None, [(0, sign * band_db)]) for sign in (-1, 1)]
    key = (KeyEntry("the calibration's uncertainty", "level", None),)
    traces = trace("readings", "dots", 0, rows), *ends
    return sheet([Chart("", "Minutes since the start", "Path gain (dB)", traces, key)], _STRIP_IN)


def plot_bit_errors(run: Run) -> Figure | None:
    """Each captured frame's bit error rate before decoding, against its estimated SNR."""
    found = run.receptions()
    found = found[found["bit_errors"] > 0]
    if not found.size:
        return None
    traces = []
    for colour, (crc, name) in enumerate(((True, "ACK"), (False, "NACK"))):
        some = found[found["crc"] == crc][:_MOST_DOTS]
        rows = zip(some["snr_db"], some["bit_errors"] / some["bits"], strict=True)
        traces.append(trace(name, "dots", colour, rows))
    x_title, y_title = "SNR of the round, as estimated (dB)", "BER before decoding"
    chart = Chart("", x_title, y_title, tuple(traces), key_of(traces), log_y=True)
    return sheet([chart], _STRIP_IN)
