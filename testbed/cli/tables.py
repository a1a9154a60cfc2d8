"""Plans and runs, set out for people."""

from collections.abc import Iterable, Sequence

from ...core import Agreement, Plan, ReplayOutage, Schedule
from ...core.allocation.support import replay_text
from ..planning.points import label
from ..results.point import (
    PointResult,
    finding_text,
    measured_delay_s,
    outage_text,
    ratio_text,
    total_text,
)
from ..results.run import Run
from ..results.words import plan_lines, result_lines
from ..settings import units
from .output import say, say_table

DETAILED_POINTS = 4  # Beyond this, a sweep gets one row a point.


def _mw(power_w: float) -> str:
    return units.show(power_w, "W")


def _delay_title(plan: Plan) -> tuple[str, ...]:
    return () if plan.scenario.round_interval_s is None else ("delay",)


def _delay(plan: Plan, delay_s: float | None) -> tuple[str, ...]:
    """A cell for the column that only an experiment with a wait has."""
    return ("" if delay_s is None else units.show(delay_s, "s", 3),) * len(_delay_title(plan))


def _replay_title(*replays: ReplayOutage | None) -> tuple[str, ...]:
    return ("replay (95%)",) * any(replays)


def _replay(
    title: tuple[str, ...], replay: ReplayOutage | None, index: int = -1
) -> tuple[str, ...]:
    """A cell for the column that only a timed recording has."""
    return (replay_text(replay, index) if replay else "",) * len(title)


def _curves(plan: Plan, title: str) -> dict[str, tuple[float, ...]]:
    """The theory's columns. That of a code stands beside the paper's, where there is one."""
    theory = plan.theory
    if theory.expected == theory.outage:
        return {title: theory.outage}
    return {"coded": theory.expected, "paper's": theory.outage}


def _predicted(
    curves: dict[str, tuple[float, ...]], replay: ReplayOutage | None, index: int
) -> tuple[str, ...]:
    cells = (f"{curve[index]:.4g}" for curve in curves.values())
    return *cells, *_replay(_replay_title(replay), replay, index)


def _say_sources(plans: Iterable[Plan]) -> None:
    for source in dict.fromkeys(plan.theory.source for plan in plans if plan.theory.source):
        say(f"Theory: {source}")


def say_plans(plans: Sequence[Plan], *, full: bool) -> None:
    if len(plans) > DETAILED_POINTS and not full:
        outage = "coded outage" if plans[0].theory.beside else "outage"
        replays = _replay_title(*(plan.theory.replay for plan in plans))
        header = ("point", "powers (mW)", outage, *replays, "average power", "throughput")
        rows = [
            (
                label(plan),
                " ".join(f"{power_w * 1e3:.4g}" for power_w in plan.powers_w),
                f"{plan.theory.expected[-1]:.4g}",
                *_replay(replays, plan.theory.replay),
                _mw(plan.theory.average_power_w),
                f"{plan.theory.throughput:.4g}",
                *_delay(plan, plan.theory.delay_s),
            )
            for plan in plans
        ]
        say_table(header + _delay_title(plans[0]), rows, left=2)
        _say_sources(plans)
        return
    for plan in plans:
        theory = plan.theory
        curves = _curves(plan, "outage") | {"bound": theory.bound, "asymptote": theory.asymptote}
        shown = {name: curve for name, curve in curves.items() if curve}
        say(f"\n{label(plan)}")
        say_table(
            ("round", "power", *shown, *_replay_title(theory.replay)),
            [
                (str(j + 1), _mw(power_w), *_predicted(shown, theory.replay, j))
                for j, power_w in enumerate(plan.powers_w)
            ],
        )
        say(f"Average power {_mw(theory.average_power_w)}, of P0 = {_mw(plan.scenario.average_w)}")
        say("\n".join([f"Throughput {theory.throughput:.4g} bit/use", *plan_lines(plan)]))


def say_schedule(schedule: Schedule, name: str) -> None:
    rounds = zip(schedule.powers_w, schedule.lengths, schedule.outage, strict=True)
    replays = _replay_title(schedule.replay)
    say(f"\n{name}")
    say_table(
        ("round", "power", "length (slots)", "outage", *replays),
        [
            (
                str(j),
                _mw(power_w),
                f"{length:.3g}",
                f"{outage:.4g}",
                *_replay(replays, schedule.replay, j - 1),
            )
            for j, (power_w, length, outage) in enumerate(rounds, 1)
        ],
    )
    say(f"Energy of a packet {_mw(schedule.average_power_w)} × one slot")
    uniform = schedule.uniform_throughput
    rival = "cannot keep the limits" if uniform is None else f"give {uniform:.4g}"
    say(f"Throughput {schedule.throughput:.4g} bit/use; rounds of one length {rival}")


def _say_point(result: PointResult) -> None:
    plan, measured = result.plan, result.measured
    if measured is None or result.agreement is None:
        say(f"\n{label(plan)}: no packets yet")
        return
    say(f"\n{label(plan)}: {measured.packets:,} packets, {finding_text(result.agreement)}")
    say(ratio_text(result.agreement).capitalize())
    shown, replay = _curves(plan, "theory"), plan.theory.replay
    say_table(
        ("round", "power", "outage", "95% interval", "total", *shown, *_replay_title(replay)),
        [
            (
                str(j + 1),
                _mw(power_w),
                *outage_text(measured, j),
                total_text(result, j),
                *_predicted(shown, replay, j),
            )
            for j, power_w in enumerate(plan.powers_w)
        ],
    )
    low_w, high_w = measured.average_power_interval_w
    say(
        f"Average power {_mw(measured.average_power_w)} ({_mw(low_w)} to {_mw(high_w)}), "
        f"of P0 = {_mw(plan.scenario.average_w)}; theory {_mw(plan.theory.average_power_w)}"
    )
    low, high = measured.throughput_interval
    say(
        f"Throughput {measured.throughput:.4g} bit/use ({low:.4g} to {high:.4g}); "
        f"theory {plan.theory.throughput:.4g}"
    )
    for line in (*plan_lines(plan), *result_lines(result)):
        say(line)


def _row(result: PointResult, replays: tuple[str, ...]) -> tuple[str, ...]:
    plan, measured = result.plan, result.measured
    theory = f"{plan.theory.expected[-1]:.4g}", *_replay(replays, plan.theory.replay)
    if measured is None or result.agreement is None:
        return label(plan), "0", "", "", "", *theory, "", "", "", *_delay(plan, None), ""
    return (
        label(plan),
        f"{measured.packets:,}",
        *outage_text(measured, -1),
        total_text(result, -1),
        *theory,
        _ratio(result.agreement),
        _mw(measured.average_power_w),
        f"{measured.throughput:.4g}",
        *_delay(plan, (measured_delay_s(result) or (None,))[0]),
        finding_text(result.agreement).replace(" with theory", "").replace("a factor of ", "×"),
    )


def _ratio(agreement: Agreement) -> str:
    text = ratio_text(agreement)
    return text.partition("predicted outage ")[2].removeprefix("is ")


def say_run(run: Run, *, full: bool = False) -> None:
    say("SIMULATED bench" if run.simulated else "Measured on the bench")
    if len(run.points) > DETAILED_POINTS and not full:
        replays = _replay_title(*(stage.plan.theory.replay for stage in run.stages))
        header = ("point", "packets", "outage", "95% interval", "total", "theory", *replays)
        say_table(
            (*header, "ratio", "power", "throughput", *_delay_title(run.stages[0].plan), ""),
            [_row(result, replays) for result in run.points],
            left=1,
        )
        _say_sources(result.plan for result in run.points)
        say("Last round only; `show --full` has them all, with the parts of the total interval.")
    else:
        for result in run.points:
            _say_point(result)
    high = sum(result.clipped_high for result in run.points)
    low = sum(result.clipped_low for result in run.points)
    health = [f"{len(run.faults):,} faults retried"]
    if (drift_db := run.drift_db()) is not None:
        health.append(f"drift {drift_db:+.2f} dB")
        if not run.stages[0].stream:  # Played fades are clipped for shares of the time instead.
            health.append(f"fades clipped {high:,} high and {low:,} low")
    elif run.header.coherence_s and not any(result.overran for result in run.points):
        health.append("every packet fitted in one coherence time")
    if clipped := sum(each.streamed.clipped_rounds for each in run.points if each.streamed):
        health.append(f"{clipped:,} rounds clipped by the oscilloscope")
    say(f"\n{run.header.sampling.capitalize()} sampling, seed {run.seed}; {'; '.join(health)}")
    for text in run.notes:
        say(f"Note: {''.join(c if c.isprintable() or c == chr(10) else ' ' for c in text)}")
    say(f"Run file: {run.path} ({run.state})")
