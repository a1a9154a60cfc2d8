"""Runs as figures: any runs on common axes, one chart for a paper, and the report's figures."""

import dataclasses
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path, PurePath
from string import ascii_uppercase
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...core import Fading, Plan, Recording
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
from ..planning.points import condition_text, target_of
from ..results.campaign import Campaign, campaign_chart
from ..results.columns import METRICS
from ..results.curves import QUANTITIES, TheoryCurve, curves_of, results_chart
from ..results.plans import Planned, Plans
from ..results.point import PointResult
from ..results.run import Run, RunSource, as_stored, mark_of, settings_rows
from ..results.series import Origin, SweepAxis, axes_of, facts_of, labels_of, sweep_axis
from ..results.settings import law_of
from ..results.table import last_row
from ..settings import units
from ..settings.experiment import Experiment, column_of
from ..settings.experiment_tables import ExperimentTables

# Settings that move a curve, and that a plan does not show by itself.
_OTHER_SETTINGS = {
    "holdout": "held out",
    "code_noise": "{} noise",
    "timing": "{} timing",
    "quasi_hz": "quasi-frequency {:.4g} Hz",
}

_USUAL = ("added noise", "stretched timing")  # which need no mention beside the other kind


Drawn = Run | Planned
PlotSource = RunSource | Experiment | Mapping[str, Any] | Plans


def _points(source: Drawn) -> Sequence[PointResult]:
    if isinstance(source, Run):
        return source.points
    return [PointResult(plan, None, None) for plan in source.plans]


def _plans(source: Drawn) -> Sequence[Plan]:
    return [stage.plan for stage in source.stages] if isinstance(source, Run) else source.plans


def origins_of(sources: Sequence[Drawn]) -> list[Origin]:
    """One for each point of the runs and experiments, in their order."""
    found, names = [], [source.name for source in sources]
    for position, source in enumerate(sources, 1):
        plans = _plans(source)
        if isinstance(source, Run):
            laws = [law_of([stage]) for stage in source.stages]
            facts = _shared_facts(plans[0], laws, settings_rows(source)[0])
            facts["status"] = "" if source.status == "complete" else "unfinished"
            facts["simulated"] = "simulated" if source.simulated else ""
            named = source.name != source.path.stem
        else:
            laws = [plan.scenario.channel for plan in plans]
            facts = _shared_facts(plans[0], laws, source.settings) | {"simulated": ""}
            named = source.named
        name = source.name if names.count(source.name) == 1 else f"{source.name} ({position})"
        found += [Origin(name, named, facts)] * len(plans)
    return found


def _shared_facts(first: Plan, laws: Sequence[Fading], given: Mapping[str, Any]) -> dict[str, str]:
    """The settings that hold for all of a run's points. The others are among their conditions."""
    facts = {key: form.format(v) for key, form in _OTHER_SETTINGS.items() if (v := given.get(key))}
    facts = {key: text for key, text in facts.items() if text not in _USUAL}
    facts["trace"] = PurePath(given.get("trace", "")).name
    channel, *others = map(_channel_facts, laws)
    facts |= {k: text for k, text in channel.items() if all(one.get(k) == text for one in others)}
    if first.scenario.downlink:  # The path's own keys stand for the turbulence that they give.
        facts = {key: text for key, text in facts.items() if key not in ("alpha", "beta")}
        facts |= {k: condition_text(k, v) for k, v in given.items() if k.startswith("link_")}
    elif coherence_s := given.get("coherence_s"):
        facts["coherence_s"] = f"coherence time {units.show(coherence_s, 's')}"
    listed = dict(first.scenario.conditions.given)
    return {key: text for key, text in facts.items() if key not in listed}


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
        spans = {k: list(dict.fromkeys(each[k] for each in points if k in each)) for k in points[0]}
        joined = {
            k: " or ".join(v) if len(v) < 3 else f"{v[0]} … {v[-1]}" for k, v in spans.items()
        }
        found.append(joined | dict(origins_of([run])[0].facts) | {"simulated": "", "status": ""})
    return labels_of(found)


@dataclass(frozen=True)
class Comparison:
    """Any runs and experiments on common axes."""

    runs: Sequence[Drawn]
    axis: SweepAxis | None
    curves: tuple[TheoryCurve, ...]

    @classmethod
    def of(
        cls,
        runs: Sequence[Drawn],
        axis: SweepAxis = "auto",
        *,
        replan: bool = False,
    ) -> "Comparison":
        plans, origins = [plan for run in runs for plan in _plans(run)], origins_of(runs)
        chosen = sweep_axis(plans, origins) if axis == "auto" else None if axis == "round" else axis
        return cls(runs, chosen, curves_of(plans, chosen, origins, replan=replan))

    @property
    def quantities(self) -> list[str]:
        """The names of those that every curve has."""
        rows = [last_row(curve.plans[0]) for curve in self.curves]
        shared = [each for each in METRICS if all(each in row.metrics() for row in rows)]
        return ["outage", *(metric.option for metric in shared)]

    def chart(self, quantity: str, *, brief: bool = False) -> Chart:
        results = dict(enumerate(point for run in self.runs for point in _points(run)))
        chart = results_chart(self.curves, results, self.axis, quantity, brief=brief)
        return dataclasses.replace(
            chart, mark=mark_of([r for r in self.runs if isinstance(r, Run)])
        )


_MOST_DOTS = 20_000
_STRIP_IN = TWO_COLUMNS_IN, 1.9


def _opened(source: Any) -> Drawn | Campaign:
    """A file is an experiment if its name ends in .toml, and otherwise a run."""
    named_toml = isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".toml"
    if named_toml or isinstance(source, Experiment | Mapping | Plans):
        return Planned.of(source)
    return as_stored(source)


def chart_of(
    runs: PlotSource | Iterable[PlotSource],
    quantity: str | None = None,
    axis: SweepAxis = "auto",
    labels: Sequence[str] = (),
) -> Chart:
    several = isinstance(runs, Iterable) and not isinstance(runs, str | bytes | Mapping | Plans)
    opened = list(map(_opened, runs if several else [runs]))  # type: ignore[arg-type]
    if not opened:
        raise InputError("There is no run to plot.")
    if not (campaigns := campaigns_among(opened)):
        return _harq_chart(
            [each for each in opened if not isinstance(each, Campaign)], quantity, axis, labels
        )
    one_of("A playback campaign's quantity", quantity or "loss", ("loss", "outage"))
    chart = campaign_chart(campaigns, _axis_named(str(axis)), labels)
    if not chart.traces:
        raise InputError(f"There is nothing to plot. {chart.blank}")
    return chart


def campaigns_among(runs: Sequence[Drawn | Campaign]) -> list[Campaign]:
    """All of them or none, since frame loss and HARQ's outage have no axes in common."""
    campaigns = [each for each in runs if isinstance(each, Campaign)]
    if 0 < len(campaigns) < len(runs):
        raise InputError(f"{campaigns[0].path} is a playback campaign; plot it apart from HARQ.")
    return campaigns


def _axis_named(name: str) -> SweepAxis:
    """An axis may be spelt as the experiment's key, with its table or without."""
    spellings = {"snr": "snr_db"}
    for table, values in ExperimentTables():
        for key in values.file_keys() if table in ("channel", "link", "harq", "power") else ():
            spellings[key] = spellings[f"{table}.{key}"] = column_of(f"{table}.{key}")
    return spellings.get(name, name)


def _harq_chart(
    opened: Sequence[Drawn], quantity: str | None, asked: SweepAxis, labels: Sequence[str]
) -> Chart:
    if quantity is None:  # The outage of a design is its target, which says nothing.
        designs = all(target_of(_plans(each)[0].scenario) for each in opened)
        quantity = "power" if designs and asked != "round" else "outage"
    one_of("quantity", quantity, tuple(QUANTITIES))
    axis = _axis_named(str(asked))
    for source in opened:
        name, plans = source.path if isinstance(source, Run) else source.name, _plans(source)
        if axis not in (axes := ("auto", "round", *axes_of(plans))):
            missing = str(asked).replace("_", " ").removesuffix(" s")
            raise InputError(
                f"{name} has no {missing} to plot against. Its axis must be one of "
                f"{', '.join(axes)}."
            )
        if (metric := QUANTITIES[quantity].metric) and metric not in last_row(plans[0]).metrics():
            raise InputError(f"{name} has no {quantity}, which needs {metric.needs}.")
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
    runs: PlotSource | Iterable[PlotSource],
    out: str | PathLike[str] | None = None,
    *,
    ax: Axes | None = None,
    quantity: str | None = None,
    axis: SweepAxis = "auto",
    width_in: float = ONE_COLUMN_IN,
    labels: Sequence[str] = (),
    overwrite: bool = False,
) -> tuple[Path, Path] | Axes:
    """Draw one chart for a paper: measured points with total intervals, over their theory.

    Parameters
    ----------
    runs
        One run or several, each a `Run` or a file's path. An experiment among them, as a .toml
        file, a dict or what `plan` gave, is drawn as theory alone.
    out
        A .pdf, .svg or .png file.
    ax
        In place of `out`, a matplotlib Axes of your own to draw into, in your own style.
    quantity
        "outage", "throughput", "goodput", "power" (summed over a packet's rounds), "mean_power",
        "delay", "latency" or "latency_p99". A playback campaign has only its frame loss. By
        default the outage, or the power if every point was planned for a target outage.
    axis
        "round", "snr_db", "rate", "rounds", "round_interval_s", "average_w", "peak_w", or any other
        key that is a list of numbers, such as "elevation". By default, the one that
        joins the most points.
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
    if not target_of(scenario := run.stages[0].plan.scenario):
        budget = trace("budget P0", "level", None, [(0, 1e3 * scenario.average_w)])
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
