"""Past runs: list, name, overlay, resume, repeat, export and discard them."""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from pathlib import Path

from PyQt6.QtCore import QFile, QSignalBlocker, Qt
from PyQt6.QtGui import QResizeEvent, QShowEvent
from PyQt6.QtWidgets import QComboBox, QLineEdit, QTreeWidget, QTreeWidgetItem, QWidget

from ...core.output.chart import Chart
from ...errors import FsoharqError
from ...testbed.results.words import TextTable
from ...testbed.storage.runfile import claim
from ..control.runner import Runner
from ..control.session import Session
from ..forms.drafts import Draft
from ..jobs import browsing
from ..jobs.browsing import Listing, Overlay
from ..notices import Notice, sentence
from ..qt import one_shot
from ..widgets.chart_view import ChartView, export_figure
from ..widgets.dialogs import choose, choose_output
from ..widgets.layout import GAP, column, row, splitter, tabs
from ..widgets.parts import Elided, button, hint_of, label, text_box
from .side_panels import NoteField

COLUMNS = ("Name", "What differs", "Notes", "Outage", "Ratio", "Status", "Bench", "Started")
_NAME, _DIFFERS, _NOTES, _OUTAGE, _RATIO, _STARTED = 0, 1, 2, 3, 4, 7
_STRETCHED = (_DIFFERS, _NOTES)
_NAME_CHARACTERS, _STRETCHED_PIXELS = 44, 120
_HINT = "Select a run. Hold Ctrl or Shift to overlay several."
_NO_RUNS = "No runs are in this folder yet. Press Start to make one."


class _Row(QTreeWidgetItem):
    def __init__(self, run: Listing) -> None:
        bench = "built-in" if run.own_bench else Path(run.bench_path or "").stem
        bench = ", ".join(filter(None, (bench, "simulated" if run.simulated else "")))
        notes = " ".join("; ".join(run.notes).split())
        cells = run.name, run.differs, notes, run.outage.text, run.ratio.text, run.status, bench
        super().__init__([*cells, run.started[:16]])
        self.run = run
        self.search_text = " ".join((*cells, run.started, run.path.name)).casefold()
        about = run.name, str(run.path), f"{run.packets:,} packets"
        self.setToolTip(_NAME, hint_of("\n".join(about)))
        self.setToolTip(_DIFFERS, hint_of(run.differs))
        self.setToolTip(_NOTES, hint_of("\n".join(run.notes)))
        self.setFlags(self.flags() | Qt.ItemFlag.ItemIsEditable)

    def _sort_key(self, column: int) -> tuple[float, str]:
        run = self.run
        value = {_OUTAGE: run.outage.value, _RATIO: run.ratio.value}.get(column, math.inf)
        return value, run.started if column == _STARTED else self.text(column).casefold()

    def __lt__(self, other: QTreeWidgetItem) -> bool:
        column = table.sortColumn() if (table := self.treeWidget()) else _STARTED
        return isinstance(other, _Row) and self._sort_key(column) < other._sort_key(column)


class _RunList(QTreeWidget):
    def __init__(self) -> None:
        super().__init__()
        self._words: list[str] = []
        self.setHeaderLabels(COLUMNS)
        self.setRootIsDecorated(False)
        self.setAlternatingRowColors(True)
        self.setUniformRowHeights(True)
        self.setSelectionMode(QTreeWidget.SelectionMode.ExtendedSelection)
        self.setEditTriggers(QTreeWidget.EditTrigger.NoEditTriggers)  # Only Rename edits.
        self.setSortingEnabled(True)
        self.sortByColumn(_STARTED, Qt.SortOrder.DescendingOrder)
        self.setMinimumHeight(70)
        if header := self.header():
            header.setStretchLastSection(False)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        super().resizeEvent(event)
        self._stretch_columns()

    def _stretch_columns(self) -> None:
        """Differences and notes share the spare width. On a small screen, the list scrolls."""
        others = sum(self.columnWidth(at) for at in range(len(COLUMNS)) if at not in _STRETCHED)
        room = view.width() - others if (view := self.viewport()) else 0
        notes = max(min(self.sizeHintForColumn(_NOTES), room // 2), _STRETCHED_PIXELS)
        self.setColumnWidth(_NOTES, notes)
        self.setColumnWidth(_DIFFERS, max(room - notes, _STRETCHED_PIXELS))

    @property
    def rows(self) -> list[_Row]:
        items = map(self.topLevelItem, range(self.topLevelItemCount()))
        return [each for each in items if isinstance(each, _Row)]

    @property
    def chosen(self) -> list[Listing]:
        return [each.run for each in self.rows if each.isSelected() and not each.isHidden()]

    def fill(self, runs: Sequence[Listing], chosen: Collection[Path]) -> None:
        """List these runs and select the `chosen`, without emitting a selection signal."""
        with QSignalBlocker(self):
            self.clear()
            self.addTopLevelItems(rows := [_Row(each) for each in reversed(runs)])
            for each in rows:
                each.setSelected(each.run.path in chosen)
            self._apply_filter()
        for index in set(range(len(COLUMNS))) - set(_STRETCHED):
            self.resizeColumnToContents(index)
        widest = min(self.fontMetrics().averageCharWidth() * _NAME_CHARACTERS, self.width() // 4)
        self.setColumnWidth(_NAME, min(self.columnWidth(_NAME), widest))
        self._stretch_columns()

    def keep_only(self, text: str) -> None:
        """Show the runs in whose row, file name or notes each word of the text is found."""
        self._words = text.casefold().split()
        self._apply_filter()

    def _apply_filter(self) -> None:
        for each in self.rows:
            each.setHidden(not all(word in each.search_text for word in self._words))
            if each.isHidden():
                each.setSelected(False)


class _PointTable(QTreeWidget):
    def __init__(self) -> None:
        super().__init__()
        self.setRootIsDecorated(False)
        self.setAlternatingRowColors(True)
        self.setUniformRowHeights(True)
        self.setMinimumHeight(60)

    def fill(self, table: TextTable | None) -> None:
        self.clear()
        self.setHeaderHidden(table is None)
        if table:
            self.setColumnCount(len(table.header))
            self.setHeaderLabels(table.header)
            self.addTopLevelItems(QTreeWidgetItem(cells) for cells in table.rows)
            for index in range(len(table.header)):
                self.resizeColumnToContents(index)


class RunsPage(QWidget):
    """`use` is given a run's settings and its name, and `resume` a run to finish."""

    def __init__(
        self,
        session: Session,
        runner: Runner,
        use: Callable[[Draft, str], None],
        resume: Callable[[Listing], None],
    ) -> None:
        super().__init__()
        self._session, self._runner, self._use = session, runner, use
        self._resume_run = resume
        self._extra_paths: set[Path] = set()  # runs to list beside the folder's
        self._to_select: Path | None = None  # once the list has loaded
        self._overlay: Overlay | None = None
        self.table, self.folder, self.filter = _RunList(), Elided("quiet"), QLineEdit()
        self.table.itemSelectionChanged.connect(self._selected)
        self.filter.setPlaceholderText("Filter by name, setting, date or note")
        self.filter.setClearButtonEnabled(True)
        self.filter.textChanged.connect(self.table.keep_only)
        self._load_timer = one_shot(self, self._load)
        self.chart, self.summary = ChartView(Chart("Outage", blank=_HINT)), text_box()
        self.points, self.warnings = _PointTable(), Elided("caution")
        self.views = tabs({"Points": self.points, "Details": self.summary})
        self.table.itemChanged.connect(self._renamed)
        self._rename = button("Rename", self._edit_name, "Type its new name in the list: F2.")
        self._rename.setShortcut("F2")
        self._discard = button("Move to bin", self._move_to_bin, "The desktop can restore it.")
        self.quantity = QComboBox()
        self.quantity.addItem("Outage")
        self.quantity.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.quantity.activated.connect(self._draw)
        self.note = NoteField(session, lambda: one.path if (one := self._single()) else None)
        self.note.noted.connect(self.refresh)
        self._reuse = button("Use these settings", self._use_one, "Put them on the Experiment tab.")
        self._resume = button("Resume run", self._resume_one, "Measure what is left of this run.")
        self._replay = button("Replay", self._replay_one, "Decode the kept captures again.")
        self._figure = button("Figure…", self._export_figure, "For a paper: PDF, SVG or PNG.")
        self._data = button("Data…", self._export_data, "Every round, and a summary, as CSV.")
        self._report = button("Report…", self._export_report, "One run's results and settings.")
        self._arrange()
        runner.stored.connect(self._include)
        session.changed.connect(self._enable)
        self._enable()

    def _arrange(self) -> None:
        toolbar = row(
            (self.filter, 2),
            (self.folder, 3),
            button("Folder…", self._choose_folder, "Where runs are listed from and stored."),
            button("Open…", self.choose_file, "List a run from elsewhere."),
            button("Refresh", self.refresh),
            self._rename,
            self._discard,
        )
        (hint := Elided("quiet")).set_text("Ctrl-click more runs to overlay them.")
        actions = row(
            self.quantity,
            (hint, 1),
            self._replay,
            self._resume,
            self._reuse,
            label("  Export"),
            self._figure,
            self._data,
            self._report,
        )
        points = column(self.warnings, (self.views, 1), self.note)
        shown = splitter("runs-points", (self.chart, 600), (points, 730))
        parts = (column(toolbar, self.table), 200), (column(actions, (shown, 1)), 380)
        self.setLayout(column(splitter("runs-list", *parts, upright=True), margin=GAP))

    def showEvent(self, _: QShowEvent | None) -> None:
        self.refresh()

    def _include(self, path: Path) -> None:
        self._extra_paths.add(path)
        self._to_select = path
        self.filter.clear()
        self.refresh()

    def refresh(self) -> None:
        files, folder = self._session.files, self._runner.folder
        self.folder.set_text(str(folder))
        if self.isVisible():
            if not self.table.rows:
                self.chart.draw(Chart("Outage", blank="Loading the runs…"))
            files.submit(
                browsing.list_runs, folder, self._extra_paths, updates=self._list, done=self._list
            )

    def _list(self, listings: list[Listing]) -> None:
        chosen = {each.path for each in self.table.chosen}
        if self._to_select and any(each.path == self._to_select for each in listings):
            chosen, self._to_select = {self._to_select}, None
        elif not self.table.rows:
            chosen = {each.path for each in listings[:1]}
        self.table.fill(listings, chosen)
        self._selected()

    def _readable(self) -> list[Listing]:
        return [each for each in self.table.chosen if each.status != "unreadable"]

    def _single(self) -> Listing | None:
        return chosen[0] if len(chosen := self._readable()) == 1 else None

    def _enable(self) -> None:
        one = self._single()
        self._resume.setVisible(bool(one and one.resumable))
        self._resume.setEnabled(self._session.idle)
        self._replay.setVisible(bool(one and one.captures))
        for each in (self._reuse, self._report, self._rename, self.note):
            each.setEnabled(one is not None)
        self._discard.setEnabled(bool(self.table.chosen))
        self._data.setEnabled(bool(self._readable()))
        self._figure.setEnabled(self._overlay is not None)

    def _selected(self) -> None:
        self._overlay = None  # or Figure would export the previous selection
        self._session.files.discard(browsing.overlay)
        self._enable()
        self._load_timer.start(60)  # A drag over many rows loads once.

    def _load(self) -> None:
        paths = [each.path for each in self._readable() or self.table.chosen]
        self.summary.setPlaceholderText("Loading…" if paths else "")
        if paths:
            self._session.files.submit(browsing.overlay, paths, done=self._show, failed=self._clear)
        else:
            self._clear(_HINT if self.table.rows else _NO_RUNS)

    def _show(self, overlay: Overlay) -> None:
        self._overlay = overlay
        self.summary.setPlainText(overlay.summary)
        self.points.fill(overlay.points)
        self._warn(overlay.warnings)
        self._draw()
        self._enable()

    def _clear(self, why: FsoharqError | str) -> None:
        self.summary.clear()
        self.points.fill(None)
        self._warn(())
        self.chart.draw(Chart("Outage", blank=sentence(str(why))))

    def _warn(self, warnings: Sequence[str]) -> None:
        texts = [sentence(each) for each in warnings]
        count = f"{len(texts)} warnings, under Details. " if texts[1:] else ""
        self.warnings.set_text(f"⚠ {count}{' '.join(texts[:1])}", "\n".join(texts[:5]))
        self.warnings.setVisible(bool(texts))

    def _edit_name(self) -> None:
        for each in self.table.rows:
            if each.run == self._single():
                self.table.editItem(each, _NAME)

    def _renamed(self, item: QTreeWidgetItem) -> None:
        def failed(error: FsoharqError) -> None:
            self._session.fail(error)
            self.refresh()

        if not isinstance(item, _Row) or (name := item.text(_NAME).strip()) == item.run.name:
            return
        if name:
            self._session.files.submit(
                browsing.rename, item.run.path, name, done=lambda _: self.refresh(), failed=failed
            )
        else:
            item.setText(_NAME, item.run.name)

    def _move_to_bin(self) -> None:
        moved, kept = [], []
        for run in self.table.chosen:
            # A killed run's last packets are in its -wal file, which must stay with it.
            files = [run.path, *filter(Path.exists, [Path(f"{run.path}-wal")])]
            if claim(run.path).taken():
                kept.append(f"“{run.name}” is being measured, so it was kept.")
            elif all(QFile(str(each)).moveToTrash() for each in files):
                moved.append(f"“{run.name}”")
            else:
                kept.append(f"{run.path} could not be moved. Its disk may have no bin.")
        done = [f"Moved to the bin: {', '.join(moved)}."] if moved else []
        self._session.notify(Notice(" ".join(done + kept), "warning" if kept else "good"))
        self.refresh()

    def _draw(self) -> None:
        if self._overlay:
            chosen = self.quantity.currentText()
            self.quantity.clear()
            self.quantity.addItems(self._overlay.charts)
            self.quantity.setCurrentText(chosen)
            self.chart.draw(self._overlay.charts[self.quantity.currentText()])

    def use_folder(self, folder: Path) -> None:
        self._runner.folder = folder
        self._extra_paths.clear()
        self.refresh()

    def _choose_folder(self) -> None:
        choose(self, "Choose the folder for runs", self._runner.folder, "", self.use_folder)

    def choose_file(self) -> None:
        kinds = "Runs (*.sqlite);;All files (*)"
        choose(self, "Open a run", self._runner.folder, kinds, self._include)

    def _use_one(self) -> None:
        if one := self._single():
            self._session.files.submit(
                browsing.settings_of, one.path, done=lambda text: self._use(Draft(text), one.name)
            )

    def _resume_one(self) -> None:
        if one := self._single():
            self._resume_run(one)

    def _replay_one(self) -> None:
        def done(text: str) -> None:
            self._session.notify(Notice(sentence(text), "good"))

        if one := self._single():
            self._session.notify(Notice(f"Decoding the captures of {one.path.name}…"))
            self._session.files.submit(browsing.replay_run, one.path, done=done)

    def _export_figure(self) -> None:
        if self._overlay:
            chart = self._overlay.printed[self.quantity.currentText()]
            export_figure(self, self._session, self._runner.folder, chart)

    def _export_data(self) -> None:
        self._export(browsing.write_data, ".csv", "Tables (*.csv)", browsing.data_files)

    def _export_report(self) -> None:
        self._export(browsing.write_report, ".html", "Web page (*.html);;Its plots (*.pdf)")

    def _export(
        self,
        job: Callable[..., Sequence[Path]],
        ending: str,
        kinds: str,
        writes: Callable[[Path], Sequence[Path]] = lambda path: (path,),
    ) -> None:
        session, paths = self._session, [each.path for each in self._readable()]
        start = self._runner.folder / f"runs{ending}" if paths[1:] else paths[0].with_suffix(ending)

        write = partial(session.write, job, paths)
        choose_output(self, session, "Export", start, kinds, write, writes)
