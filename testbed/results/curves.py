"""Measured points over theory: the one definition of that chart, for the screen and for print."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import get_args

import numpy as np

from ...core import Method, Plan, allocate, predict
from ...core.channel.model import is_built_in
from ...core.outage.theory import LEAST_OUTAGE
from ...core.output.chart import Chart, DataSeries, KeyEntry, Style, trace
from ...errors import InputError
from ..planning.points import point_s
from .columns import METRICS, Metric
from .point import PointResult
from .series import Origin, PointSeries, SweepAxis, axis_title, chosen_labels, series_of
from .table import COLUMNS, last_row, rows_of
from .words import Row

# For a column's unit: that of its axis, and how many of those it holds.
_AXIS_UNITS = {"W": ("mW", 1e3), "s": ("ms", 1e3), "bit/s": ("Mbit/s", 1e-6)}
_MOST_SERIES_IN_FULL = 4  # Beyond it, the secondary curves are hidden at first.
_SMOOTH_POINTS = 41
_MOST_REPLANNING_S = 5.0  # for one curve, as estimated
_SCENARIO_AXES = ("snr_db", "rate", "round_interval_s", "average_w", "peak_w")
_LOG_AXES = ("round_interval_s", "coherence_s", "link_cn2", "target_outage")  # if they span tenfold
_MEANINGS: dict[Style, str] = {
    "measured": "measured, 95%",
    "total": "total interval",
    "limit": "upper limit (no outage seen)",
}
_SECONDARY: tuple[Style, ...] = ("dashed", "dotted")
# The name and style of each column's curve. The points should meet the solid one.
_THEORIES: dict[str, tuple[str, Style]] = {
    "theory": ("theory", "solid"),
    "paper_outage": ("information receiver", "dashed"),
    "bound": ("IR bound", "dashed"),
    "asymptote": ("asymptote", "dotted"),
}


@dataclass(frozen=True)
class Plotted:
    """What a chart's y axis can show: a metric, or else a chance of loss."""

    column: str
    title: str
    axis_title: str
    about: str
    metric: Metric | None = None
    scale: float = 1.0

    @classmethod
    def of(cls, metric: Metric) -> "Plotted":
        unit, scale = _AXIS_UNITS.get(metric.unit, (metric.unit, 1.0))
        title = metric.title
        return cls(metric.name, title, f"{title} ({unit})", metric.meaning, metric, scale)

    def read(self, row: Row, part: str = "") -> float:
        """The measured value, or a part such as "low" or "theory", in the axis's unit; or NaN."""
        name = self.metric.part(part) if self.metric and part else part or self.column
        return np.nan if row[name] is None else float(self.scale * row[name])


QUANTITIES = {
    "outage": Plotted("outage", "Outage", "Outage probability", f"{COLUMNS['outage'].meaning}."),
    **{metric.option: Plotted.of(metric) for metric in METRICS},
}


@dataclass(frozen=True)
class TheoryCurve:
    """A series with a plan at each of `x`. With no axis, one plan holds every round."""

    series: PointSeries
    x: tuple[float, ...]
    plans: tuple[Plan, ...]
    simulated: bool = False


Results = Mapping[int, PointResult]  # by point
Placed = Sequence[tuple[float, Row]]  # rows, each with its x


# Another chart of the same runs, such as their power after their outage, needs the same plans.
_cached_allocate = lru_cache(maxsize=_MOST_SERIES_IN_FULL * _SMOOTH_POINTS)(allocate)


def _planned_along(
    own: Sequence[Plan], series: PointSeries, axis: SweepAxis, replan: bool
) -> dict[float, Plan] | None:
    """The series' theory at many values of the axis, or None if that is slow or not possible.

    Powers that change along the series are planned again only if `replan`.
    """
    first, scenario = own[0], own[0].scenario
    fixed = len({plan.powers_w for plan in own}) == 1
    if (
        axis not in _SCENARIO_AXES
        or axis in scenario.conditions.together
        or not first.policy.ack_only
        or first.theory.source
        or scenario.code
    ):
        return None
    if not (fixed and first.lookup.closed_form and axis in ("snr_db", "rate")):
        fixed = False
        slow = _SMOOTH_POINTS * point_s(scenario, first.method) > _MOST_REPLANNING_S
        if slow or not replan or first.method not in get_args(Method):
            return None
    values = [getattr(plan.scenario, axis) for plan in own]
    per_x = values[-1] / series.x[-1] if series.x[-1] else 1.0

    # A user's channel may have been edited since the last chart, or may not be hashable.
    solve = _cached_allocate if is_built_in(scenario.channel) else allocate

    def plan_at(value: float) -> Plan:
        moved = dataclasses.replace(scenario, **{axis: value})  # type: ignore[arg-type]
        if fixed:
            return dataclasses.replace(first, scenario=moved, theory=predict(moved, first.powers_w))
        return solve(moved, first.method, first.powers_w if first.method == "fixed" else None)

    spaced = np.geomspace if axis == "round_interval_s" and values[0] else np.linspace
    between = spaced(values[0], values[-1], _SMOOTH_POINTS)[1:-1].tolist()
    try:
        # Powers chosen in another way, such as for a target or on half a recording, do not recur.
        for plan, value in zip(own[::-1], values[::-1], strict=True):
            if not np.allclose(plan_at(value).theory.expected, plan.theory.expected, 0.01, 0):
                return None
        found = {
            value / per_x: plan_at(value)
            for value in between
            if not np.isclose(value, values, atol=0).any()
        }
    except InputError:
        return None
    return dict(sorted((found | dict(zip(series.x, own, strict=True))).items()))


def curves_of(
    plans: Sequence[Plan],
    axis: SweepAxis | None,
    origins: Sequence[Origin] = (),
    *,
    replan: bool = False,
    labels: Sequence[str] = (),
) -> tuple[TheoryCurve, ...]:
    """With `replan`, each curve may take a few seconds to plan between its points."""
    curves, found = [], series_of(plans, axis, origins)
    labels = chosen_labels([series.label for series in found], labels)
    for series, label in zip(found, labels, strict=True):
        own = [plans[point] for point in series.points]
        dense = _planned_along(own, series, axis, replan) if axis and len(own) > 1 else None
        x, along = (tuple(dense), tuple(dense.values())) if dense else (series.x, tuple(own))
        simulated = bool(origins and origins[series.points[0]].facts["simulated"])
        curves.append(TheoryCurve(dataclasses.replace(series, label=label), x, along, simulated))
    return tuple(curves)


def _bars(quantity: Plotted, placed: Placed, *, total: bool) -> list[tuple[float, ...]]:
    """Each x, with its value and the ends of its total or statistical interval."""
    parts = ("", "total_low", "total_high") if total else ("", "low", "high")
    return [(x, *(quantity.read(row, part) for part in parts)) for x, row in placed]


def marks(
    colour: int, quantity: Plotted, placed: Placed, *, total: bool = False
) -> Iterator[DataSeries]:
    """Estimates with error bars. Where no packet failed, the outage is an upper limit."""
    bars = _bars(quantity, placed, total=total)
    yield trace("measured", "measured", colour, [b for b in bars if b[1] or quantity.metric])
    limits = [(x, high) for x, value, _, high in bars if not (value or quantity.metric)]
    yield trace("upper limit", "limit", colour, limits)


def _theory(colour: int, quantity: Plotted, placed: Placed) -> Iterator[DataSeries]:
    if quantity.metric:
        values = [(x, quantity.read(row, "theory")) for x, row in placed]
        yield trace("theory", "solid", colour, values)
        return
    coded = any(row["paper_outage"] is not None for _, row in placed)
    for column in ("theory", "paper_outage") if coded else ("theory", "bound", "asymptote"):
        if all(row[column] is not None for _, row in placed):
            name, style = _THEORIES[column]
            values = [(x, row[column]) for x, row in placed if row[column] <= 1 + 1e-9]
            values = [(x, outage) for x, outage in values if not 0 < outage < LEAST_OUTAGE]
            yield trace(name, style, colour, values)


def _replay(colour: int, placed: Placed) -> DataSeries:
    """With a low end of 0 where there are too few bursts of loss for an interval."""
    band = []
    for x, row in placed:
        if row["replay"]:
            low = row["replay_low"] if row["replay_has_interval"] else 0.0
            band.append((x, row["replay_outage"], low, row["replay_high"]))
    return trace("replay, 95%", "dashdot", colour, band)


def _measured(colour: int, quantity: Plotted, placed: Placed, brief: bool) -> Iterator[DataSeries]:
    both_intervals = not (brief or quantity.metric)
    if both_intervals:
        totals = [bar for bar in _bars(quantity, placed, total=True) if bar[1]]
        yield trace("total", "total", colour, totals)
    yield from marks(colour, quantity, placed, total=not both_intervals)


def _placed(x: Sequence[float], points: Sequence[PointResult | Plan], by_round: bool) -> Placed:
    rows = rows_of(points[0]) if by_round else map(last_row, points)
    return list(zip(x, rows, strict=True))


def results_chart(
    curves: Sequence[TheoryCurve],
    results: Results,
    axis: SweepAxis | None,
    name: str,
    *,
    brief: bool = False,
) -> Chart:
    """One of the `QUANTITIES` along a sweep; with no `axis`, the outage by round.

    A `brief` one is for a paper: its bars are the total intervals, and it has no secondary curves.
    """
    quantity = QUANTITIES[name]
    by_round = axis is None and name == "outage"
    in_a_row = axis is None and not by_round  # Each has one value, so they stand side by side.
    traces: list[DataSeries] = []
    for colour, curve in enumerate(curves):
        series = curve.series
        theory_x, measured_x = ([colour + 1.0],) * 2 if in_a_row else (curve.x, series.x)
        theory = _placed(theory_x, curve.plans, by_round)
        own = list(_theory(colour, quantity, theory))
        at_points = [(x, row) for x, row in theory if x in measured_x]
        if name == "outage" and any(row["replay"] for _, row in at_points):
            own.append(_replay(colour, at_points))
        if axis not in (None, "rounds") and len(series.x) > 2:
            own = [dataclasses.replace(t, interpolated=len(t.x) <= len(series.x)) for t in own]
        measured: Placed = []
        if results:
            placed = _placed(measured_x, [results[point] for point in series.points], by_round)
            measured = [(x, row) for x, row in placed if row["packets"]]
        own += _measured(colour, quantity, measured, brief)
        kept = (each for each in own if not (brief and each.style in _SECONDARY))
        traces += [
            dataclasses.replace(each, label=series.label, simulated=curve.simulated)
            for each in kept
        ]
    names: dict[Style, dict[str, None]] = {}
    for each in filter(lambda each: each.y, traces):
        names.setdefault(each.style, {})[_MEANINGS.get(each.style, each.kind)] = None
    crowded = len(curves) > _MOST_SERIES_IN_FULL
    key = [
        KeyEntry(" or ".join(texts), style, None, crowded and style in _SECONDARY)
        for style, texts in names.items()
        if not (brief and style in ("solid", "measured"))
    ]
    key += [KeyEntry(curve.series.label, "dots", at) for at, curve in enumerate(curves)]
    title = quantity.title
    if name == "outage":
        title += " after the last round" if axis else " after each round"
    waits = [x for curve in curves for x in curve.x] if axis in _LOG_AXES else [0.0]
    return Chart(
        title,
        "In the order of the key" if in_a_row else axis_title(axis or "round"),
        quantity.axis_title,
        tuple(traces),
        tuple(key),
        log_x=(brief or all(waits)) and max(waits) >= 10 * min(filter(None, waits), default=1.0),
        log_y=name == "outage",
        whole_x=axis in (None, "rounds"),
        about=quantity.about,
        caption=_caption(traces) if brief else "",
    )


def _caption(traces: Sequence[DataSeries]) -> str:
    """What the marks of a paper's chart mean."""
    drawn = [each for each in traces if each.y]
    interpolated = any(each.interpolated and each.style == "solid" for each in drawn)
    between = ", interpolated between the points" if interpolated else ""
    sentences: dict[Style, str] = {
        "measured": "Markers: measured, with total 95% intervals.",
        "limit": "Arrows: upper limits, where no packet was lost.",
        "solid": f"Lines: theory{between}.",
        "dashdot": "Bands: 95% intervals of a replay of the recording; triangles: limits.",
    }
    styles = {each.style for each in drawn}
    return " ".join(sentence for style, sentence in sentences.items() if style in styles)
