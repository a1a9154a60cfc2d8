"""Exporting any chart as a figure for print, with its numbers."""

from functools import partial
from pathlib import Path

from PyQt6.QtWidgets import QWidget

from ...chart import Chart
from ..control.session import Session
from ..jobs import exporting
from ..widgets.dialogs import choose_output

_KINDS = "PDF (*.pdf);;SVG (*.svg);;PNG (*.png)"


def export_figure(parent: QWidget, session: Session, folder: Path, chart: Chart) -> None:
    write, start = partial(session.write, exporting.write_figure, chart), folder / "figure.pdf"
    choose_output(parent, session, "Export a figure", start, _KINDS, write, exporting.figure_files)
