"""Any runs and experiments on common axes, as a chart. Nothing here loads matplotlib."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path, PurePath
from typing import Any

from ...core import Fading, Plan, Recording
from ...core.channel import catalogue
from ...core.channel.model import Model
from ...core.checks import one_of
from ...core.output.chart import Chart
from ...errors import InputError
from ..planning.points import condition_text, target_of
from ..results.campaign import Campaign, campaign_chart
from ..results.columns import METRICS
from ..results.curves import QUANTITIES, Results, TheoryCurve, curves_of, results_chart
from ..results.plans import Plans, plan
from ..results.point import PointResult
from ..results.run import Run, RunSource, as_stored, settings_rows
from ..results.series import Origin, SweepAxis, axes_of, facts_of, labels_of, numbered, sweep_axis
from ..results.settings import law_of
from ..results.stored import mark_of
from ..results.table import last_row
from ..settings import units
from ..settings.experiment import (
    Experiment,
    ExperimentSource,
    column_name,
    column_of,
    load_experiment,
)
from ..settings.experiment_tables import ExperimentTables

PlotSource = RunSource | Experiment | Mapping[str, Any] | Plans


@dataclass(frozen=True)
class Planned:
    """An experiment in theory, to be drawn beside runs."""

    origin: Origin
    points: Sequence[PointResult]


def _planned(source: ExperimentSource | Plans) -> Planned:
    if isinstance(source, Plans):
        plans, name, usual, given = source, "", "plan", {}
    else:
        experiment = load_experiment(source)
        plans, tables = plan(experiment), experiment.tables
        name = " ".join(tables.run.name.split())
        usual = Path(source).stem if isinstance(source, str | PathLike) else "experiment"
        given = {"holdout": tables.power.holdout}
        for table in ("channel", "link", "code"):
            values = getattr(tables, table)
            given |= {column_name(table, k): getattr(values, k) for k in values.model_fields_set}
    facts = _shared_facts(plans[0], [each.scenario.channel for each in plans], given)
    origin = Origin(name or usual, bool(name), facts | {"simulated": ""})
    return Planned(origin, [PointResult(each, None, None) for each in plans])


def _origin(run: Run) -> Origin:
    laws = [law_of([stage]) for stage in run.stages]
    facts = _shared_facts(run.stages[0].plan, laws, settings_rows(run)[0])
    facts["status"] = "" if run.status == "complete" else "unfinished"
    facts["simulated"] = "simulated" if run.simulated else ""
    return Origin(run.name, run.name != run.path.stem, facts)


# Settings that move a curve, and that a plan does not show by itself.
_OTHER_SETTINGS = {
    "holdout": "held out",
    "code_noise": "{} noise",
    "timing": "{} timing",
    "quasi_hz": "quasi-frequency {:.4g} Hz",
}
_USUAL = ("added", "stretched")  # which need no mention beside the other kind


def _shared_facts(first: Plan, laws: Sequence[Fading], given: Mapping[str, Any]) -> dict[str, str]:
    """The settings that hold for all of a run's points. The others are among their conditions."""
    facts = {
        key: form.format(given[key])
        for key, form in _OTHER_SETTINGS.items()
        if given.get(key) and given[key] not in _USUAL
    }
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
    if isinstance(channel, Model):
        return catalogue.facts_of(channel)
    if isinstance(channel, Recording):  # Its file's name says more than its size does.
        return {"model": catalogue.name_of(channel)}
    return {"model": catalogue.describe(channel)}


def differences(runs: Sequence[Run]) -> list[str]:
    """For each run, the settings in which the runs are not all alike."""
    found = []
    for run in runs:
        points = [facts_of(stage.plan) for stage in run.stages]
        spans = {k: list(dict.fromkeys(each[k] for each in points if k in each)) for k in points[0]}
        joined = {
            k: " or ".join(v) if len(v) < 3 else f"{v[0]} … {v[-1]}" for k, v in spans.items()
        }
        found.append(joined | dict(_origin(run).facts) | {"simulated": "", "status": ""})
    return labels_of(found)


@dataclass(frozen=True)
class Comparison:
    """The points of runs and experiments, with the curves that they make."""

    results: Results
    axis: SweepAxis | None
    curves: tuple[TheoryCurve, ...]
    mark: str

    @classmethod
    def of(
        cls,
        sources: Sequence[Run | Planned],
        axis: SweepAxis = "auto",
        *,
        replan: bool = False,
        labels: Sequence[str] = (),
    ) -> "Comparison":
        own = [_origin(each) if isinstance(each, Run) else each.origin for each in sources]
        names, origins = numbered([origin.name for origin in own]), []
        for source, origin, name in zip(sources, own, names, strict=True):
            origins += [replace(origin, name=name)] * len(source.points)
        results = [point for source in sources for point in source.points]
        plans = [point.plan for point in results]
        chosen = sweep_axis(plans, origins) if axis == "auto" else None if axis == "round" else axis
        curves = curves_of(plans, chosen, origins, replan=replan, labels=labels)
        mark = mark_of([each for each in sources if isinstance(each, Run)])
        return cls(dict(enumerate(results)), chosen, curves, mark)

    @property
    def quantities(self) -> list[str]:
        """The names of those that every curve has."""
        rows = [last_row(curve.plans[0]) for curve in self.curves]
        shared = [each for each in METRICS if all(each in row.metrics() for row in rows)]
        return ["outage", *(metric.option for metric in shared)]

    def chart(self, quantity: str, *, brief: bool = False) -> Chart:
        chart = results_chart(self.curves, self.results, self.axis, quantity, brief=brief)
        return replace(chart, mark=self.mark)


def _opened(source: Any) -> Run | Campaign | Planned:
    """A file is an experiment if its name ends in .toml, and otherwise a run."""
    named_toml = isinstance(source, str | PathLike) and Path(source).suffix.lower() == ".toml"
    if named_toml or isinstance(source, Experiment | Mapping | Plans):
        return _planned(source)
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
        harq = [each for each in opened if not isinstance(each, Campaign)]
        return _harq_chart(harq, quantity, axis, labels)
    one_of("A playback campaign's quantity", quantity or "loss", ("loss", "outage"))
    chart = campaign_chart(campaigns, _axis_named(str(axis)), labels)
    if not chart.traces:
        raise InputError(f"There is nothing to plot. {chart.blank}")
    return chart


def campaigns_among(runs: Sequence[Run | Campaign | Planned]) -> list[Campaign]:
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
    opened: Sequence[Run | Planned], quantity: str | None, asked: SweepAxis, labels: Sequence[str]
) -> Chart:
    if quantity is None:  # The outage of a design is its target, which says nothing.
        designs = all(target_of(each.points[0].plan.scenario) for each in opened)
        quantity = "power" if designs and asked != "round" else "outage"
    one_of("quantity", quantity, tuple(QUANTITIES))
    axis = _axis_named(str(asked))
    for source in opened:
        name = source.path if isinstance(source, Run) else source.origin.name
        plans = [point.plan for point in source.points]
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
    return Comparison.of(opened, axis, replan=True, labels=labels).chart(quantity, brief=True)
