"""Writing any selection of runs as data, one as a report, and any chart as a figure."""

from collections.abc import Sequence
from pathlib import Path

from ...chart import Chart
from ...testbed.reporting.exporting import export, export_together, summary_beside
from ...testbed.results.run import open_run
from .worker import Port


def data_files(out: Path) -> tuple[Path, Path]:
    return out, summary_beside(out)


def write_data(_: Port, paths: Sequence[Path], out: Path) -> tuple[Path, ...]:
    """Every round, and a summary beside it. The window has asked about replacing."""
    runs = [open_run(path) for path in paths]
    if len(runs) == 1:
        return export(runs[0], out, overwrite=True)
    return export_together(runs, out)


def write_report(_: Port, paths: Sequence[Path], out: Path) -> tuple[Path, ...]:
    from ...testbed.reporting.page import report

    report(open_run(paths[0]), out, overwrite=True)
    return (out,)


def figure_files(out: Path) -> tuple[Path, Path]:
    return out, out.with_suffix(".csv")


def write_figure(_: Port, chart: Chart, out: Path) -> tuple[Path, ...]:
    from ...drawing import save_chart

    return save_chart(chart, out, overwrite=True)
