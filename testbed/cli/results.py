"""Stored results (`show`, `export`, `report`, `plot`, `replay`) and theory (`plan`, `figures`)."""

import dataclasses
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from ... import calibration, core, testbed
from ...core.output.files import check_picture
from ...errors import InputError
from ..settings import units
from . import options
from .output import JsonFlag, note, print_json, say, say_result, warn

if TYPE_CHECKING:
    from ..planning.points import Solver
    from ..settings.bench import Bench
    from ..settings.experiment import Experiment


Least = Literal["power", "snr"]


def _say_written(paths: Sequence[Path], json: bool) -> None:
    text = "\n".join(f"Wrote {path}" for path in paths)
    say_result({"files": list(map(str, paths))}, text, json=json)


def show(
    run: options.RunFile,
    verbose: options.VerboseFlag = False,
    json: JsonFlag = False,
) -> None:
    """Print a run's results, also while it is running."""
    from .tables import show_stored

    show_stored(testbed.open_run(run), json=json, verbose=verbose, live=False)


def export(
    run: options.RunFile,
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="A .csv of the data, a .tex table, or a .toml of the settings."
        ),
    ],
    force: options.ForceFlag = False,
    json: JsonFlag = False,
    fades: Annotated[
        int | None,
        typer.Option(metavar="POINT", help="Write the fades that a campaign's point played."),
    ] = None,
) -> None:
    """Write a run as CSV with a summary, as a LaTeX table, or as an experiment file."""
    opened = testbed.open_run(run)
    written = testbed.export(opened, out, fades=fades, overwrite=force)
    if opened.status != "complete":
        warn(f"This run is not complete ({opened.state}). {opened.missing or ''}".strip())
    _say_written(written, json)


def report(
    run: options.RunFile,
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="An .html page, or the plots as .pdf or .png.")
    ],
    force: options.ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Write a self-contained page for the lab book."""
    _say_written([testbed.report(run, out, overwrite=force)], json)


def plot(
    runs: Annotated[
        list[Path],
        typer.Argument(metavar="RUN...", help="Run files, or .toml experiments for theory."),
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE", help="A .pdf, .svg or .png; the numbers go beside it.")
    ],
    quantity: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="outage, throughput, goodput, power (summed over a packet's rounds), mean_power, "
            "delay, latency or latency_p99. By default the outage, or "
            "for a target outage the power.",
        ),
    ] = None,
    axis: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="round, snr_db, rate, rounds, round_interval, average, peak, or another key "
            "that is a list, such as elevation. "
            "auto takes the one that joins the most points.",
        ),
    ] = "auto",
    width: Annotated[
        str, typer.Option(metavar="LENGTH", help='In inches, or such as "89 mm".')
    ] = "3.5",
    label: Annotated[
        list[str] | None,
        typer.Option(metavar="TEXT", help="Once for each series, in place of its usual label."),
    ] = None,
    force: options.ForceFlag = False,
    json: JsonFlag = False,
) -> None:
    """Draw one chart of any runs and experiments, for a paper."""
    from ...core.output.drawing import save_chart
    from ..reporting.comparison import chart_of

    width_in = _inches(width)
    check_picture(out, overwrite=force)
    chart = chart_of(runs, quantity and quantity.lower(), axis, label or ())
    _say_written(save_chart(chart, out, width_in, overwrite=force), json)
    if not json:
        say(f"For its caption: {chart.caption}")


def _inches(text: str) -> float:

    with suppress(ValueError):
        return float(re.sub(r"in(ch(es)?)?$", "", text.strip()))
    with suppress(InputError):
        return units.parse(text, "m") / 0.0254
    raise InputError(
        f'--width: expected inches, such as 3.5, or a length such as "89 mm", not {text!r}.'
    )


def replay(run: options.RunFile, json: JsonFlag = False) -> None:
    """Decode a coded run's stored captures again, and compare the ACKs and NACKs."""
    found = testbed.replay(run)
    if json:
        print_json({"run": str(run), **vars(found)})
    words = found.words()  # It raises an error if any verdict differs.
    if not json:
        say(words)


def _solver(target: float | None, least: Least | None, best_rate: bool) -> "Solver | None":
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


def _say_lengths(scenarios: "Sequence[core.Scenario]", limit: float, json: bool) -> None:
    from ...core.allocation.advice import support_warnings
    from ...drivers.safety.stopping import Stop
    from ..planning.points import require_affordable
    from ..running.setup import reporting_progress
    from .tables import show_schedules
    from .terminal import Terminal

    scenarios, schedules = list(dict.fromkeys(scenarios)), []
    require_affordable([(scenario, "throughput") for scenario in scenarios], solves=5)
    with Terminal() as terminal, reporting_progress(Stop(), terminal) as progress:
        for done, scenario in enumerate(scenarios):
            progress(done, len(scenarios))
            schedules.append(core.best_lengths(scenario, limit))
    for each in schedules:
        for text in support_warnings(each.scenario, each.outage, each.replay):
            warn(text)
    show_schedules(schedules, json=json)


def _try_on_bench(
    plans: "Sequence[core.Plan]",
    experiment: "Experiment",
    bench: "Bench",
    measured: "calibration.Calibration",
) -> None:
    """Refuse or warn, as a run of these plans would."""
    from ..planning import staging
    from ..running.timing import TIMINGS

    staging.check_power(plans, bench, measured)
    tables = experiment.tables
    timing = TIMINGS[tables.run.timing](bench, measured)
    for stage in timing.staged(plans, tables, tables.run.seed or 0).stages:
        for text in stage.warnings:
            warn(text)
    if staging.bench_noise_frames(experiment):
        note(
            "The bench's noise is estimated from its calibration here, and may be 10 dB off. "
            "A run measures it before there is light."
        )


def _answer(scenario: "core.Scenario", least: Least | None, best_rate: bool, holdout: bool) -> str:
    if best_rate:
        return f"Best rate: {scenario.rate:.4g} bit/use"
    if least == "snr":
        place = " at this elevation" if scenario.downlink else ""
        return f"Least SNR{place}: {scenario.snr_db:.2f} dB"
    half = " on the first half" if holdout else ""
    return f"Least power summed over rounds{half}: {units.show(scenario.average_w, 'W')}"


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
    from .tables import say_plans
    from .terminal import Terminal

    solve = _solver(target_outage, least, best_rate)
    loaded = testbed.load_experiment(experiment)
    power, measured = loaded.tables.power, "measured" in loaded.tables.channel.snr_db
    on = (where := testbed.load_bench(bench), where.load_calibration()) if bench else None
    channels, notes = planning.channels_of(loaded)
    snr_db = staging.expected_snr_db(loaded, *on) if on and measured else None
    points = planning.points_of(loaded, channels, snr_db)
    if solve and power.target_outage:
        raise InputError(
            "The file has power.target_outage: give no --target-outage or --best-rate."
        )
    if lengths and power.holdout:
        raise InputError("power.holdout does not go with --lengths.")
    if lengths:
        if target_outage is None or least or on:
            raise InputError("--lengths needs --target-outage, and takes no --least or --bench.")
        _say_lengths([scenario for scenario, _ in points], target_outage, json)
        return
    if "method" not in power.given() and (best_rate or target_outage):
        # The question asks for the best there is, unless the file names a method.
        best: core.Method = "throughput" if best_rate else loaded.tables.best_method
        points = [(scenario, best) for scenario, _ in points]
    with Terminal() as terminal, reporting_progress(Stop(), terminal) as progress:
        plans = planning.plan_points(loaded, points, progress, solve)
        advice = [each for _, each in planning.advice_for(plans, progress)]
    if on:
        _try_on_bench(plans, loaded, *on)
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
        # A design's table has its answers, unless they were found on other fades than it shows.
        in_the_table = len(plans) > 1 and not power.holdout
        for each in plans if solve or (power.target_outage and not in_the_table) else ():
            answer = _answer(each.scenario, least, best_rate, power.holdout)
            say(f"{answer} ({planning.label(each)})")
    for one in advice:
        (warn if one.warning else note if json else say)(one.text)


def figures(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to draw them in.")],
    json: JsonFlag = False,
) -> None:
    """Draw the paper's figures 2 to 4, and outage against the wait between rounds."""
    from .terminal import Terminal

    with Terminal() as terminal:
        paths = testbed.draw_figures(out, partial(terminal.advance, "Drawing"))
    _say_written(paths, json)
