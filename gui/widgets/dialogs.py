"""Menus and dialogs. None is modal, so the off button can always be pressed."""

import itertools
import platform
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from PyQt6.QtCore import Qt, qVersion
from PyQt6.QtGui import QAction, QFontDatabase, QKeySequence
from PyQt6.QtWidgets import (
    QAbstractButton,
    QCheckBox,
    QDialog,
    QFileDialog,
    QMenu,
    QMenuBar,
    QPlainTextEdit,
    QWidget,
)

from ... import __version__
from ...core.output.files import replacing
from ..control.session import Session
from ..jobs.worker import LINES, as_lines
from ..notices import Notice
from ..qt import repeating
from .layout import GAP, column, place_low, row
from .parts import Elided, button, label, text_box

_Option = QFileDialog.Option


def choose(
    parent: QWidget,
    title: str,
    start: Path,
    kinds: str,
    then: Callable[[Path], object],
    *,
    saving: bool = False,
) -> None:
    """Ask for a file of `kinds`, such as "Runs (*.sqlite)"; with none, for a folder."""
    start = start if saving else next(each for each in (start, *start.parents) if each.is_dir())
    dialog = QFileDialog(parent, title)
    # The system's own dialog would take the keyboard and the mouse from the window.
    dialog.setOptions(_Option.DontUseNativeDialog | _Option.DontConfirmOverwrite)
    dialog.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    dialog.setModal(False)
    dialog.setDirectory(str(start.parent if saving else start))
    if kinds:
        dialog.setNameFilter(kinds)
    if saving:

        def by_kind(kind: str) -> None:
            dialog.setDefaultSuffix(kind.partition("*.")[2].rstrip(")"))

        dialog.setAcceptMode(QFileDialog.AcceptMode.AcceptSave)
        dialog.filterSelected.connect(by_kind)
        by_kind(kinds.partition(";;")[0])
        dialog.selectFile(start.name)
    else:
        modes = QFileDialog.FileMode
        dialog.setFileMode(modes.ExistingFile if kinds else modes.Directory)
    dialog.fileSelected.connect(lambda name: then(Path(name)))
    place_low(dialog, 760, 460)
    dialog.show()


def choose_output(
    parent: QWidget,
    session: Session,
    title: str,
    start: Path,
    kinds: str,
    write: Callable[[Path], object],
    writes: Callable[[Path], Sequence[Path]] = lambda path: (path,),
) -> None:
    """Ask where to save, and ask again before replacing any file that `writes` names."""

    def attempt(path: Path) -> None:
        with session.showing_errors():
            write(path)

    def chosen(path: Path) -> None:
        if taken := [each.name for each in writes(path) if each.exists()]:
            numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
            free = next(name for name in numbered if not any(map(Path.exists, writes(name))))
            actions = (
                ("Replace", lambda: attempt(path)),
                (f"Save as {free.name}".replace("&", "&&"), lambda: chosen(free)),
                ("Do not save", lambda: None),
            )
            session.notify(
                Notice(f"Replace {' and '.join(taken)}?", "warning", actions, final=True)
            )
        else:
            attempt(path)

    choose(parent, title, start, kinds, chosen, saving=True)


class WireDialog(QDialog):
    def __init__(self, parent: QWidget, session: Session) -> None:
        super().__init__(parent)
        self.setWindowTitle("Wire log")
        self._session = session
        self.lines = text_box("No job has spoken to an instrument yet.")
        self.lines.setFont(QFontDatabase.systemFont(QFontDatabase.SystemFont.FixedFont))
        self.lines.setLineWrapMode(QPlainTextEdit.LineWrapMode.NoWrap)
        self._follow = QCheckBox("Keep up to date")
        self._follow.setChecked(True)
        legend = label(f"The last {LINES:,} messages:  > sent   < received   ! failed", "quiet")
        save, close = button("Save…", self._save), button("Close", self.close)
        self.setLayout(column(self.lines, row(legend, None, self._follow, save, close), margin=GAP))
        self._shown: list[str] = []
        session.instruments.wire.connect(self._show)
        repeating(self, self._ask, 1000)

    def show_log(self) -> None:
        if not self.isVisible():
            place_low(self, 900, 440)
        self.show()
        self.raise_()
        self._follow.setChecked(True)
        self._session.instruments.ensure_started()
        self._ask()

    def _ask(self) -> None:
        if self.isVisible() and self._follow.isChecked():
            self._session.instruments.order("wire")

    def _show(self, lines: list[str]) -> None:
        own = as_lines(self._session.laser.wire_log.messages.copy())
        if (lines := sorted(lines + own)[-LINES:]) != self._shown:
            self._shown = lines
            self.lines.setPlainText("\n".join(lines))
            if bar := self.lines.verticalScrollBar():
                bar.setValue(bar.maximum())

    def _save(self) -> None:
        text = "".join(f"{line}\n" for line in self._shown)

        def write(path: Path) -> None:
            with replacing(path, overwrite=True) as draft:
                draft.write_text(text, encoding="utf-8", errors="replace")

        start = Path.cwd() / "wire.log"
        choose_output(self, self._session, "Save the wire log", start, "Logs (*.log)", write)


class Item(NamedTuple):
    """One whose `action` is a button is enabled when the button is."""

    text: str
    action: Callable[[], object] | QAbstractButton
    keys: str = ""


def menu_bar(parent: QWidget, menus: Mapping[str, Sequence[Item | QMenu | None]]) -> QMenuBar:
    """None is a line between items."""
    bar = QMenuBar(parent)
    for title, items in menus.items():
        bar.addMenu(menu := QMenu(title, bar))
        for item in items:
            if item is None:
                menu.addSeparator()
            elif isinstance(item, QMenu):
                menu.addMenu(item)
            else:
                _add_menu_item(menu, item)
    return bar


def _add_menu_item(menu: QMenu, item: Item) -> None:
    menu.addAction(action := QAction(item.text, menu))
    action.setShortcut(QKeySequence(item.keys))
    action.setAutoRepeat(False)
    if isinstance(target := item.action, QAbstractButton):
        action.triggered.connect(target.click)
        menu.aboutToShow.connect(lambda: action.setEnabled(target.isEnabled()))
        menu.aboutToHide.connect(lambda: action.setEnabled(True))  # or its keys would not work
    else:
        action.triggered.connect(lambda: target())


def about(parent: QWidget) -> None:
    box, name = QDialog(parent), Elided(scale=2)
    box.setWindowTitle("About fsoharq")
    box.setAttribute(Qt.WidgetAttribute.WA_DeleteOnClose)
    name.set_text(f"fsoharq {__version__}")
    what = (
        "A testbed controller for power-optimal hybrid ARQ (HARQ) over free-space optical links. "
        "It plans the power of each round, plays fades on a bench, and measures the outage.\n\n"
        "It tests Chondrogiannis et al., “Power-Optimal HARQ Protocol for Reliable Free "
        "Space Optical Communication”.\n\n"
        "The drivers have been tried on simulated instruments only."
    )
    system = f"Python {platform.python_version()}, Qt {qVersion()}, {platform.system()}"
    closing = row(label(system, "quiet"), None, button("Close", box.close))
    box.setLayout(column(name, label(what, wrap=True), closing, margin=18))
    box.setMinimumWidth(440)
    box.show()
