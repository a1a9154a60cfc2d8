"""What each method would do at one point of an experiment."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from ...core import Fading, Method, Plan, Scenario, allocate
from ...errors import InputError
from ...testbed.planning.points import advice_for, channel_of, levels_for, point_label, points_of
from ...testbed.planning.staging import measured_snr_db
from ...testbed.settings.bench import Bench
from ...testbed.settings.experiment import Experiment, parse_experiment
from ..charts.chart import Chart, key_of, trace
from .worker import Port

POWERS, METHODS, STEPS = "Power of each round", "Predicted outage", "Convergence of sca"
_allocate = functools.lru_cache(256)(allocate)
_channels: dict[object, Fading] = {}


@dataclass(frozen=True)
class Preview:
    """`labels` name every point, and the rest is of number `point`."""

    labels: tuple[str, ...]
    point: int
    powers: Chart
    methods: Chart
    steps: Chart
    advice: tuple[str, ...]


def _channel(experiment: Experiment) -> Fading:
    """A recording is read again only when it, or the way to read it, has changed."""
    table = experiment.tables.channel
    if table.trace is None or not (path := experiment.folder / table.trace).is_file():
        return channel_of(experiment)[0]
    key = path, path.stat().st_mtime_ns, table.model_dump_json(exclude={"snr_db"})
    if key not in _channels:
        _channels.clear()
        _channels[key] = channel_of(experiment)[0]
    return _channels[key]


def preview(port: Port, text: str, folder: Path, point: int, bench: Bench | None) -> Preview:
    """Tells of the point's own method first, as the others can take a second."""
    port.control.check()
    experiment = parse_experiment(text, folder)
    snr_db = None
    if "measured" in experiment.tables.channel.snr_db:
        if bench is None:
            raise InputError('A "measured" SNR has no preview until a calibrated bench is chosen.')
        snr_db = measured_snr_db(bench, bench.load_calibration())
    points = points_of(experiment, _channel(experiment), snr_db)
    labels, point = tuple(point_label(*each) for each in points), min(point, len(points) - 1)
    scenario, method = points[point]

    def solve(each: Method) -> Plan:
        port.control.check()
        levels_w = levels_for(experiment, scenario, each)
        return _allocate(scenario, each, levels_w and tuple(levels_w))

    own = solve(method)
    powers, waiting = _powers(own), "Working…"
    early = Chart(METHODS, blank=waiting), Chart(STEPS, blank=waiting)
    port.tell(Preview(labels, point, powers, *early, ()))
    plans: dict[str, Plan] = {}
    problems = {}
    for each in get_args(Method):
        try:
            plans[each] = solve(each)
        except InputError as error:
            problems[each] = str(error)
    steps = _steps(plans["sca"]) if "sca" in plans else Chart(STEPS, blank=problems["sca"])
    advice = tuple(one.text for _, one in advice_for([own]))
    return Preview(labels, point, powers, _methods(scenario, plans, method), steps, advice)


def _powers(plan: Plan) -> Chart:
    scenario = plan.scenario
    rounds = [(float(j), 1e3 * power_w) for j, power_w in enumerate(plan.powers_w, 1)]
    spent_mw = 1e3 * plan.theory.average_power_w
    traces = (
        trace(f"{plan.method}, spending {spent_mw:.4g} mW on average", "bars", 0, rounds),
        trace("Pmax", "level", 1, [(1.0, 1e3 * scenario.peak_w)]),
        trace("P0", "level", None, [(1.0, 1e3 * scenario.average_w)]),
    )
    return Chart(POWERS, "Round", "mW", traces, key_of(traces), whole_x=True)


def _methods(scenario: Scenario, plans: Mapping[str, Plan], chosen: str) -> Chart:
    rows = {
        name: (float(x), plan.theory.outage[-1]) for x, (name, plan) in enumerate(plans.items())
    }
    traces = (
        trace("chosen", "bars", 0, [rows[chosen]]),
        trace("other methods", "bars", 6, [row for name, row in rows.items() if name != chosen]),
    )
    names = tuple(f"{name}\n{outage:.3g}" for name, (_, outage) in rows.items())
    title = f"{METHODS} after round {scenario.rounds}"
    return Chart(title, "", "Probability", traces, key_of(traces), log_y=True, x_names=names)


def _steps(plan: Plan) -> Chart:
    rows = [(float(step), each.objective) for step, each in enumerate(plan.history)]
    traces = (trace("line", "solid", 0, rows), trace("steps", "dots", 0, rows))
    return Chart(STEPS, "Iteration", "Asymptotic outage", traces, log_y=True, whole_x=True)
