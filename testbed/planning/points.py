"""From an experiment to its points, each with powers and theory, and how long that will take.

The figures are seconds of one laptop core. They need only be right to a factor of two or three.
"""

import dataclasses
import itertools
from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import replace

from ...core import Advice, Fading, Method, Plan, Scenario, advise, allocate
from ...core.allocation.methods import allocate_held_out
from ...core.channel.asymptote import power_law
from ...core.channel.link import LIGHT_M_PER_S
from ...core.outage.parameters import MOST_ROUNDS
from ...errors import Fix, InputError, Refused
from ..settings import units
from ..settings.experiment import Experiment
from .own import OWN, code_of, labelled, own_channel, own_policy, with_receiver

MOST_S = 3600.0
_RUN_PREDICTIONS = 13  # evaluations of the theory that a run adds, for its error bars
_SEARCH_PREDICTIONS = 12  # and that a search for the powers makes
_WITHOUT_SEARCH = ("equal", "fixed")


def point_s(scenario: Scenario, method: Method, solves: int = 1, run: bool = False) -> float:
    """An estimate of the seconds that planning one point takes."""
    predict_s = scenario.process.predict_s
    search_s = 0.0 if method in _WITHOUT_SEARCH else 0.05 + _SEARCH_PREDICTIONS * predict_s
    if method == "feedback":
        search_s = 2 * search_s + 0.2 * scenario.rounds
    # The advice on any method but the best compares it with the best, so each costs about that.
    running_s = _RUN_PREDICTIONS * predict_s if run else 0.0
    return solves * (search_s + predict_s) + running_s


def require_affordable(
    points: Sequence[tuple[Scenario, Method]], *, solves: int = 1, run: bool = False
) -> None:
    """Refuse over an hour of computation. Each point `solves` for its powers so many times."""

    def total_s(some: Sequence[tuple[Scenario, Method]]) -> float:
        codes = {(s.rate, s.scheme): min(s.rounds, 4) * s.receiver.curve_s for s, _ in some}
        points_s = sum(point_s(scenario, method, solves, run) for scenario, method in some)
        return sum(codes.values()) + points_s

    if (seconds := total_s(points)) <= MOST_S:
        return
    fits, fixes = [], []
    if count := int(len(points) * MOST_S / seconds):
        fits.append(f"{count:,} of the points at a time")

    def too_long(rounds: int) -> bool:
        return total_s([(replace(s, rounds=min(s.rounds, rounds)), m) for s, m in points]) > MOST_S

    if rounds := bisect_left(range(1, MOST_ROUNDS), True, key=too_long):
        fits.append(f"harq.rounds up to {rounds}")
        fixes.append(Fix(f"Use {rounds} rounds", {"harq.rounds": rounds}))
    if solves == 1 and total_s([(scenario, "fixed") for scenario, _ in points]) <= MOST_S:
        fits.append('power.method = "fixed" or "equal"')
        fixes.append(Fix("Use method equal", {"power.method": "equal", "power.levels": None}))
    raise Refused(
        f"Planning {len(points):,} point(s) would take about {units.duration(seconds)}, and the "
        f"limit is an hour. What would fit: {', or '.join(fits) or 'a quicker receiver'}.",
        fixes=fixes,
    )


Solver = Callable[[Scenario, Method, Sequence[float] | None], Plan]
_SOLVES = 15  # allocations, in a search for a target or a rate


def place_of(scenario: Scenario) -> dict[str, float | int | str]:
    """The values that a sweep can change. The wait is there only if the experiment has one."""
    keys = ("snr_db", "rate", "rounds", "scheme", "round_interval_s")
    return {key: value for key in keys if (value := getattr(scenario, key)) is not None}


def coordinates(plan: Plan) -> dict[str, float | int | str]:
    """The values that tell one point from another."""
    return place_of(plan.scenario) | {"method": plan.method}


def point_label(scenario: Scenario, method: Method) -> str:
    wait_s = scenario.round_interval_s
    return (
        f"{scenario.scheme}, {method}, J = {scenario.rounds}, R = {scenario.rate:g}, "
        f"{scenario.snr_db:.4g} dB"
    ) + ("" if wait_s is None else f", {units.show(wait_s, 's')} apart")


def label(plan: Plan) -> str:
    return point_label(plan.scenario, plan.method)


def channel_of(experiment: Experiment) -> tuple[Fading, tuple[str, ...]]:
    """The experiment's channel, and what the reader of its recording had to say."""
    if (own := own_channel(experiment)) is not None:
        return own, ()
    return experiment.tables.channel.load(experiment.folder, experiment.tables.link.derived())


def points_of(
    experiment: Experiment, channel: Fading, measured_snr_db: float | None = None
) -> list[tuple[Scenario, Method]]:
    """Every combination of the experiment's lists, with the SNR changing fastest."""
    tables = experiment.tables
    derived = tables.link.derived()
    given = (derived["snr_db"],) if "snr_db" in derived else tables.channel.snr_db
    snrs_db = []
    for snr_db in given:
        if (value := measured_snr_db if snr_db == "measured" else snr_db) is None:
            raise InputError('channel.snr_db: "measured" needs a calibrated bench; give --bench.')
        snrs_db.append(value)
    power, harq, coherence_s = tables.power, tables.harq, tables.channel.coherence_s
    code, waits_s = code_of(experiment), harq.round_interval_s or (None,)
    scenarios = [
        Scenario(
            channel,
            snr,
            rate,
            rounds,
            scheme,
            power.average_w,
            power.peak_w,
            coherence_s,
            wait_s,
            code,
            ack_loss=harq.ack_loss,
            frame_time_s=harq.frame_time_s,
            frame_bits=harq.frame_bits,
            round_trip_s=2 * (tables.link.distance_m or 0.0) / LIGHT_M_PER_S,
        )
        for scheme, rounds, wait_s, rate, snr in itertools.product(
            harq.scheme, tables.rounds, waits_s, harq.rate, snrs_db
        )
    ]
    methods = tables.methods
    if experiment.own.policy is not None:
        methods = (OWN,)
    elif experiment.own.channel is not None and "method" not in power.given():
        methods = ("sca",) if power_law(channel) else (tables.best_method,)
    return [(with_receiver(experiment, each), method) for method in methods for each in scenarios]


def levels_for(
    experiment: Experiment, scenario: Scenario, method: Method
) -> Sequence[float] | None:
    levels_w = experiment.tables.power.levels_w
    return levels_w[: scenario.rounds] if levels_w and method == "fixed" else None


def plan_point(
    experiment: Experiment, scenario: Scenario, method: Method, solve: Solver | None = None
) -> Plan:
    """One point's plan. `solve` answers another question than `allocate` does."""
    levels_w, policy = levels_for(experiment, scenario, method), own_policy(experiment, method)
    if solve and policy is not None:
        raise InputError("--target-outage and --best-rate need a built-in method.")
    if solve:
        return labelled(solve(scenario, method, levels_w))
    made = allocate_held_out if experiment.tables.power.holdout else allocate
    return labelled(
        dataclasses.replace(made(scenario, method, levels_w, policy=policy), method=method)
    )


def plan_points(
    experiment: Experiment,
    points: Sequence[tuple[Scenario, Method]],
    progress: Callable[[int, int], None] = lambda done, total: None,
    solve: Solver | None = None,
    *,
    run: bool = False,
) -> tuple[Plan, ...]:
    """Refuses hours of work, counting what a `run` would add to it."""
    require_affordable(points, solves=_SOLVES if solve else 1, run=run)
    plans: list[Plan] = []
    for scenario, method in points:
        progress(len(plans), len(points))
        try:
            plans.append(plan_point(experiment, scenario, method, solve))
        except InputError as error:
            raise InputError(f"{point_label(scenario, method)}: {error}") from error.__cause__
    return tuple(plans)


def advice_for(
    plans: Sequence[Plan], progress: Callable[[int, int], None] = lambda done, total: None
) -> list[tuple[int, Advice]]:
    """Each point's advice, with the point's number. In a sweep, the text names the point."""
    found = []
    for point, each in enumerate(plans):
        progress(point, len(plans))
        prefix = f"{label(each)}: " if len(plans) > 1 else ""
        found += [(point, dataclasses.replace(one, text=prefix + one.text)) for one in advise(each)]
    return found
