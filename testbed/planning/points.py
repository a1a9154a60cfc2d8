"""From an experiment to its points, each with powers and theory."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

from ...core import Advice, Channel, Fading, Method, Plan, Scenario, advise, allocate
from ...core.channel.recording import Recording
from ...errors import InputError
from ..settings.experiment import Experiment, ExperimentSource, load_experiment


def coordinates(plan: Plan) -> dict[str, float | int | str]:
    """The five values that tell one point from another."""
    scenario = plan.scenario
    return {
        "snr_db": scenario.snr_db,
        "rate": scenario.rate,
        "rounds": scenario.rounds,
        "scheme": scenario.scheme,
        "method": plan.method,
    }


def point_label(scenario: Scenario, method: Method) -> str:
    return (
        f"{scenario.scheme}, {method}, J = {scenario.rounds}, R = {scenario.rate:g}, "
        f"{scenario.snr_db:.4g} dB"
    )


def label(plan: Plan) -> str:
    return point_label(plan.scenario, plan.method)


def channel_of(experiment: Experiment) -> tuple[Fading, tuple[str, ...]]:
    """The experiment's channel, and what the reader of its recording had to say."""
    table = experiment.tables.channel
    if table.trace is None:
        shapes = {"alpha": table.alpha, "beta": table.beta, "xi": table.xi}
        derived = experiment.tables.link.derived()
        return Channel(*(derived.get(key, value) for key, value in shapes.items())), ()
    from ...calibration.fit.recording import recording_of
    from ...calibration.tables import read_trace

    try:
        trace = read_trace(experiment.folder / table.trace, **table.reading_options())
        return recording_of(trace), trace.notes
    except InputError as error:
        hint = " Each option is a key of [channel]: --sample-rate is sample_rate."
        raise InputError(f"channel.trace: {error}{hint if ' --' in str(error) else ''}") from None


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
    power = tables.power
    return [
        (Scenario(channel, snr_db, rate, rounds, scheme, power.average_w, power.peak_w), method)
        for method, scheme, rounds, rate, snr_db in itertools.product(
            tables.methods, tables.harq.scheme, tables.rounds, tables.harq.rate, snrs_db
        )
    ]


def levels_for(
    experiment: Experiment, scenario: Scenario, method: Method
) -> Sequence[float] | None:
    levels_w = experiment.tables.power.levels_w
    return levels_w[: scenario.rounds] if levels_w and method == "fixed" else None


def plan_points(
    experiment: Experiment,
    points: Sequence[tuple[Scenario, Method]],
    progress: Callable[[int, int], None] = lambda done, total: None,
    solve: Callable[[Scenario, Method, Sequence[float] | None], Plan] = allocate,
) -> tuple[Plan, ...]:
    plans: list[Plan] = []
    for scenario, method in points:
        progress(len(plans), len(points))
        try:
            plans.append(solve(scenario, method, levels_for(experiment, scenario, method)))
        except InputError as error:
            raise InputError(f"{point_label(scenario, method)}: {error}") from None
    return tuple(plans)


def plan(
    experiment: ExperimentSource = None, *, measured_snr_db: float | None = None
) -> tuple[Plan, ...]:
    """The powers and theory of each point of an experiment. Touches no instrument."""
    experiment = load_experiment(experiment)
    return plan_points(
        experiment, points_of(experiment, channel_of(experiment)[0], measured_snr_db)
    )


def advice_for(plans: Sequence[Plan]) -> list[tuple[int, Advice]]:
    """Each point's advice, with the point's number. In a sweep, the text names the point."""
    found = []
    for point, each in enumerate(plans):
        advice = list(advise(each))
        channel = each.scenario.channel
        if isinstance(channel, Recording) and (
            short := channel.too_short_for(each.theory.outage[-1])
        ):
            advice.append(Advice(short, warning=True))
        prefix = f"{label(each)}: " if len(plans) > 1 else ""
        found += [(point, dataclasses.replace(one, text=prefix + one.text)) for one in advice]
    return found
