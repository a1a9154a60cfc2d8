"""A menu bar from a table, and the box that says what the program is."""

import platform
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from PyQt6.QtCore import Qt, qVersion
from PyQt6.QtGui import QAction, QKeySequence
from PyQt6.QtWidgets import QAbstractButton, QDialog, QMenu, QMenuBar, QWidget

from ... import __version__
from .parts import Elided, button, column, label, row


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
                _add(menu, item)
    return bar


def _add(menu: QMenu, item: Item) -> None:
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
    name.say(f"fsoharq {__version__}")
    what = (
        "A testbed controller for power-optimal hybrid ARQ (HARQ) over free-space optical links. "
        "It plans the power of each round, plays fades on a bench, and measures the outage.\n\n"
        "“The paper” is Chondrogiannis et al., “Power-Optimal HARQ Protocol for Reliable Free "
        "Space Optical Communication”.\n\n"
        "The drivers have been tried on simulated instruments only."
    )
    system = f"Python {platform.python_version()}, Qt {qVersion()}, {platform.system()}"
    closing = row(label(system, "quiet"), None, button("Close", box.close))
    box.setLayout(column(name, label(what, wrap=True), closing, margin=18))
    box.setMinimumWidth(440)
    box.show()
