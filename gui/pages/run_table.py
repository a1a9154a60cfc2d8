"""The list of runs, which can be sorted by any column and filtered by any word."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path

from PyQt6.QtCore import Qt
from PyQt6.QtGui import QResizeEvent
from PyQt6.QtWidgets import QTreeWidget, QTreeWidgetItem

from ..jobs.browsing import Listing
from ..widgets.parts import hint_of

COLUMNS = ("Name", "What differs", "Outage", "Ratio to theory", "Status", "Bench", "Started")
_NAME, _DIFFERS, _OUTAGE, _RATIO, _STARTED = 0, 1, 2, 3, 6
_NAME_CHARACTERS, _DIFFERS_PIXELS = 44, 260


class _Row(QTreeWidgetItem):
    def __init__(self, run: Listing) -> None:
        bench = "built-in" if run.own_bench else Path(run.bench_path or "").stem
        if run.simulated:
            bench += ", simulated"
        cells = run.name, run.differs, run.outage.text, run.ratio.text, run.status, bench
        super().__init__([*cells, run.started[:16]])
        self.run = run
        self.words = " ".join((*cells, run.started, run.path.name, *run.notes)).casefold()
        about = run.name, str(run.path), f"{run.packets:,} packets", *run.notes
        self.setToolTip(_NAME, hint_of("\n".join(about)))
        self.setToolTip(_DIFFERS, hint_of(run.differs))

    def _rank(self, column: int) -> tuple[float, str]:
        run = self.run
        value = {_OUTAGE: run.outage.value, _RATIO: run.ratio.value}.get(column, math.inf)
        return value, run.started if column == _STARTED else self.text(column).casefold()

    def __lt__(self, other: QTreeWidgetItem) -> bool:
        column = table.sortColumn() if (table := self.treeWidget()) else _STARTED
        return isinstance(other, _Row) and self._rank(column) < other._rank(column)


class RunList(QTreeWidget):
    def __init__(self) -> None:
        super().__init__()
        self._words: list[str] = []
        self.setHeaderLabels(COLUMNS)
        self.setRootIsDecorated(False)
        self.setAlternatingRowColors(True)
        self.setUniformRowHeights(True)
        self.setSelectionMode(QTreeWidget.SelectionMode.ExtendedSelection)
        self.setSortingEnabled(True)
        self.sortByColumn(_STARTED, Qt.SortOrder.DescendingOrder)
        self.setMinimumHeight(70)
        if header := self.header():
            header.setStretchLastSection(False)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        super().resizeEvent(event)
        self._fit_differences()

    def _fit_differences(self) -> None:
        """They take the spare room. On a small screen, the last columns are scrolled to."""
        others = sum(self.columnWidth(at) for at in range(len(COLUMNS)) if at != _DIFFERS)
        room = view.width() - others if (view := self.viewport()) else 0
        self.setColumnWidth(
            _DIFFERS, max(room, min(self.sizeHintForColumn(_DIFFERS), _DIFFERS_PIXELS))
        )

    @property
    def rows(self) -> list[_Row]:
        items = map(self.topLevelItem, range(self.topLevelItemCount()))
        return [each for each in items if isinstance(each, _Row)]

    @property
    def chosen(self) -> list[Listing]:
        return [each.run for each in self.rows if each.isSelected() and not each.isHidden()]

    def fill(self, runs: Sequence[Listing], chosen: Collection[Path]) -> None:
        """It sends no signal of the selection."""
        self.blockSignals(True)
        self.clear()
        self.addTopLevelItems(rows := [_Row(each) for each in reversed(runs)])
        for each in rows:
            each.setSelected(each.run.path in chosen)
        self._hide_others()
        self.blockSignals(False)
        for column in set(range(len(COLUMNS))) - {_DIFFERS}:
            self.resizeColumnToContents(column)
        widest = min(self.fontMetrics().averageCharWidth() * _NAME_CHARACTERS, self.width() // 4)
        self.setColumnWidth(_NAME, min(self.columnWidth(_NAME), widest))
        self._fit_differences()

    def keep_only(self, text: str) -> None:
        """Show the runs in whose row, file name or notes each word of the text is found."""
        self._words = text.casefold().split()
        self._hide_others()

    def _hide_others(self) -> None:
        for each in self.rows:
            each.setHidden(not all(word in each.words for word in self._words))
            if each.isHidden():
                each.setSelected(False)
