"""The manual, read from the package's own docs/, so that it needs no network."""

import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from PyQt6.QtCore import Qt, QUrl
from PyQt6.QtGui import (
    QDesktopServices,
    QImage,
    QResizeEvent,
    QTextBlock,
    QTextCursor,
    QTextDocument,
    QTextFrameFormat,
    QTextTable,
)
from PyQt6.QtWidgets import QDialog, QLineEdit, QListWidget, QTextBrowser, QWidget

from ..theme import shade
from .layout import GAP, column, place_low, row, splitter
from .parts import button

_DOCS = Path(__file__).resolve().parents[2] / "docs"
FIRST_PAGE = "operator.md"


def anchor_of(heading: str) -> str:
    """As GitHub makes it."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


class _Page(QTextBrowser):
    """Pictures are as wide as the text, and smoothly scaled."""

    def __init__(self) -> None:
        super().__init__()
        self.setOpenLinks(False)
        self.setProperty("look", "card")
        self._pictures: dict[str, QImage] = {}

    @property
    def text_document(self) -> QTextDocument:
        document = self.document()
        assert document is not None
        return document

    def blocks(self) -> Iterator[QTextBlock]:
        block = self.text_document.begin()
        while block.isValid():
            yield block
            block = block.next()

    def read(self, path: Path) -> None:
        text = path.read_text(encoding="utf-8")
        self.setMarkdown(text if path.suffix == ".md" else f"````\n{text}\n````")
        self.text_document.setDocumentMargin(18)
        names = re.findall(r"!\[[^]]*]\(([^)]+)\)", text)
        self._pictures = {name: QImage(str(path.parent / name)) for name in names}
        self._fit_pictures()
        (whole := QTextCursor(self.text_document)).beginEditBlock()
        for block in self.blocks():
            if (form := block.blockFormat()).headingLevel():
                form.setTopMargin(20 if block.position() else 0)
                form.setBottomMargin(6)
                QTextCursor(block).setBlockFormat(form)
        root = self.text_document.rootFrame()
        for table in root.childFrames() if root else ():
            if isinstance(table, QTextTable):
                rules = table.format()
                rules.setBorderCollapse(True)
                rules.setBorder(1)
                rules.setBorderStyle(QTextFrameFormat.BorderStyle.BorderStyle_Solid)
                rules.setBorderBrush(shade("line"))
                rules.setCellPadding(5)
                rules.setBottomMargin(GAP)
                table.setFormat(rules)
        whole.endEditBlock()

    def _fit_pictures(self) -> None:
        ratio, kind = self.devicePixelRatioF(), QTextDocument.ResourceType.ImageResource.value
        for name, picture in self._pictures.items():
            width = round(ratio * min(picture.width(), max(self.width() - 70, 100)))
            fitted = picture.scaledToWidth(width, Qt.TransformationMode.SmoothTransformation)
            fitted.setDevicePixelRatio(ratio)
            self.text_document.addResource(kind, QUrl(name), fitted)
        self.text_document.markContentsDirty(0, self.text_document.characterCount())

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        self._fit_pictures()
        super().resizeEvent(event)


class Guide(QDialog):
    """Not modal, so that it can stay beside the window."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("fsoharq: guide")
        self.page, self.contents, self._search = _Page(), QListWidget(), QLineEdit()
        self._history: list[str] = []
        self._headings: list[QTextBlock] = []
        self.contents.setProperty("look", "card")
        self.contents.setWordWrap(True)
        self.contents.currentRowChanged.connect(self._scroll_to)
        self.page.anchorClicked.connect(self._follow)
        self._search.setPlaceholderText("Find on this page")
        self._search.returnPressed.connect(self._find)
        self._back = button("Back", self._go_back)
        buttons = self._back, button("Close", self.close)
        for each in buttons:
            each.setAutoDefault(False)  # Enter belongs to the search.
        side = column(self._search, self.contents, row(*buttons))
        self.setLayout(column(splitter("", (side, 220), (self.page, 740)), margin=GAP))

    def open_at(self, link: str) -> None:
        """`link` is a page with an optional anchor, such as "operator.md#past-runs"."""
        if not self.isVisible():
            place_low(self, 980, 1000)
        self.show()
        self.raise_()
        self.activateWindow()
        name, _, anchor = link.partition("#")
        self._history.append(f"{name}#{anchor}")
        self._back.setEnabled(len(self._history) > 1)
        try:
            self.page.read(_DOCS / name)
        except (OSError, UnicodeError):
            self.page.setMarkdown(f"`{name}` is with fsoharq's source, and not in this guide.")
        self._headings = [each for each in self.page.blocks() if each.blockFormat().headingLevel()]
        self.contents.clear()
        for each in self._headings:
            indent = "    " if each.blockFormat().headingLevel() > 2 else ""
            self.contents.addItem(indent + each.text())
        anchors = [anchor_of(each.text()) for each in self._headings]
        self.contents.setCurrentRow(anchors.index(anchor) if anchor in anchors else 0)

    def _scroll_to(self, at: int) -> None:
        document = self.page.text_document
        layout, bar = document.documentLayout(), self.page.verticalScrollBar()
        if at >= 0 and layout and bar:
            layout.blockBoundingRect(document.lastBlock())  # so that the bar has its range
            bar.setValue(round(layout.blockBoundingRect(self._headings[at]).top()) - 2 * GAP)

    def _follow(self, url: QUrl) -> None:
        if url.scheme():
            QDesktopServices.openUrl(url)
            return
        here = self._history[-1].partition("#")[0]
        name = posixpath.normpath(f"{here}/../{url.path()}") if url.path() else here
        self.open_at(f"{name}#{url.fragment()}")

    def _go_back(self) -> None:
        self._history.pop()
        self.open_at(self._history.pop())

    def _find(self) -> None:
        if not self.page.find(self._search.text()):
            self.page.moveCursor(QTextCursor.MoveOperation.Start)
            self.page.find(self._search.text())
