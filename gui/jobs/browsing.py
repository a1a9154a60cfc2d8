"""The window's jobs on run files: listing, overlaying, notes and export."""

import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError
from ...testbed.planning.points import coordinates, label
from ...testbed.reporting.exporting import export, summary_beside
from ...testbed.reporting.series import AXIS_TITLES, sweep_axis
from ...testbed.results.run import Run, open_run, reading
from ...testbed.results.words import plan_lines, result_lines
from ...testbed.running.replaying import replay
from ...testbed.storage import runfile
from ..charts import signal
from ..charts.chart import Chart
from ..charts.curves import TITLES, curves_of, results_chart
from ..charts.point import headline
from .worker import Port

_POINTS_LISTED = 200


@dataclass(frozen=True)
class Listing:
    """A file that cannot be read has the status "unreadable", and the reason as its `what`."""

    path: Path
    status: str
    what: str
    started: str = ""
    packets: int = 0
    simulated: bool = False
    own_bench: bool = False  # the built-in simulated one
    bench_path: str | None = None
    coded: bool = False

    @property
    def resumable(self) -> bool:
        return self.status in ("stopped", "failed", "interrupted")


@dataclass(frozen=True)
class Overlay:
    charts: dict[str, Chart]  # by name
    summary: str


def _started(run: Run) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(run.header.created_s))


def _listing(path: Path) -> Listing:
    try:
        run = open_run(path)
    except InputError as error:
        return Listing(path, "unreadable", str(error))
    header, plans = run.header, [stage.plan for stage in run.stages]
    along = f", by {AXIS_TITLES[axis].partition(' (')[0]}" if (axis := sweep_axis(plans)) else ""
    return Listing(
        path,
        run.status,
        label(plans[0]) if len(plans) == 1 else f"{len(plans)} points{along}",
        _started(run),
        sum(counts.tally.packets for counts in run.counts),
        run.simulated,
        header.simulator is not None,
        header.bench_path,
        plans[0].scenario.code is not None,
    )


@functools.lru_cache(4096)
def _remembered(path: Path, _changed_ns: int) -> Listing:
    return _listing(path)


def list_runs(_: Port, folder: Path, others: Sequence[Path]) -> list[Listing]:
    """The runs in a folder, and `others`, the newest first."""
    found = []
    for path in {*folder.glob("*.sqlite"), *others}:
        if path.is_file():
            known = _remembered(path, path.stat().st_mtime_ns)
            found.append(known if known.status == "complete" else _listing(path))
    return sorted(found, key=lambda each: (each.started, each.path), reverse=True)


def _summary(run: Run) -> str:
    reason = run.reason or run.status
    state = reason if reason.startswith(run.status) else f"{run.status} ({reason})"
    lines = [f"{run.path.name}: {state}{', SIMULATED bench' * run.simulated}, seed {run.seed}"]
    lines[0] += f", begun {_started(run)}"
    if len(run.warnings) > 1:
        lines[0] += f". {len(run.warnings)} warnings follow the results."
    lines += [f"Note: {text}" for text in run.notes]
    for each in run.points[:_POINTS_LISTED]:
        lines.append(f"{label(each.plan)}. {headline(each)}")
        lines += [f"    {line}" for line in (*result_lines(each), *plan_lines(each.plan))]
    if len(run.points) > _POINTS_LISTED:
        lines.append("The report and the exported data hold the other points.")
    lines += [f"Warning: {text}" for text in run.warnings]
    if run.faults:
        lines.append(f"{len(run.faults)} fault(s) were retried. The last: {run.faults[-1].text}")
    return "\n".join(lines)


def _bit_errors(run: Run, prefix: str) -> list[signal.Errors]:
    with reading(run.path) as db:
        return [
            signal.stored_errors(db, at, code.format(plan.scenario.rate), prefix + label(plan))
            for at, plan in enumerate(stage.plan for stage in run.stages)
            if (code := plan.scenario.code)
        ]


def overlay(_: Port, paths: Sequence[Path]) -> Overlay:
    """Runs on common axes: those of the first sweep that suits them all, or else by round."""
    runs = [open_run(path) for path in paths]
    plans = [[stage.plan for stage in run.stages] for run in runs]
    places = [coordinates(plan) for own in plans for plan in own]
    swept = filter(None, map(sweep_axis, plans))
    axis = next((each for each in swept if all(each in place for place in places)), None)
    stems = [path.stem for path in paths]
    simulated = all(run.simulated for run in runs)
    drawn, errors = [], []
    for run, own in zip(runs, plans, strict=True):
        name = run.path.stem if stems.count(run.path.stem) == 1 else str(run.path)
        marks = [name] * (len(runs) > 1) + ["simulated"] * (run.simulated and not simulated)
        prefix = "".join(f"{mark}, " for mark in marks)
        drawn.append((curves_of(own, axis, prefix), dict(enumerate(run.points))))
        errors += _bit_errors(run, prefix)
    waits = all("round_interval_s" in place for place in places)
    charts = {
        title: results_chart(drawn, axis, quantity)
        for quantity, (title, _) in TITLES.items()
        if waits or quantity != "delay"
    }
    if errors:
        charts["Bit errors"] = signal.errors_chart(errors)
    if simulated:
        charts = {
            key: replace(each, title=f"{each.title}, SIMULATED") for key, each in charts.items()
        }
    return Overlay(charts, "\n\n".join(map(_summary, runs)))


def replay_run(_: Port, path: Path) -> str:
    return replay(path).verdict()


def note(_: Port, path: Path, text: str) -> None:
    runfile.add_note(path, text)


def written_by_export(out: Path) -> tuple[Path, ...]:
    return (out, summary_beside(out)) if out.suffix == ".csv" else (out,)


def export_run(_: Port, path: Path, out: Path) -> tuple[Path, ...]:
    """Data, plots or the report, by the ending of `out`. The window has asked about replacing."""
    if out.suffix == ".csv":
        return export(open_run(path), out, overwrite=True)
    from ...testbed.reporting.page import report

    report(open_run(path), out, overwrite=True)
    return (out,)
