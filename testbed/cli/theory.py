"""`plan` and `figures`."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from ...errors import InputError
from . import options
from .output import JsonFlag, note, print_json, say, warn
from .results import say_written

if TYPE_CHECKING:
    from ...core import Method, Plan, Scenario

Least = Literal["power", "snr"]


def _solver(
    target: float | None, least: Least | None, best_rate: bool
) -> "Callable[[Scenario, Method, Sequence[float] | None], Plan] | None":
    from ... import core

    if best_rate and target is not None:
        raise InputError("Give --best-rate or --target-outage, not both.")
    if target is None:
        if least:
            raise InputError("--least needs --target-outage.")
        return core.best_rate if best_rate else None
    if not 0 < target < 1:
        raise InputError(f"--target-outage: expected a number between 0 and 1, not {target}.")
    if least == "snr":
        return lambda scenario, method, levels_w: core.least_snr(scenario, target, method, levels_w)
    return lambda scenario, method, _: core.least_average_power(scenario, target, method)


def _say_lengths(scenarios: "Sequence[Scenario]", limit: float, json: bool) -> None:
    from ...core import best_lengths
    from ...core.allocation.advice import support_warnings
    from ...drivers.safety.stopping import Stop
    from ..planning.points import place_of, point_label, require_affordable
    from ..running.setup import reporting_progress
    from .tables import say_schedule
    from .terminal import Terminal

    scenarios, schedules = list(dict.fromkeys(scenarios)), []
    require_affordable([(scenario, "throughput") for scenario in scenarios], solves=5)
    with Terminal() as terminal, reporting_progress(Stop(), terminal) as progress:
        for done, scenario in enumerate(scenarios):
            progress(done, len(scenarios))
            schedules.append(best_lengths(scenario, limit))
    for each in schedules:
        for text in support_warnings(each.scenario, each.outage, each.replay):
            warn(text)
    if json:
        found: list[dict[str, Any]] = [place_of(each.scenario) | vars(each) for each in schedules]
        for fields in found:
            if replay := fields.pop("replay"):
                fields["replay"] = dataclasses.asdict(replay)
        print_json({"points": [{k: v for k, v in f.items() if k != "scenario"} for f in found]})
        return
    for each in schedules:
        say_schedule(each, point_label(each.scenario, "throughput"))


def plan(
    experiment: options.ExperimentFile = None,
    bench: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also check that the plan fits this bench.")
    ] = None,
    target_outage: Annotated[
        float | None, typer.Option(metavar="P", help="Find what it takes to reach this outage.")
    ] = None,
    least: Annotated[
        Least | None, typer.Option(help="What --target-outage seeks; by default, the budget P0.")
    ] = None,
    best_rate: Annotated[
        bool, typer.Option("--best-rate", help="Find the rate with the most throughput.")
    ] = False,
    lengths: Annotated[
        bool,
        typer.Option(
            "--lengths", help="Find each ir round's length, for throughput within --target-outage."
        ),
    ] = False,
    verbose: options.VerboseFlag = False,
    json: JsonFlag = False,
) -> None:
    """Compute the power of each round and the theory. Touches no instrument."""
    from ...drivers.safety.stopping import Stop
    from ..planning import points as planning
    from ..planning import staging
    from ..results.series import passes_json
    from ..results.table import point_json
    from ..running.setup import reporting_progress
    from ..settings import units
    from ..settings.bench import load_bench
    from ..settings.experiment import load_experiment
    from .tables import say_plans
    from .terminal import Terminal

    solve = _solver(target_outage, least, best_rate)
    loaded = load_experiment(experiment)
    measured = "measured" in loaded.tables.channel.snr_db
    on = (where := load_bench(bench), where.load_calibration()) if bench else None
    channels, notes = planning.channels_of(loaded)
    snr_db = staging.expected_snr_db(loaded, *on) if on and measured else None
    points = planning.points_of(loaded, channels, snr_db)
    if solve and loaded.tables.power.target_outage:
        raise InputError(
            "The file has power.target_outage: give no --target-outage or --best-rate."
        )
    if lengths and loaded.tables.power.holdout:
        raise InputError("power.holdout does not go with --lengths.")
    if lengths:
        if target_outage is None or least or on:
            raise InputError("--lengths needs --target-outage, and takes no --least or --bench.")
        _say_lengths([scenario for scenario, _ in points], target_outage, json)
        return
    if "method" not in loaded.tables.power.given() and (best_rate or target_outage):
        # The question asks for the best there is, unless the file names a method.
        best: Method = "throughput" if best_rate else loaded.tables.best_method
        points = [(scenario, best) for scenario, _ in points]
    with Terminal() as terminal, reporting_progress(Stop(), terminal) as progress:
        plans = planning.plan_points(loaded, points, progress, solve)
        advice = [each for _, each in planning.advice_for(plans, progress)]
    if on:
        from ..running.timing import TIMINGS

        staging.check_power(plans, *on)
        settings = loaded.tables.run
        staged = TIMINGS[settings.timing].staged(plans, loaded.tables, *on, settings.seed or 0)
        for stage in staged.stages:
            for text in stage.warnings:
                warn(text)
        if staging.dimmed_frames(loaded):
            note(
                "The bench's noise is estimated from its calibration here, and may be 10 dB off. "
                "A run measures it before there is light."
            )
    # Where the link changes from point to point, each point says what it has.
    varies = loaded.tables.link.altitude_m or any(key.startswith("link.") for key in loaded.listed)
    derived = {} if varies else loaded.tables.link.derived()
    for text in notes:
        note(text)
    if json:
        found = [
            point_json(each) | {"history": list(map(dataclasses.asdict, each.history))}
            for each in plans
        ]
        print_json({"points": found} | ({"link": derived} if derived else {}) | passes_json(plans))
    else:
        if derived:
            say("From the link: " + ", ".join(f"{k} = {v:.5g}" for k, v in derived.items()))
        say_plans(plans, verbose=verbose)
        power = loaded.tables.power
        # A design's table has its answers, unless they were found on other fades than it shows.
        in_the_table = len(plans) > 1 and not power.holdout
        for each in plans if solve or (power.target_outage and not in_the_table) else ():
            scenario, half = each.scenario, " on the first half" if power.holdout else ""
            answer = f"Least power summed over rounds{half}: {units.show(scenario.average_w, 'W')}"
            place = " at this elevation" if scenario.downlink else ""
            answer = f"Least SNR{place}: {scenario.snr_db:.2f} dB" if least == "snr" else answer
            answer = f"Best rate: {scenario.rate:.4g} bit/use" if best_rate else answer
            say(f"{answer} ({planning.label(each)})")
    for one in advice:
        (warn if one.warning else note if json else say)(one.text)


def figures(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to draw them in.")],
    json: JsonFlag = False,
) -> None:
    """Draw the paper's figures 2 to 4, and outage against the wait between rounds."""
    from ..reporting.figures import draw_figures
    from .terminal import Terminal

    with Terminal() as terminal:
        paths = draw_figures(out, lambda done, total: terminal.advance("Drawing", done, total))
    say_written(paths, json)
