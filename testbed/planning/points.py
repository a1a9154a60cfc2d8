"""From an experiment to its points, each with a label, powers and theory."""

import itertools
import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import cast

from ...core import (
    Advice,
    Code,
    Fading,
    Method,
    Plan,
    Scenario,
    advise,
    allocate,
    least_average_power,
    predict,
)
from ...core.allocation.methods import allocate_held_out, held_out
from ...core.channel.turbulence import power_law
from ...core.outage.parameters import MOST_ROUNDS, Conditions
from ...errors import Fix, InputError, Refused
from ..settings import units
from ..settings.channel import MODEL_KEYS
from ..settings.experiment import Experiment, column_of
from .own import OWN, code_of, labelled, own_channel, own_names, own_policy, with_receiver

MOST_S = 3600.0
_RUN_PREDICTIONS = 6  # evaluations of the theory that a run adds, for its error bars
_SEARCH_PREDICTIONS = 12  # and that a search for the powers makes
_SOLVES = 15  # allocations, in a search for a target or a rate
_WITHOUT_SEARCH = ("equal", "fixed")

NOT_OF_THE_LAW = {"snr_db", "coherence_s", "quasi_hz"}  # among the fields of [channel]
_KEYS_OF_MODELS = {f"channel.{key}" for keys in MODEL_KEYS.values() for key in ("model", *keys)}
ELEVATION, TARGET = "link_elevation_deg", "target_outage"  # among a point's conditions
_SCENARIO_FIELDS = ("snr_db", "rate", "rounds", "scheme", "round_interval_s", "ack_loss", "method")
SCHEME_NAMES = {"cc": "HARQ-CC", "ir": "HARQ-IR", "arq": "ARQ"}
_TITLES = {
    "alpha": "α",
    "beta": "β",
    "sigma": "σ",
    "xi": "ξ",
    "link_cn2": "Cn²",
    "ack_loss": "ACK loss",
    "coherence_s": "coherence time",
    "quasi_hz": "quasi-frequency",
    ELEVATION: "elevation",
}

Solver = Callable[[Scenario, Method, Sequence[float] | None], Plan]


def point_s(scenario: Scenario, method: Method, solves: int = 1, run: bool = False) -> float:
    """The seconds that planning a point takes on a laptop's core, to a factor of two or three."""
    predict_s = scenario.process.predict_s
    search_s = 0.0 if method in _WITHOUT_SEARCH else 0.05 + _SEARCH_PREDICTIONS * predict_s
    if method == "feedback":
        search_s = 2 * search_s + 0.2 * scenario.rounds
    # The advice on any method but the best compares it with the best, so each costs about that.
    running_s = _RUN_PREDICTIONS * predict_s if run else 0.0
    solves = max(solves, _SOLVES if target_of(scenario) else 1)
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


def place_of(scenario: Scenario) -> dict[str, float | int | str]:
    """The values that a sweep can change. The wait is there only if the experiment has one."""
    keys = ("snr_db", "rate", "rounds", "scheme", "round_interval_s", "ack_loss")
    place = {key: value for key in keys if (value := getattr(scenario, key)) is not None}
    return place | dict(scenario.conditions.given)


def target_of(scenario: Scenario) -> float | None:
    """The outage that the point's budget is, or is to be, found for."""
    return cast(float | None, dict(scenario.conditions.given).get(TARGET))


def condition_title(name: str) -> str:
    """A condition's name for people, without its unit."""
    ending = "_" + units.unit_of(name).lower().replace("/", "_per_")
    return _TITLES.get(name, name.removeprefix("link_").removesuffix(ending).replace("_", " "))


def condition_text(name: str, value: float | str) -> str:
    if name in ("model", "trace"):
        return str(value)
    if name == ELEVATION:
        return f"{value:g}° elevation"
    if isinstance(value, float):
        unit = units.unit_of(name)
        value = units.show(value, unit) if unit else f"{value:g}"
    return f"{condition_title(name)} = {value}"


def point_label(scenario: Scenario, method: str) -> str:
    parts = [SCHEME_NAMES[scenario.scheme], method, f"J = {scenario.rounds}"]
    parts += [f"R = {scenario.rate:g}", f"{scenario.snr_db:.4g} dB"]
    if scenario.round_interval_s is not None:
        parts.append(f"{units.show(scenario.round_interval_s, 's')} apart")
    if scenario.ack_loss:
        parts.append(condition_text("ack_loss", scenario.ack_loss))
    return ", ".join([*parts, *itertools.starmap(condition_text, scenario.conditions.given)])


def label(plan: Plan) -> str:
    return point_label(plan.scenario, own_names(plan).get("policy") or plan.method)


def channel_of(experiment: Experiment) -> tuple[Fading, tuple[str, ...]]:
    """The channel of an experiment's first variant, and what there is to say of it."""
    tables = experiment.tables
    if (own := own_channel(experiment)) is None:
        channel, notes = tables.channel.load(experiment.folder, tables.link.derived())
    elif ignored := [key for key in experiment.listed if key in _KEYS_OF_MODELS]:
        raise InputError(f"{ignored[0]} is a list, but a channel of your own takes its place.")
    else:
        channel, notes = own, ()
    return channel, (*notes, *filter(None, [tables.link.caution()]))


def channels_of(
    experiment: Experiment,
    load: Callable[[Experiment], tuple[Fading, tuple[str, ...]]] = channel_of,
) -> tuple[list[Fading], tuple[str, ...]]:
    """Each variant's channel, and all their notes. Variants with the same fades share theirs."""
    loaded: dict[object, tuple[Fading, tuple[str, ...]]] = {}
    channels = []
    for variant in experiment.variants():
        key = variant.tables.channel.model_dump_json(exclude=NOT_OF_THE_LAW), variant.tables.link
        if key not in loaded:
            loaded[key] = load(variant)
        channels.append(loaded[key][0])
    said = [note for _, notes in loaded.values() for note in notes]
    if experiment.tables.power.holdout:
        said.append("Powers are chosen on the recording's first half, and judged on its second.")
    harq = experiment.tables.harq
    if harq.frame_bits and len(harq.rate) > 1:
        said.append("Every rate has the same frame_bits and frame_time, so compare throughputs.")
    if experiment.tables.playback.given():
        said.append("[playback] is left out of HARQ. For that campaign, use `fsoharq play`.")
    return channels, tuple(dict.fromkeys(said))


def points_of(
    experiment: Experiment, channels: Sequence[Fading], measured_snr_db: float | None = None
) -> list[tuple[Scenario, Method]]:
    """Every combination of the experiment's lists, with the SNR changing fastest.

    `channels` are from `channels_of`. All the points share one default method.
    """
    variants = experiment.variants()
    if experiment.own.channel is None:
        paper_suits = all(variant.tables.methods == ("sca",) for variant in variants)
    else:
        unsuited = experiment.tables.link.altitude_m or experiment.tables.power.target_outage
        paper_suits = not unsuited and power_law(channels[0]) is not None
    code, points = code_of(experiment), []
    for variant, channel in zip(variants, channels, strict=True):
        methods = variant.tables.power.method
        if experiment.own.policy is not None:
            methods = (OWN,)
        elif "method" not in variant.tables.power.given() and not paper_suits:
            methods = (variant.tables.best_method,)
        scenarios = list(_scenarios(variant, channel, code, measured_snr_db))
        points += [(with_receiver(variant, each), one) for one in methods for each in scenarios]
    return points


def _scenarios(
    variant: Experiment, channel: Fading, code: Code | None, measured_snr_db: float | None
) -> Iterator[Scenario]:
    tables = variant.tables
    power, harq, slant = tables.power, tables.harq, tables.link.downlink
    derived, conditions = tables.link.derived(), _conditions(variant)
    given = (derived["snr_db"],) if "snr_db" in derived else tables.channel.snr_db
    snrs_db = []
    for snr_db in given:
        if (value := measured_snr_db if snr_db == "measured" else snr_db) is None:
            raise InputError('channel.snr_db: "measured" needs a calibrated bench; give --bench.')
        snrs_db.append(value - 2 * slant.loss_db if slant else value)
    for scheme, rounds, wait_s, rate, snr in itertools.product(
        harq.scheme, tables.rounds, harq.round_interval_s or (None,), harq.rate, snrs_db
    ):
        scenario = Scenario(
            channel,
            snr,
            rate,
            rounds,
            scheme,
            power.average_w,
            power.peak_w,
            tables.channel.coherence_s,
            wait_s,
            code,
            ack_loss=harq.ack_loss,
            frame_time_s=harq.frame_time_s,
            frame_bits=harq.frame_bits,
            round_trip_s=tables.link.round_trip_s,
            downlink=slant,
            conditions=conditions,
        )
        if slant and wait_s is None:  # A round follows as soon as the last one's ACK is due.
            due_s = slant.round_trip_s + (scenario.slot_s or 0.0)
            scenario = replace(scenario, round_interval_s=due_s)
        yield scenario


def _conditions(variant: Experiment) -> Conditions:
    tables, derived = variant.tables, []
    listed = variant.listed_values().items()
    given = {name: value for name, value in listed if name not in _SCENARIO_FIELDS}
    if "snr_db" in tables.link.derives() and any(name.startswith("link_") for name in given):
        derived.append("snr_db")
    if tables.link.elevation_deg:
        given[ELEVATION] = tables.link.elevation_deg
        if tables.harq.round_interval_s is None:
            derived.append("round_interval_s")
    if tables.power.target_outage:
        given[TARGET] = tables.power.target_outage
        derived.append("average_w")
    # JSON has no infinity.
    pairs = tuple((name, "inf" if value == math.inf else value) for name, value in given.items())
    return Conditions(pairs, tuple(derived), tuple(map(column_of, tables.run.together or ())))


def _least_power(scenario: Scenario, method: Method, _: Sequence[float] | None) -> Plan:
    return least_average_power(scenario, cast(float, target_of(scenario)), method)


def plan_point(
    experiment: Experiment, scenario: Scenario, method: Method, solve: Solver | None = None
) -> Plan:
    """One point's plan. `solve` answers another question than `allocate` does."""
    power, policy = experiment.tables.power, own_policy(experiment, method)
    levels_w = power.levels_w[: scenario.rounds] if power.levels_w and method == "fixed" else None
    if solve := solve or (_least_power if target_of(scenario) else None):
        if policy is not None:
            raise InputError("A target outage, or the best rate, needs a built-in method.")
        if power.holdout:
            return labelled(held_out(scenario, lambda half: solve(half, method, levels_w)))
        return labelled(solve(scenario, method, levels_w))
    made = allocate_held_out if power.holdout else allocate
    return labelled(replace(made(scenario, method, levels_w, policy=policy), method=method))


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
            message = f"{point_label(scenario, method)}: {error}"
            if (target := target_of(scenario)) and _outage_at_peak(scenario) > target:
                raise Refused(message, fixes=_reachable_targets(points)) from None
            raise InputError(message) from error.__cause__
    return tuple(plans)


def _outage_at_peak(scenario: Scenario) -> float:
    return predict(scenario, [scenario.peak_w] * scenario.rounds).expected[-1]


def _reachable_targets(points: Sequence[tuple[Scenario, Method]]) -> list[Fix]:
    """Raise each target that is too low to the next round figure that every point reaches."""
    worst = max(_outage_at_peak(scenario) for scenario, _ in points)
    step = 10.0 ** math.floor(math.log10(worst))
    least = float(f"{(math.floor(worst / step) + 1) * step:.1g}")
    if least >= 1:
        return []
    targets = list(dict.fromkeys(max(target_of(scenario) or 0, least) for scenario, _ in points))
    value = targets if len(targets) > 1 else least
    return [Fix(f"Use a target outage of {least:g}", {"power.target_outage": value})]


def advice_for(
    plans: Sequence[Plan], progress: Callable[[int, int], None] = lambda done, total: None
) -> list[tuple[int, Advice]]:
    """Each point's advice, with the point's number. In a sweep, the text names the point."""
    found = []
    for point, each in enumerate(plans):
        progress(point, len(plans))
        prefix = f"{label(each)}: " if len(plans) > 1 else ""
        said = (*advise(each), *_missed_target(each))
        found += [(point, replace(one, text=prefix + one.text)) for one in said]
    return found


def _missed_target(plan: Plan) -> Iterator[Advice]:
    """Powers can miss it on a recording's second half, or on fades as they are played."""
    target, outage = target_of(plan.scenario), plan.theory.expected[-1]
    if target and outage > target:
        text = (
            f"These powers were found for an outage of {target:g}, but give {outage:.3g} on the "
            "fades that they are judged on."
        )
        yield Advice(text, warning=True)
