"""Rows, columns, panels, tabs and splitters, each made in one call."""

from collections.abc import Mapping

from PyQt6.QtCore import QPoint, Qt
from PyQt6.QtWidgets import (
    QBoxLayout,
    QFrame,
    QHBoxLayout,
    QLabel,
    QLayout,
    QScrollArea,
    QSizePolicy,
    QSplitter,
    QTabWidget,
    QVBoxLayout,
    QWidget,
)

Part = QWidget | QLayout | tuple[QWidget | QLayout, int] | None
"""A tuple adds a share of the spare room, and None is spare room."""
Margin = int | tuple[int, int, int, int]  # left, top, right, bottom
GAP = 8


def _filled(layout: QBoxLayout, parts: tuple[Part, ...], margin: Margin, gap: int) -> QBoxLayout:
    sides = margin if isinstance(margin, tuple) else (margin, margin, margin, margin)
    layout.setContentsMargins(*sides)
    layout.setSpacing(gap)
    for part in parts:
        item, share = part if isinstance(part, tuple) else (part, 0)
        if item is None:
            layout.addStretch(1)
        elif isinstance(item, QLayout):
            layout.addLayout(item, share)
        else:
            layout.addWidget(item, share)
    return layout


def row(*parts: Part, margin: Margin = 0, gap: int = GAP) -> QBoxLayout:
    return _filled(QHBoxLayout(), parts, margin, gap)


def column(*parts: Part, margin: Margin = 0, gap: int = GAP) -> QBoxLayout:
    return _filled(QVBoxLayout(), parts, margin, gap)


def banner_row(text: QLabel, buttons: Part) -> QBoxLayout:
    return row((text, 1), buttons, margin=(12, 4, 6, 4))


def delete_widgets(layout: QLayout) -> None:
    while (item := layout.takeAt(0)) and (old := item.widget()):
        old.hide()
        old.deleteLater()


def panel(layout: QLayout, look: str = "") -> QFrame:
    made = QFrame()
    made.setProperty("look", look)
    made.setLayout(layout)
    return made


class _Tabs(QTabWidget):
    """Only the page in view may ask for more room than the screen has."""

    def __init__(self) -> None:
        super().__init__()
        self.currentChanged.connect(self.tabInserted)

    def tabInserted(self, _: int) -> None:
        for page in filter(None, map(self.widget, range(self.count()))):
            shown = page is self.currentWidget()
            policy = QSizePolicy.Policy.Preferred if shown else QSizePolicy.Policy.Ignored
            page.setSizePolicy(policy, policy)


def tabs(pages: Mapping[str, QWidget], look: str = "minor") -> QTabWidget:
    made = _Tabs()
    made.setDocumentMode(True)
    if bar := made.tabBar():
        bar.setDrawBase(False)
        bar.setProperty("look", look)
    for title, page in pages.items():
        made.addTab(page, title)
    return made


def place_low(dialog: QWidget, width: int, height: int) -> None:
    """Keep a dialog below the window's top bar, which must stay in view."""
    if (parent := dialog.parentWidget()) and (window := parent.window()):
        dialog.resize(min(width, window.width() - 40), max(min(height, window.height() - 150), 300))
        corner = window.rect().bottomRight() - dialog.rect().bottomRight()
        dialog.move(window.mapToGlobal(corner - QPoint(corner.x() // 2, 36)))


def scrolling(layout: QLayout, least_width: int = 0) -> QScrollArea:
    area = QScrollArea()
    area.setMinimumWidth(least_width)
    area.setWidgetResizable(True)
    area.setFrameShape(QFrame.Shape.NoFrame)
    area.setWidget(panel(layout))
    return area


def sidebar(*parts: Part, least_width: int = 0) -> QScrollArea:
    """The controls at the left of a page."""
    return scrolling(column(*parts, None, margin=(4, 0, GAP, 0)), least_width)


def splitter(name: str, *parts: tuple[QWidget | QLayout, int], upright: bool = False) -> QSplitter:
    """Each part comes with its size. The window remembers the sizes by `name`."""
    made = QSplitter(Qt.Orientation.Vertical if upright else Qt.Orientation.Horizontal)
    made.setObjectName(name)
    made.setChildrenCollapsible(False)
    made.setHandleWidth(GAP)
    for at, (part, size) in enumerate(parts):
        made.addWidget(panel(part) if isinstance(part, QLayout) else part)
        made.setStretchFactor(at, size // 10)
    made.setSizes([size for _, size in parts])
    return made
