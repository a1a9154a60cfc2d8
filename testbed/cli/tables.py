"""Plans and runs, set out for people."""

import dataclasses
import shlex
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from ...core import Plan, Schedule
from ...core.allocation.advice import replay_text
from ...errors import FsoharqError, LaserNotOff
from ..parts.faders import NO_EMULATOR
from ..planning.points import label, place_of, point_label
from ..results import words
from ..results.campaign import Campaign, campaign_lines, campaign_table
from ..results.run import Run, as_stored
from ..results.series import passes_of, point_names
from ..results.table import ResultRow, last_row
from ..settings import units
from ..storage.failures import Displaced
from .output import note, print_json, say, say_table, warn
from .terminal import PlaybackLines, Terminal

if TYPE_CHECKING:
    from ..running.playing import Played


def _say_table(table: words.TextTable) -> None:
    say_table(table.header, table.rows, left=table.left)


def _say_lines(lines: Iterable[object]) -> None:
    for line in lines:
        say(str(line))


def _say_sources(rows: Iterable[ResultRow]) -> None:
    for source in dict.fromkeys(filter(None, (row["theory_source"] for row in rows))):
        say(f"Theory: {source}")


def say_plans(plans: Sequence[Plan], *, verbose: bool) -> None:
    if len(plans) > 1 and not verbose:
        names, shared = point_names(plans)
        say(shared)
        _say_table(words.sweep_table(plans, names))
        _say_sources(map(last_row, plans))
        _say_lines(words.slant_lines(plans))
        return
    for plan in plans:
        say(f"\n{label(plan)}")
        _say_table(words.round_table(plan))
        _say_lines(words.point_lines(plan))
    _say_lines(passes_of(plans))


def show_schedules(schedules: Sequence[Schedule], *, json: bool) -> None:
    if json:
        print_json({"points": list(map(_schedule_json, schedules))})
        return
    for schedule in schedules:
        _say_schedule(schedule)


def _schedule_json(schedule: Schedule) -> dict[str, object]:
    fields = {k: v for k, v in vars(schedule).items() if k not in ("scenario", "replay")}
    replay = {"replay": dataclasses.asdict(schedule.replay)} if schedule.replay else {}
    return {**place_of(schedule.scenario), **fields, **replay}


def _say_schedule(schedule: Schedule) -> None:
    header = ["round", "power", "length (slots)", "outage"]
    rounds = zip(schedule.powers_w, schedule.lengths, schedule.outage, strict=True)
    rows = [
        [str(number), units.show(power_w, "W"), f"{length:.3g}", f"{outage:.4g}"]
        for number, (power_w, length, outage) in enumerate(rounds, 1)
    ]
    if schedule.replay:
        header.append("replay (95%)")
        for index, row in enumerate(rows):
            row.append(replay_text(schedule.replay, index))
    say(f"\n{point_label(schedule.scenario, 'throughput')}")
    say_table(header, rows)
    say(f"Energy of a packet {units.show(schedule.average_power_w, 'W')} × one slot")
    uniform = schedule.uniform_throughput
    compared = "cannot keep the limits" if uniform is None else f"give {uniform:.4g}"
    say(f"Throughput {schedule.throughput:.4g} bit/use; rounds of one length {compared}")


def _bench(run: Run | Campaign) -> str:
    return "SIMULATED bench" if run.simulated else "Measured on the bench"


def _heading(row: ResultRow) -> str:
    packets = f"{row['packets']:,} packets" if row["packets"] else "no packets yet"
    return f"{label(row.plan)}: {packets}"


def _answer(row: ResultRow) -> list[str]:
    agreement = words.agreement_text(row)
    return [words.answer_text(row), agreement[0].upper() + agreement[1:]]


def _say_answer(run: Run, row: ResultRow) -> None:
    """A run of one point, in a few lines."""
    say(f"{_bench(run)}; {_heading(row)}")
    if not row["packets"]:
        return
    plan = row.plan
    powers = "Powers" if plan.policy.ack_only else "Highest powers"
    lines = [*_answer(row), f"{powers} of the rounds: {words.powers_mw(row)} mW"]
    lines += [words.metric_line(metric, row) for metric in words.sweep_metrics(row).values()]
    lines += words.replay_lines(plan)
    if not row["untested"]:
        lines += words.loss_lines(row)
    _say_lines([*lines, *words.caveat_lines(row)])
    _say_sources([row])


def _say_sweep(run: Run, rows: Sequence[ResultRow]) -> None:
    names, shared = point_names([row.plan for row in rows])
    say(f"{_bench(run)}; {shared}")
    _say_table(words.sweep_table(run.points, names))
    _say_sources(rows)
    _say_lines(words.sweep_caveats(run.points))
    outages = [row["outage"] for row in rows if row["failures"] and row["outage"] < 1]
    if len(set(outages)) < len(outages):
        say("Points can measure the very same outage, since one seed gives them the same fades.")


def _say_details(run: Run, rows: Sequence[ResultRow]) -> None:
    say(_bench(run))
    for row in rows:
        say(f"\n{_heading(row)}")
        if row["packets"]:
            _say_lines(_answer(row))
            _say_table(words.round_table(row.result))
            _say_lines(words.point_lines(row.result))
    health = [f"{len(run.faults):,} faults retried"]
    if (drift_db := run.drift_db()) is not None:
        health.append(f"drift {drift_db:+.2f} dB")
        if not run.stages[0].stream:  # Played fades are clipped for shares of the time instead.
            high, low = (sum(row[name] for row in rows) for name in ("clipped_high", "clipped_low"))
            health.append(f"fades clipped {high:,} high and {low:,} low")
    elif run.header.coherence_s and not any(row["overran"] for row in rows):
        health.append("every packet fitted in one coherence time")
    say(f"\n{run.header.sampling.capitalize()} sampling, seed {run.seed}; {'; '.join(health)}")
    _say_lines(run.texts("notice"))


def say_run(run: Run, *, verbose: bool = False) -> None:
    """The answer first. Diagnostics come only where they change it, or with `verbose`."""
    rows = [last_row(result) for result in run.points]
    if verbose:
        _say_details(run, rows)
    elif len(rows) == 1:
        _say_answer(run, rows[0])
    else:
        _say_sweep(run, rows)
    if run.faults and not verbose:
        say(f"Instrument faults that were retried: {len(run.faults):,}")
    if run.faded_by == "laser":
        say(NO_EMULATOR)
    _say_lines(passes_of(run.points))
    _say_notes(run)
    more = "" if verbose else "; `fsoharq show --verbose` gives each round and the diagnostics"
    say(f"Run file: {run.path} ({run.state}){more}")


def _say_notes(run: Run | Campaign) -> None:
    for text in run.notes:
        say(f"Note: {''.join(c if c.isprintable() or c == chr(10) else ' ' for c in text)}")


def _say_campaign(campaign: Campaign) -> None:
    say(_bench(campaign))
    _say_table(campaign_table(campaign.points))
    _say_lines(["", *campaign_lines(campaign)])
    if campaign.faults:
        say(f"Faults of the instruments or the counter: {len(campaign.faults):,}")
    _say_notes(campaign)
    say(f"Run file: {campaign.path} ({campaign.state})")


def show_stored(run: Run | Campaign, *, json: bool, verbose: bool = False, live: bool) -> None:
    """Print its results. If it was followed `live`, its stored warnings have been given already."""
    given = run.texts("warning") if live else []
    for text in run.warnings:
        if text not in given:
            warn(text)
    if json:
        print_json(run.summary())
    elif isinstance(run, Run):
        say_run(run, verbose=verbose)
    else:
        _say_campaign(run)


@contextmanager
def showing_if_unfinished(
    listener: Terminal | PlaybackLines, advice: str, *, json: bool, verbose: bool = False
) -> Iterator[None]:
    """After an error, print what the listener's run file holds, and how to resume it."""
    try:
        yield
    except FsoharqError as error:
        if listener.path and not isinstance(error, LaserNotOff | Displaced):
            with suppress(FsoharqError, OSError):
                show_stored(as_stored(listener.path), json=json, verbose=verbose, live=True)
            note(f"{advice}: fsoharq resume {shlex.quote(str(listener.path))}")
        raise


def show_played(played: "Played", *, json: bool) -> None:
    if json:
        print_json(played.summary())
        return
    marked = " on a SIMULATED bench" if played.simulated else ""
    say(
        f"Played for {played.seconds:.1f} s{marked}, at a mean of "
        f"{units.show_dbm(played.received_w)}, with seed {played.seed}. {played.ended}"
    )
    if played.fidelity:
        say(str(played.fidelity))
        say_table(("", "wanted", "arrived"), played.fidelity.rows(), left=1)
    if played.recorded:
        say(str(played.recorded))
