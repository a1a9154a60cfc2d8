"""Fields that edit a `Draft`, each with its unit, its tooltip and room for what is wrong."""

from collections.abc import Collection, Iterable, Mapping
from functools import partial
from pathlib import Path

from PyQt6.QtCore import QObject, Qt
from PyQt6.QtGui import QWheelEvent
from PyQt6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFrame,
    QGridLayout,
    QLineEdit,
    QSizePolicy,
    QToolButton,
    QWidget,
)

from ..control.notices import reworded, sentence
from ..forms.drafts import Draft, Interpretation, interpretations, spelt_out
from ..forms.entries import Entry, meanings_of
from ..qt import Child, signal
from .dialogs import choose
from .parts import button, column, label, panel, restyle, row, set_hint

_WIDEST_UNIT = "mW, dBm"
_WHEN_EMPTY = {
    "path_loss": "needed to calibrate",
    "detector.responsivity": "for a scope",
    "power.levels": "for method fixed",
    "channel.trace": "",
    "harq.round_interval": "one fade for all rounds",
    "run.keep_captures": "none",
}
_COMMA = "The comma is unclear. Choose what you mean, or type a decimal point."


class _Choice(QComboBox):
    def wheelEvent(self, event: QWheelEvent | None) -> None:
        """Scrolling past a driver must not change it."""
        if event:
            event.ignore()


class Field(Child):
    """Every kind of editor, seen as text. Only a person's edit is `edited`."""

    edited = signal(str)

    def __init__(self, parent: QObject, entry: Entry) -> None:
        super().__init__(parent)
        self.entry, self._default = entry, entry.default
        self.title, self.problem = label(entry.title), label(look="problem", wrap=True)
        self.note, self._offered = label(look="quiet", wrap=True), row(None)
        self.offers = panel(self._offered)
        self._interpretations: list[Interpretation] = []
        self._meanings = meanings_of(entry.key)
        for each in (self.problem, self.note, self.offers):
            each.hide()
        self.boxes: dict[str, QCheckBox] = {}
        self._ticks = QGridLayout()
        self.line: QLineEdit | None = None
        self.editor = self._editor()
        self.beside: QWidget | None = label(entry.unit, "quiet") if entry.unit else None
        if entry.kind == "file":
            self.beside = button("Browse…", self._browse)
        elif entry.key.endswith(".address"):
            self.beside = button("Pick", lambda: None, "From what “Find instruments” found.")
            self.beside.setEnabled(False)
            self.beside.setFixedWidth(self.beside.fontMetrics().horizontalAdvance(_WIDEST_UNIT))
        self.editor.setAccessibleName(entry.title)
        for part in (self.title, self.editor):
            set_hint(part, reworded(entry.hint))

    def _editor(self) -> QWidget:
        entry = self.entry
        if entry.kind == "flag":
            flag = QCheckBox()
            flag.clicked.connect(lambda on: self._chosen(str(on).lower()))
            return flag
        if entry.choices and entry.many:
            group, grid = QWidget(), self._ticks
            grid.setContentsMargins(0, 2, 0, 2)
            for name in entry.choices:
                self.boxes[name] = box = QCheckBox(name)
                box.clicked.connect(self._ticked)
                set_hint(box, self._meanings.get(name, ""))
            for at in range(3):
                grid.setColumnStretch(at, 1)
            group.setLayout(grid)
            self.hide_choices(())
            return group
        if entry.choices:
            combo = _Choice()
            combo.addItems(entry.choices)
            for at, name in enumerate(entry.choices):
                combo.setItemData(at, self._meanings.get(name), Qt.ItemDataRole.ToolTipRole)
            combo.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Fixed)
            combo.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
            combo.setPlaceholderText("choose one")
            combo.textActivated.connect(self._chosen)
            return combo
        self.line = QLineEdit()
        self.line.setMinimumWidth(70)
        self.line.setPlaceholderText(self._when_empty())
        self.line.textEdited.connect(self.edited)
        return self.line

    def hide_choices(self, choices: Collection[str]) -> None:
        """Leave out the boxes of these choices, unless they are ticked."""
        shown = [box for name, box in self.boxes.items() if name not in choices or box.isChecked()]
        for at, box in enumerate(shown):
            self._ticks.addWidget(box, *divmod(at, 3))
        for box in self.boxes.values():
            box.setVisible(box in shown)

    def _when_empty(self) -> str:
        return self._default or _WHEN_EMPTY.get(self.entry.key, "optional")

    def show_default(self, default: str | None, *, given: bool) -> None:
        """Show what other fields have put in place of the usual default, which None restores."""
        self._default = default or self.entry.default
        if self.line:
            self.line.setPlaceholderText(self._when_empty())
        elif not given:
            self.show_text("")

    def set_visible(self, visible: bool) -> None:
        for each in filter(None, (self.title, self.editor, self.beside)):
            each.setVisible(visible)
        self.note.setVisible(visible and bool(self.note.text()))

    def enter(self, text: str) -> None:
        """As if it had been typed."""
        self.show_text(text)
        self.edited.emit(text)

    def _chosen(self, text: str) -> None:
        self.edited.emit("" if text == self.entry.default else text)

    def _ticked(self) -> None:
        text = ", ".join(name for name, box in self.boxes.items() if box.isChecked())
        self.edited.emit(text or ",")  # None ticked is an empty list, and not the default.

    def _browse(self) -> None:
        start = Path(self.line.text() if self.line else "").absolute()
        choose(
            self.editor, "Choose a file", start, "All files (*)", lambda path: self.enter(str(path))
        )

    def show_text(self, text: str) -> None:
        effective = (text or self._default).lower()
        if self.line:
            self.line.setText(text)
            self.line.setCursorPosition(0)
        elif isinstance(self.editor, QCheckBox):
            self.editor.setChecked(effective == "true")
        elif isinstance(self.editor, QComboBox):
            self.editor.setCurrentIndex(
                self.editor.findText(effective, Qt.MatchFlag.MatchFixedString)
            )
        for name, box in self.boxes.items():
            box.setChecked(name in effective.split(", "))

    def mark(self, problem: str, value: object) -> None:
        """Say what is wrong, or else what the field's `value` means."""
        self._offer(
            interpretations(self.entry, self.line.text().strip()) if self.line and problem else []
        )
        self.problem.setText(_COMMA if self._interpretations else problem and sentence(problem))
        self.problem.setVisible(bool(problem))
        self.note.setText("" if problem else spelt_out(self.entry, value) or self._meaning())
        self.note.setVisible(bool(self.note.text()) and not self.title.isHidden())
        if self.line:
            restyle(self.editor, "bad", bool(problem))

    def _meaning(self) -> str:
        if self.line:
            return self._meanings.get("", "")
        if isinstance(self.editor, QComboBox):
            return self._meanings.get(self.editor.currentText(), "")
        ticked = [
            name for name in self._meanings if name in self.boxes and self.boxes[name].isChecked()
        ]
        if len(ticked) == 1:
            return self._meanings[ticked[0]]
        return "\n".join(f"{name} – {self._meanings[name]}" for name in ticked)

    def _offer(self, found: list[Interpretation]) -> None:
        if found == self._interpretations:
            return
        self._interpretations = found
        while self._offered.count() > 1 and (item := self._offered.takeAt(0)):
            if old := item.widget():
                old.hide()
                old.deleteLater()
        for at, (words, text) in enumerate(found):
            self._offered.insertWidget(at, button(f"Use {words}", partial(self.enter, text)))
        self.offers.setVisible(bool(found))


class Form(Child):
    """The fields of one draft, in as many sections as the page likes."""

    edited = signal(str)  # the key

    def __init__(self, parent: QObject, draft: Draft) -> None:
        super().__init__(parent)
        self.draft = draft
        self.fields: dict[str, Field] = {}
        self._folds: dict[QToolButton, list[str]] = {}
        self._hidden_keys: set[str] = set()

    def grid(self, entries: Iterable[Entry]) -> QWidget:
        grid, metrics = QGridLayout(), label().fontMetrics()
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(4)
        grid.setColumnStretch(1, 1)
        grid.setColumnMinimumWidth(0, metrics.horizontalAdvance("Coherence time "))
        grid.setColumnMinimumWidth(2, metrics.horizontalAdvance(_WIDEST_UNIT))
        holder = QWidget()
        holder.setLayout(grid)
        for at, entry in enumerate(entries):
            self.fields[entry.key] = field = Field(holder, entry)
            field.show_text(self.draft.shown(entry))
            field.edited.connect(lambda text, entry=entry: self._edit(entry, text))
            wide = field.beside is None and entry.kind != "value"
            top = Qt.AlignmentFlag.AlignTop if field.boxes else Qt.AlignmentFlag.AlignVCenter
            field.title.setContentsMargins(0, 3 if field.boxes else 0, 0, 0)
            grid.addWidget(field.title, 4 * at, 0, top)
            grid.addWidget(field.editor, 4 * at, 1, 1, 2 if wide else 1)
            if field.beside:
                grid.addWidget(field.beside, 4 * at, 2)
            for below, each in enumerate((field.problem, field.offers, field.note), 1):
                grid.addWidget(each, 4 * at + below, 1, 1, 2)
        return holder

    def section(self, title: str, entries: Iterable[Entry], *, folded: bool = False) -> QFrame:
        """A folded one opens by itself when one of its fields is set or wrong."""
        entries = list(entries)
        body, card = self.grid(entries), QFrame()
        heading: QWidget = label(title, "heading")
        if folded:
            heading = fold = QToolButton()
            fold.setText(f"▸ {title}")
            fold.setCheckable(True)
            fold.setStyleSheet(
                "QToolButton { border: none; } :focus { text-decoration: underline }"
            )
            fold.toggled.connect(body.setVisible)
            fold.toggled.connect(lambda shown: fold.setText(f"{'▾' if shown else '▸'} {title}"))
            self._folds[fold] = [entry.key for entry in entries]
            body.hide()
        layout = column(heading, body)
        layout.setSpacing(4)
        card.setLayout(layout)
        return card

    def _edit(self, entry: Entry, text: str) -> None:
        self.draft.type(entry, text)
        self.edited.emit(entry.key)

    def load(self, draft: Draft) -> None:
        self.draft = draft
        self.refresh()
        for fold, keys in self._folds.items():
            fold.setChecked(any(draft.get(key) is not None for key in keys))

    def unfold(self) -> None:
        for fold in self._folds:
            fold.setChecked(True)

    def refresh(self) -> None:
        for field in self.fields.values():
            field.show_text(self.draft.shown(field.entry))

    def hide_fields(self, keys: Collection[str]) -> None:
        """Hide the fields of these keys, and no others."""
        for key in self._hidden_keys ^ set(keys):
            self.fields[key].set_visible(key not in keys)
        self._hidden_keys = set(keys)

    def show_default(self, defaults: Mapping[str, str]) -> None:
        for key, field in self.fields.items():
            field.show_default(defaults.get(key), given=self.draft.get(key) is not None)

    def mark(self, problems: Mapping[str, str]) -> list[str]:
        """Show each problem at its field, and return those that have none."""
        for key, field in self.fields.items():
            field.mark(problems.get(key, ""), self.draft.get(key) if field.entry.many else None)
        for fold, keys in self._folds.items():
            if problems.keys() & keys:
                fold.setChecked(True)
        unplaced = {key: why for key, why in problems.items() if key not in self.fields}
        return [f"{key}: {why}" if key else why for key, why in unplaced.items()]
