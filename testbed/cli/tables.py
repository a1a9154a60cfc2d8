"""Plans and runs, set out for people."""

from collections.abc import Iterable, Sequence

from ...core import Plan, Schedule
from ...core.allocation.advice import replay_text
from ..planning.points import label
from ..planning.staging import POWER_STEP_IN_SOFTWARE
from ..results import words
from ..results.point import PointResult
from ..results.run import Run
from ..results.table import ResultRow, last_row
from ..settings import units
from .output import say, say_table

DETAILED_POINTS = 4  # Beyond this, a sweep gets one row a point.


def _say_table(table: words.TextTable) -> None:
    say_table(table.header, table.rows, left=table.left)


def _say_sources(rows: Iterable[ResultRow]) -> None:
    for source in dict.fromkeys(filter(None, (row["theory_source"] for row in rows))):
        say(f"Theory: {source}")


def say_plans(plans: Sequence[Plan], *, full: bool) -> None:
    if len(plans) > DETAILED_POINTS and not full:
        _say_table(words.sweep_table(plans))
        _say_sources(map(last_row, plans))
        return
    for plan in plans:
        say(f"\n{label(plan)}")
        _say_table(words.round_table(plan))
        say("\n".join(words.point_lines(plan)))


def say_schedule(schedule: Schedule, name: str) -> None:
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
    say(f"\n{name}")
    say_table(header, rows)
    say(f"Energy of a packet {units.show(schedule.average_power_w, 'W')} × one slot")
    uniform = schedule.uniform_throughput
    compared = "cannot keep the limits" if uniform is None else f"give {uniform:.4g}"
    say(f"Throughput {schedule.throughput:.4g} bit/use; rounds of one length {compared}")


def _say_point(result: PointResult) -> None:
    row = last_row(result)
    if not row["packets"]:
        say(f"\n{label(result.plan)}: no packets yet")
        return
    say(f"\n{label(result.plan)}: {row['packets']:,} packets, {words.agreement_text(row)}")
    say(words.ratio_clause(row).capitalize())
    _say_table(words.round_table(result))
    say("\n".join(words.point_lines(result)))


def say_run(run: Run, *, full: bool = False) -> None:
    say("SIMULATED bench" if run.simulated else "Measured on the bench")
    rows = [last_row(result) for result in run.points]
    if len(run.points) > DETAILED_POINTS and not full:
        _say_table(words.sweep_table(run.points))
        _say_sources(rows)
        if any(row["power_step_in_software"] for row in rows):
            say(POWER_STEP_IN_SOFTWARE)
        say("Last round only; `show --full` has them all, with the parts of the total interval.")
    else:
        for result in run.points:
            _say_point(result)
    high, low = (sum(row[name] for row in rows) for name in ("clipped_high", "clipped_low"))
    health = [f"{len(run.faults):,} faults retried"]
    if (drift_db := run.drift_db()) is not None:
        health.append(f"drift {drift_db:+.2f} dB")
        if not run.stages[0].stream:  # Played fades are clipped for shares of the time instead.
            health.append(f"fades clipped {high:,} high and {low:,} low")
    elif run.header.coherence_s and not any(row["overran"] for row in rows):
        health.append("every packet fitted in one coherence time")
    say(f"\n{run.header.sampling.capitalize()} sampling, seed {run.seed}; {'; '.join(health)}")
    for text in run.notes:
        say(f"Note: {''.join(c if c.isprintable() or c == chr(10) else ' ' for c in text)}")
    say(f"Run file: {run.path} ({run.state})")
