"""Past runs: browse, overlay, resume and export."""

from pathlib import Path

from PyQt6.QtCore import Qt, QTimer
from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import QComboBox, QHeaderView, QTreeWidget, QTreeWidgetItem, QWidget

from ...errors import FsoharqError, StorageError
from ...files import replacing
from ..charts.chart import Chart
from ..control.notices import Notice, sentence
from ..control.runner import Runner
from ..control.session import Session
from ..jobs import browsing
from ..jobs.browsing import Listing, Overlay
from ..plotting.chart_view import KEYED_HEIGHT, ChartView
from ..widgets.dialogs import choose, choose_output
from ..widgets.parts import GAP, Elided, button, column, label, row, splitter, text_box
from .side_panels import NoteField

_COLUMNS = ("Run", "Status", "Bench", "Packets", "Experiment")
_EXPORTS = {
    "Data…": ("Every round, and a summary, as CSV.", "csv", "Tables (*.csv)"),
    "Plots…": ("Figures for print.", "pdf", "PDF (*.pdf);;PNG (*.png);;SVG (*.svg)"),
    "Report…": ("One page with results, plots and settings.", "html", "Web pages (*.html)"),
}
_HINT = "Select a run. Hold Ctrl or Shift to overlay several."


class RunsPage(QWidget):
    def __init__(self, session: Session, runner: Runner) -> None:
        super().__init__()
        self._session, self._runner = session, runner
        self._listings: list[Listing] = []
        self._others: set[Path] = set()
        self._wanted: Path | None = None  # to be selected when the list comes
        self._overlay: Overlay | None = None
        self._asked = 0
        self.table, self.folder = QTreeWidget(), Elided("quiet")
        self.table.setHeaderLabels(_COLUMNS)
        self.table.setRootIsDecorated(False)
        self.table.setAlternatingRowColors(True)
        self.table.setSelectionMode(QTreeWidget.SelectionMode.ExtendedSelection)
        if header := self.table.header():
            header.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        self.table.itemSelectionChanged.connect(self._selected)
        self._choosing = QTimer(self)
        self._choosing.setSingleShot(True)
        self._choosing.timeout.connect(self._load)
        self.chart, self.summary = ChartView(Chart("Outage", blank=_HINT)), text_box()
        self.chart.setMinimumHeight(KEYED_HEIGHT)
        self.quantity = QComboBox()
        self.quantity.addItem("Outage")
        self.quantity.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.quantity.activated.connect(self._draw)
        self.note = NoteField(session, lambda: one.path if (one := self._one()) else None)
        self.note.noted.connect(self._load)
        self._resume = button("Resume run", self._resume_one, "Measure what is left of this run.")
        self._replay = button("Replay", self._replay_one, "Decode the kept captures again.")
        self._exports = [
            button(text, lambda text=text: self._export(text), hint)  # type: ignore[misc]
            for text, (hint, *_) in _EXPORTS.items()
        ]
        self._how = Elided("quiet")
        self._how.say("Ctrl-click more runs to overlay them.")
        self._picture = button("Save picture…", self._save_picture, "This chart, as it is shown.")
        left = column(
            row(
                button("Folder…", self._choose_folder, "Where runs are listed from and stored."),
                button("Open…", self._choose_run, "List a run from elsewhere."),
                button("Refresh", self.refresh),
                (self.folder, 1),
            ),
            self.table,
            row(self._resume, self._replay, None, label("Export"), *self._exports),
        )
        words = column(self.summary, self.note)
        below = splitter("runs-right", (self.chart, 400), (words, 130), upright=True)
        right = column(row(self.quantity, (self._how, 1), self._picture), (below, 1))
        self.setLayout(column(splitter("runs", (left, 640), (right, 700)), margin=GAP))
        runner.stored.connect(self._include)
        session.changed.connect(self._enable)
        self._enable()

    def showEvent(self, _: QShowEvent | None) -> None:
        self.refresh()

    def _include(self, path: Path) -> None:
        self._others.add(path)
        self._wanted = path
        self.refresh()

    def refresh(self) -> None:
        session, folder = self._session, self._runner.folder
        self.folder.say(str(folder))
        if self.isVisible():
            others = tuple(self._others)
            session.files.submit(
                browsing.list_runs, folder, others, done=self._list, failed=session.fail
            )

    def _list(self, listings: list[Listing]) -> None:
        chosen = {each.path for each in self._chosen()}
        if any(each.path == self._wanted for each in listings) and self._wanted:
            chosen, self._wanted = {self._wanted}, None
        self.table.blockSignals(True)
        self.table.clear()
        self._listings = listings
        for each in listings:
            bench = "simulated" if each.simulated else Path(each.bench_path or "").stem
            cells = each.path.stem, each.status, bench, f"{each.packets:,}", each.what
            item = QTreeWidgetItem(self.table, cells)
            item.setTextAlignment(3, Qt.AlignmentFlag.AlignRight | Qt.AlignmentFlag.AlignVCenter)
            item.setSelected(each.path in chosen)
        self.table.blockSignals(False)
        self._selected()

    def _chosen(self) -> list[Listing]:
        rows = sorted(map(self.table.indexOfTopLevelItem, self.table.selectedItems()))
        return [self._listings[at] for at in rows]

    def _one(self) -> Listing | None:
        chosen = self._chosen()
        return chosen[0] if len(chosen) == 1 and chosen[0].status != "unreadable" else None

    def _enable(self) -> None:
        one = self._one()
        self._resume.setEnabled(bool(one and one.resumable and self._session.idle))
        self._replay.setVisible(bool(one and one.coded))
        for each in (*self._exports, self.note):
            each.setEnabled(one is not None)
        self._picture.setEnabled(self._overlay is not None)

    def _selected(self) -> None:
        self._enable()
        self._choosing.start(60)  # A drag over many rows loads once.

    def _load(self) -> None:
        self._asked = asked = self._asked + 1

        def show(overlay: Overlay | FsoharqError | str) -> None:
            if asked == self._asked:
                self._overlay = overlay if isinstance(overlay, Overlay) else None
                self.summary.setPlainText(self._overlay.summary if self._overlay else "")
                self.chart.draw(
                    Chart("Outage", blank="" if self._overlay else sentence(str(overlay)))
                )
                self._draw()
                self._enable()

        if paths := [each.path for each in self._chosen()]:
            self._session.files.submit(browsing.overlay, paths, done=show, failed=show)
        else:
            show(_HINT if self._listings else "No runs are in this folder yet.")

    def _draw(self) -> None:
        if self._overlay:
            chosen = self.quantity.currentText()
            self.quantity.clear()
            self.quantity.addItems(self._overlay.charts)
            self.quantity.setCurrentText(chosen)
            self.chart.draw(self._overlay.charts[self.quantity.currentText()])

    def _choose_folder(self) -> None:
        def use(folder: Path) -> None:
            self._runner.folder = folder
            self._others.clear()
            self.refresh()

        choose(self, "Choose the folder for runs", self._runner.folder, "", use)

    def _choose_run(self) -> None:
        kinds = "Runs (*.sqlite);;All files (*)"
        choose(self, "Open a run", self._runner.folder, kinds, self._include)

    def _resume_one(self) -> None:
        if one := self._one():
            self._runner.resume(one.path, one.own_bench, one.bench_path)

    def _replay_one(self) -> None:
        if one := self._one():
            session = self._session
            session.tell(Notice(f"Decoding the captures of {one.path.name}…"))
            session.files.submit(
                browsing.replay_run,
                one.path,
                done=lambda text: session.tell(Notice(text, "good")),
                failed=session.fail,
            )

    def _wrote(self, paths: tuple[Path, ...]) -> None:
        self._session.tell(Notice(f"Wrote {' and '.join(map(str, paths))}.", "good"))

    def _export(self, what: str) -> None:
        if (one := self._one()) is None:
            return
        session, (_, ending, kinds) = self._session, _EXPORTS[what]

        def write(out: Path) -> None:
            session.tell(Notice(f"Writing {out.name}…"))
            session.files.submit(
                browsing.export_run, one.path, out, done=self._wrote, failed=session.fail
            )

        start, title = one.path.with_suffix(f".{ending}"), f"Export {one.path.stem}"
        choose_output(self, session, title, start, kinds, write, browsing.written_by_export)

    def _save_picture(self) -> None:
        self.chart.draw_now()
        picture = self.chart.picture()

        def write(out: Path) -> None:
            with replacing(out, overwrite=True) as draft:
                if not picture.save(str(draft), "PNG"):
                    raise StorageError(f"Cannot write {out}.")
            self._wrote((out,))

        start = self._runner.folder / "overlay.png"
        choose_output(self, self._session, "Save the picture", start, "PNG (*.png)", write)
