"""What each method would do at one point of an experiment."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

from ...calibration import Calibration
from ...core import Fading, Method, Plan, Scenario
from ...core.outage.parameters import Conditions
from ...core.output.chart import Chart, key_of, trace
from ...errors import InputError
from ...testbed.operations.simulated import simulated_bench
from ...testbed.planning.detection import Captures
from ...testbed.planning.points import (
    NOT_OF_THE_LAW,
    channel_of,
    channels_of,
    plan_point,
    point_label,
    points_of,
    require_affordable,
    target_of,
)
from ...testbed.planning.staging import Stage, advice_on, expected_snr_db
from ...testbed.results.table import last_row, rows_of
from ...testbed.results.words import point_lines
from ...testbed.running.setup import reporting_progress
from ...testbed.running.timing import Real
from ...testbed.settings.bench import Bench
from ...testbed.settings.experiment import Experiment, parse_experiment
from .bench import built_in_config
from .worker import JobContext

POWERS, METHODS, STEPS = "Power of each round", "Predicted outage", "Convergence of sca"
_QUICKEST_FIRST: tuple[Method, ...] = ("equal", "fixed", "constant", "sca", "exact")
_SLOWEST: tuple[Method, ...] = ("throughput", "feedback")
_AT_ONCE_S, _MOST_KEPT, _MOST_RECORDINGS = 0.005, 256, 4
_plans: dict[object, Plan] = {}
_channels: dict[object, tuple[Fading, tuple[str, ...]]] = {}


@dataclass(frozen=True)
class Preview:
    """`labels` name every point, and the rest is of number `point`. A method may be `solving`."""

    labels: tuple[str, ...]
    point: int
    powers: Chart
    methods: Chart
    steps: Chart
    figures: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()
    solving: str = ""


def _channel(experiment: Experiment) -> tuple[Fading, tuple[str, ...]]:
    """A recording is read again only when it, or the way to read it, has changed."""
    table = experiment.tables.channel
    if table.trace is None or not (path := experiment.folder / table.trace).is_file():
        return channel_of(experiment)
    key = path, path.stat().st_mtime_ns, table.model_dump_json(exclude=NOT_OF_THE_LAW)
    if key not in _channels:
        if len(_channels) >= _MOST_RECORDINGS:
            del _channels[next(iter(_channels))]
        _channels[key] = channel_of(experiment)
    return _channels[key]


def preview(job: JobContext, text: str, folder: Path, point: int, bench: Bench | None) -> Preview:
    """Sends each method as it is solved, the point's own first, as some take seconds."""
    job.control.check()
    experiment = parse_experiment(text, folder)
    snr_db = None
    if "measured" in experiment.tables.channel.snr_db:
        if bench is None:
            raise InputError('A "measured" SNR has no preview until a calibrated bench is chosen.')
        snr_db = expected_snr_db(experiment, bench, bench.load_calibration())
    points = points_of(experiment, channels_of(experiment, _channel)[0], snr_db)
    labels, point = tuple(point_label(*each) for each in points), min(point, len(points) - 1)
    scenario, method = points[point]

    if scenario.process.predict_s > _AT_ONCE_S or not scenario.receiver.closed_form:
        working = Chart(POWERS, blank="Working… This takes a few seconds.")
        job.send(Preview(labels, point, working, Chart(METHODS), Chart(STEPS), solving=method))
    require_affordable([(scenario, method)])
    with reporting_progress(job.control, lambda _: None):
        planned = _solved(experiment, scenario, method)
        own = (staged := _as_run(experiment, planned, bench)).plan
        plans, lines = {method: own}, tuple(point_lines(own))
        shown = Preview(labels, point, _powers(own), _methods(plans, method), Chart(STEPS), lines)
        best = scenario.receiver.best_method
        if target_of(scenario):  # The other methods get the budget that this one needs.
            found_w = planned.scenario.average_w
            scenario = replace(scenario, average_w=found_w, conditions=Conditions())
        for each in dict.fromkeys((*_QUICKEST_FIRST, best, *_SLOWEST)):
            job.control.check()
            job.send(replace(shown, solving=each))
            try:
                solved = planned if each == method else _solved(experiment, scenario, each)
                plans[each] = own if each == method else _as_run(experiment, solved, bench).plan
            except InputError as error:
                steps = Chart(STEPS, blank=str(error))
            else:
                steps = _steps(solved)
            shown = replace(shown, methods=_methods(plans, method))
            if each == "sca":
                shown = replace(shown, steps=steps)
            elif each == best:
                advice = [one.text for _, one in advice_on([planned], [staged])]
                advice += filter(None, [experiment.tables.link.caution()])
                shown = replace(shown, advice=tuple(advice))
    return shown


def _solved(experiment: Experiment, scenario: Scenario, method: Method) -> Plan:
    power = experiment.tables.power
    key = scenario, method, power.holdout, power.levels_w if method == "fixed" else None
    if key not in _plans:
        if len(_plans) >= _MOST_KEPT:
            _plans.clear()
        _plans[key] = plan_point(experiment, scenario, method)
    return _plans[key]


@functools.cache
def _built_in_for_real_timing() -> tuple[Bench, Calibration]:
    """For its calibration. Its instruments are gone by the time that it is returned."""
    with simulated_bench(replace(built_in_config(), **Captures.simulator | Real.simulator)) as made:
        return made


def _as_run(experiment: Experiment, plan: Plan, bench: Bench | None) -> Stage:
    """In real timing, a run's theory is that of its own round interval and its fades as played."""
    tables = experiment.tables
    if tables.run.timing != "real":
        return Stage(plan, 0.0)
    bench, calibration = (bench, bench.load_calibration()) if bench else _built_in_for_real_timing()
    return Real(bench, calibration).staged([plan], tables, tables.run.seed or 0).stages[0]


def _powers(plan: Plan) -> Chart:
    scenario = plan.scenario
    rounds = [(row.index + 1.0, 1e3 * row["power_w"]) for row in rows_of(plan)]
    at_most = "" if plan.policy.ack_only else ", at most"
    traces = (
        trace(f"{plan.method}{at_most}", "bars", 0, rounds),
        trace("Pmax", "level", 1, [(1.0, 1e3 * scenario.peak_w)]),
        trace("P0", "level", None, [(1.0, 1e3 * scenario.average_w)]),
    )
    about = (
        "A round is sent only if the one before failed. Pmax limits each round. P0 limits the sum "
        "of a packet's rounds, averaged over packets."
    )
    if idle := [str(j) for j, power_w in enumerate(plan.powers_w, 1) if not power_w]:
        noun = "rounds" if len(idle) > 1 else "round"
        about = f"This method gives no power to {noun} {', '.join(idle)}. {about}"
    return Chart(POWERS, "Round", "mW", traces, key_of(traces), whole_x=True, about=about)


def _methods(plans: Mapping[Method, Plan], chosen: Method) -> Chart:
    solved = [each for each in dict.fromkeys((*get_args(Method), chosen)) if each in plans]
    last = [last_row(plans[name]) for name in solved]
    heights = [row.bound() or row["theory"] for row in last]
    rows = {name: (float(x), heights[x]) for x, name in enumerate(solved)}
    paper = [(float(x), row["paper_outage"]) for x, row in enumerate(last) if row["paper_outage"]]
    traces = (
        trace("chosen", "bars", 0, [rows[chosen]]),
        trace("other methods", "bars", 6, [row for name, row in rows.items() if name != chosen]),
        trace("information receiver", "dots", 1, paper),
    )
    names = tuple(f"{name}\n{last[x].text('theory', 3)}" for x, name in enumerate(solved))
    about = "The share of packets that each way of choosing the powers would lose, in theory."
    title = f"{METHODS} after round {plans[chosen].scenario.rounds}"
    return Chart(
        title, "", "Probability", traces, key_of(traces), log_y=True, x_names=names, about=about
    )


def _steps(plan: Plan) -> Chart:
    rows = [(float(step), each.objective) for step, each in enumerate(plan.history)]
    traces = (trace("line", "solid", 0, rows), trace("steps", "dots", 0, rows))
    about = "The method sca lowers its high-SNR approximation of the outage, step by step."
    return Chart(STEPS, "Iteration", "Asymptote", traces, log_y=True, whole_x=True, about=about)
