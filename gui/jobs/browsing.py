"""The window's jobs on run files: listing, overlaying, notes and export."""

import functools
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...errors import InputError
from ...testbed.planning.points import label
from ...testbed.reporting.exporting import export, summary_beside
from ...testbed.reporting.series import AXIS_TITLES, Quantity, sweep_axis
from ...testbed.results.run import Run, open_run
from ...testbed.storage import runfile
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

    @property
    def resumable(self) -> bool:
        return self.status in ("stopped", "failed", "interrupted")


@dataclass(frozen=True)
class Overlay:
    charts: dict[Quantity, Chart]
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
    lines += [f"{label(each.plan)}. {headline(each)}" for each in run.points[:_POINTS_LISTED]]
    if len(run.points) > _POINTS_LISTED:
        lines.append("The report and the exported data hold the other points.")
    lines += [f"Warning: {text}" for text in run.warnings]
    if run.faults:
        lines.append(f"{len(run.faults)} fault(s) were retried. The last: {run.faults[-1].text}")
    return "\n".join(lines)


def overlay(_: Port, paths: Sequence[Path]) -> Overlay:
    """Runs on common axes: those of the first sweep among them, or else by round."""
    runs = [open_run(path) for path in paths]
    plans = [[stage.plan for stage in run.stages] for run in runs]
    axis = next(filter(None, map(sweep_axis, plans)), None)
    stems = [path.stem for path in paths]
    simulated = all(run.simulated for run in runs)
    drawn = []
    for run, own in zip(runs, plans, strict=True):
        name = run.path.stem if stems.count(run.path.stem) == 1 else str(run.path)
        marks = [name] * (len(runs) > 1) + ["simulated"] * (run.simulated and not simulated)
        results = {at: each.measured for at, each in enumerate(run.points) if each.measured}
        prefix = "".join(f"{mark}, " for mark in marks)
        drawn.append((curves_of(own, axis, prefix), results))
    charts = {quantity: results_chart(drawn, axis, quantity) for quantity in TITLES}
    if simulated:
        charts = {
            key: replace(each, title=f"{each.title}, SIMULATED") for key, each in charts.items()
        }
    return Overlay(charts, "\n\n".join(map(_summary, runs)))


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
