"""The window's jobs on run files: listing, overlaying, notes and export."""

import functools
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from ...core.output.chart import Chart
from ...errors import InputError
from ...testbed.planning.detection import detection_of
from ...testbed.planning.points import label
from ...testbed.reporting.comparison import Comparison, campaigns_among, differences
from ...testbed.reporting.exporting import export, export_together, summary_beside
from ...testbed.results.campaign import (
    Campaign,
    campaign_chart,
    campaign_lines,
    campaign_table,
    loss_text,
)
from ...testbed.results.curves import QUANTITIES
from ...testbed.results.run import Run, as_stored, reading
from ...testbed.results.series import facts_of, labels_of, passes_of
from ...testbed.results.table import last_row
from ...testbed.results.words import TextTable, interval_text, outage_text, point_lines
from ...testbed.running.replaying import replay
from ...testbed.settings.own import KINDS
from ...testbed.storage import runfile
from ..charts import signal
from ..charts.point import MARKS, TOO_FEW, headline, informative, outcome_of
from ..forms.drafts import Draft
from ..notices import reworded
from .playing import BUILT_IN_FILE
from .worker import JobContext

_POINTS_LISTED = 200
_PARTIAL_LIST_AFTER_S = 0.5


class Cell(NamedTuple):
    """A cell of the list, and the number that it is sorted by."""

    text: str = ""
    value: float = math.inf


_BLANK = Cell()


@dataclass(frozen=True)
class Listing:
    """A file that cannot be read has the status "unreadable", and the reason as its `differs`."""

    path: Path
    status: str
    name: str
    differs: str = ""  # the settings in which it is unlike the others listed
    started: str = ""
    packets: int = 0
    simulated: bool = False
    own_bench: bool = False  # the built-in simulated one
    bench_path: str | None = None
    captures: bool = False
    notes: tuple[str, ...] = ()
    outage: Cell = _BLANK
    ratio: Cell = _BLANK
    campaign: bool = False

    @property
    def resumable(self) -> bool:
        if self.campaign and self.own_bench:  # Its file does not describe those instruments.
            return False
        return self.status in ("stopped", "failed", "interrupted")


@dataclass(frozen=True)
class Overlay:
    charts: dict[str, Chart]  # by name
    printed: dict[str, Chart]  # as `fsoharq plot` draws them
    summary: str
    points: TextTable
    warnings: tuple[str, ...]


def _listing(run: Run | Campaign) -> Listing:
    header = run.header
    listing = Listing(
        run.path,
        run.status,
        run.name,
        started=time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(header.created_s)),
        simulated=run.simulated,
        bench_path=header.bench_path,
        notes=tuple(run.notes),
    )
    if isinstance(run, Run):
        packets = sum(counts.tally.packets for counts in run.counts)
        own_bench = header.simulator is not None
        return replace(listing, packets=packets, own_bench=own_bench, captures=bool(run.decodings))
    counted = sorted((each for each in run.points if each["sent"]), key=lambda each: each["loss"])
    losses = " to ".join(dict.fromkeys(map(loss_text, counted[:1] + counted[-1:])))
    return replace(
        listing,
        differs="playback campaign",
        packets=sum(each["sent"] for each in counted),
        own_bench=run.simulated and Path(header.bench_path or "").name == BUILT_IN_FILE,
        outage=Cell(losses, counted[0]["loss"]) if counted else _BLANK,
        campaign=True,
    )


def read_listing(_: JobContext, path: Path) -> Listing:
    return _listing(as_stored(path))


def _results(run: Run) -> tuple[Cell, Cell]:
    """The last round's outage and its ratio to theory; of a sweep, their spans."""
    found = [outcome_of(each) for each in run.points if each.measured]
    found.sort(key=lambda each: each.value)
    if not found:
        return _BLANK, _BLANK
    off = " ⚠" if any(each.agreement == "differs" for each in found) else ""
    found = [each for each in found if each.outage != TOO_FEW] or found[:1]
    ratios = sorted((each for each in found if each.times), key=lambda each: each.times) or found
    outage = " to ".join(dict.fromkeys((found[0].outage, found[-1].outage)))
    ratio = " to ".join(dict.fromkeys((ratios[0].ratio, ratios[-1].ratio)))
    return Cell(outage, found[0].value), Cell(ratio + off, ratios[-1].times or math.inf)


@functools.lru_cache(1024)
def _cached_run(path: Path, _changed_ns: int) -> Run | Campaign:
    return as_stored(path)


def _differences(runs: Sequence[Run]) -> list[str]:
    """Runs of the same link are told apart by how they measured it."""
    links = differences(runs)
    efforts = [
        (
            f"precision {100 * header.precision:g}%" if header.precision else "",
            f"{'up to ' if header.precision else ''}{header.packets:,} packets",
            f"{header.sampling} sampling",
        )
        for header in (run.header for run in runs)
    ]
    alike: dict[str, set[tuple[str, ...]]] = {}
    for link, effort in zip(links, efforts, strict=True):
        alike.setdefault(link, set()).add(effort)
    found = []
    for link, effort in zip(links, efforts, strict=True):
        own = [each for at, each in enumerate(effort) if any(o[at] != each for o in alike[link])]
        found.append(", ".join(filter(None, (link, *own))))
    return found


def list_runs(job: JobContext, folder: Path, others: set[Path]) -> list[Listing]:
    """The runs in a folder, and `others`, the newest first. Results that are slow come second."""
    stored, unreadable = [], []
    for path in filter(Path.is_file, {*folder.glob("*.sqlite"), *others}):
        try:
            known = _cached_run(path, path.stat().st_mtime_ns)
            stored.append(known if known.status == "complete" else as_stored(path))
        except InputError as error:
            unreadable.append(Listing(path, "unreadable", path.stem, str(error)))
    stored.sort(key=lambda run: (run.header.created_s, run.path), reverse=True)
    found = list(map(_listing, stored))
    runs = {at: run for at, run in enumerate(stored) if isinstance(run, Run)}
    for at, words in zip(runs, _differences([*runs.values()]) if runs else (), strict=True):
        found[at] = replace(found[at], differs=words)
    send_at = time.monotonic() + _PARTIAL_LIST_AFTER_S
    for at, run in runs.items():
        if time.monotonic() > send_at:
            job.send(found + unreadable)
            send_at = math.inf
        outage, ratio = _results(run)
        found[at] = replace(found[at], outage=outage, ratio=ratio)
    return found + unreadable


def settings_of(_: JobContext, path: Path) -> str:
    """The run's experiment as it was written, with its recording's whole path."""
    run = as_stored(path)
    draft = Draft(run.header.experiment)
    for key, (kind, _group) in KINDS.items():
        name = run.own.get(kind) if isinstance(run, Run) else None
        if name and name not in str(draft.get(key)).lower():
            raise InputError(f"This run's {kind}, {name}, was given in Python. Repeat it there.")
    if trace := run.settings().get("channel", {}).get("trace"):
        draft.set("channel.trace", trace)
    draft.set("run.name", None)  # The window gives it back, marked once a setting is changed.
    return draft.text


def _summary(run: Run | Campaign) -> str:
    """Paragraphs: the run, what its reader must know, and then each point."""
    bench = "SIMULATED bench, " if run.simulated else ""
    heading = f"{run.name}: {reworded(run.state)}\n{bench}seed {run.seed}, in {run.path.name}"
    notes = [f"Note: {text}" for text in run.notes]  # The user's words are never reworded.
    return "\n\n".join([heading, *notes, *map(reworded, _findings(run))])


def _findings(run: Run | Campaign) -> list[str]:
    parts = [f"Warning: {text}" for text in run.warnings]
    if run.faults:
        parts.append(f"{len(run.faults)} instrument fault(s). The last: {run.faults[-1].text}")
    if isinstance(run, Campaign):
        return [*parts, *campaign_lines(run)]
    parts += map(str, passes_of(run.points))
    for each in run.points[:_POINTS_LISTED]:
        lines = headline(each), *point_lines(each)
        parts.append("\n• ".join((label(each.plan), *lines)))
    if len(run.points) > _POINTS_LISTED:
        parts.append("The report and the exported data hold the other points.")
    return parts


def _points(runs: Sequence[Run]) -> TextTable:
    """The last round of each point, which is named by what sets it apart."""
    results = [(run, each) for run in runs for each in run.points]
    labels = labels_of([facts_of(each.plan) for _, each in results])
    rows = []
    for name, (run, result) in zip(labels, results, strict=True):
        row, outcome = last_row(result), outcome_of(result)
        cells = {
            "Point": f"{run.name}: {name}" if len(runs) > 1 else name,
            "Outage": outage_text(row) if informative(result) else outcome.outage,
            "Total 95% interval": interval_text("total_low", "total_high", row),
            "Theory": row.text("theory", 3),
            "Ratio": outcome.ratio + MARKS[outcome.agreement],
            "Packets": row.text("packets"),
        }
        rows.append(cells | {each.title: row.text(each.name) for each in row.metrics()})
    header = list(dict.fromkeys(title for cells in rows for title in cells))
    return TextTable(header, [[cells.get(title, "") for title in header] for cells in rows], 1)


def _bit_errors(run: Run, prefix: str) -> list[signal.Errors]:
    with reading(run.path) as db:
        found = [
            signal.stored_errors(db, at, form, prefix + label(plan))
            for at, plan in enumerate(stage.plan for stage in run.stages)
            if (form := detection_of(plan).form)
        ]
    return [each._replace(simulated=run.simulated) for each in found]


def _with_mark_in_title(chart: Chart) -> Chart:
    return replace(chart, title=", ".join(filter(None, (chart.title, chart.mark))))


def _campaign_overlay(runs: Sequence[Campaign]) -> Overlay:
    chart = campaign_chart(runs)
    return Overlay(
        charts={chart.title: _with_mark_in_title(chart)},
        printed={chart.title: chart},
        summary="\n\n".join(map(_summary, runs)),
        points=campaign_table([point for run in runs for point in run.points]),
        warnings=tuple(text for run in runs for text in run.warnings),
    )


def overlay(_: JobContext, paths: Sequence[Path]) -> Overlay:
    stored = [as_stored(path) for path in paths]
    if campaigns := campaigns_among(stored):
        return _campaign_overlay(campaigns)
    runs = [each for each in stored if isinstance(each, Run)]
    found, errors = Comparison.of(runs), []
    titles = {name: QUANTITIES[name].title for name in found.quantities}
    charts = {title: found.chart(name) for name, title in titles.items()}
    for run in runs:
        errors += _bit_errors(run, f"{run.name}, " if len(runs) > 1 else "")
    if errors:
        charts["Bit errors"] = replace(signal.errors_chart(errors), mark=charts["Outage"].mark)
    printed = charts | {title: found.chart(name, brief=True) for name, title in titles.items()}
    charts = {title: _with_mark_in_title(each) for title, each in charts.items()}
    warnings = tuple(text for run in runs for text in run.warnings)
    return Overlay(charts, printed, "\n\n".join(map(_summary, runs)), _points(runs), warnings)


def replay_run(_: JobContext, path: Path) -> str:
    return replay(path).words()


def note(_: JobContext, path: Path, text: str) -> None:
    runfile.add_note(path, text)


def rename(_: JobContext, path: Path, name: str) -> None:
    runfile.rename(path, name)


def data_files(out: Path) -> tuple[Path, Path]:
    return out, summary_beside(out)


def write_data(_: JobContext, paths: Sequence[Path], out: Path) -> tuple[Path, ...]:
    """Every round, and a summary beside it. The window has asked about replacing."""
    runs = [as_stored(path) for path in paths]
    if len(runs) == 1:
        return export(runs[0], out, overwrite=True)
    return export_together(runs, out)


def write_report(_: JobContext, paths: Sequence[Path], out: Path) -> tuple[Path, ...]:
    from ...testbed.reporting.page import report

    report(as_stored(paths[0]), out, overwrite=True)
    return (out,)


def figure_files(out: Path) -> tuple[Path, Path]:
    return out, out.with_suffix(".csv")


def write_figure(_: JobContext, chart: Chart, out: Path) -> tuple[Path, ...]:
    from ...core.output.drawing import save_chart

    return save_chart(chart, out, overwrite=True)
