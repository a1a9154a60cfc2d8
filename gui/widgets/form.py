"""Fields that edit a `Draft`, each with its unit and its tooltip, and what is wrong with them."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path

from PyQt6.QtCore import QObject, Qt
from PyQt6.QtGui import QWheelEvent
from PyQt6.QtWidgets import (
    QCheckBox,
    QComboBox,
    QFrame,
    QGridLayout,
    QLabel,
    QLineEdit,
    QSizePolicy,
    QToolButton,
    QWidget,
)

from ..forms.drafts import Draft, interpretations, spelt_out
from ..forms.entries import Entry
from ..notices import Action, reworded, sentence
from ..qt import Child, signal
from .dialogs import choose
from .layout import GAP, column, delete_widgets, panel, row
from .parts import Wrapped, button, label, restyle, set_hint, truncated

_WIDEST_UNIT = "mW, dBm"
_WHEN_EMPTY = {
    "path_loss": "needed to calibrate",
    "detector.responsivity": "for a scope",
    "power.levels": "for method fixed",
    "channel.trace": "",
    "harq.round_interval": "one fade for all rounds",
    "run.keep_captures": "none",
}
_MOST_REMARKS = 3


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
        self.title, self.note = label(entry.title), label(look="quiet", wrap=True)
        self.problem = ""
        self.offers: list[Action] = []
        self._meanings, self._hint = entry.meanings(), reworded(entry.hint)
        self.note.hide()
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
            set_hint(part, self._hint)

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
        self.line.textChanged.connect(self._show_unit)
        return self.line

    def hide_choices(self, choices: Collection[str]) -> None:
        """Leave out the boxes of these choices, unless they are ticked."""
        shown = [box for name, box in self.boxes.items() if name not in choices or box.isChecked()]
        for at, box in enumerate(shown):
            self._ticks.addWidget(box, *divmod(at, 3))
        for box in self.boxes.values():
            box.setVisible(box in shown)

    def _show_unit(self) -> None:
        """The unit stands beside the field only while the text in it has none."""
        if self.line and isinstance(self.beside, QLabel):
            text = self.line.text().strip() or self.line.placeholderText()
            self.beside.setText("" if text.endswith(self.entry.unit) else self.entry.unit)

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
            self._show_unit()
        elif isinstance(self.editor, QCheckBox):
            self.editor.setChecked(effective == "true")
        elif isinstance(self.editor, QComboBox):
            self.editor.setCurrentIndex(
                self.editor.findText(effective, Qt.MatchFlag.MatchFixedString)
            )
        for name, box in self.boxes.items():
            box.setChecked(name in effective.split(", "))

    def mark(self, problem: str) -> None:
        """Outline it if it has a problem, and work out what its text may have meant."""
        typed = self.line.text().strip() if self.line and problem else ""
        meant = interpretations(self.entry, typed) if typed else []
        self.problem = problem and sentence(meant[0].doubt if meant else problem)
        self.offers = [(f"Use {each.words}", partial(self.enter, each.text)) for each in meant]
        self.note.setText(self._meaning())
        self.note.setVisible(bool(self.note.text()) and not self.title.isHidden())
        restyle(self.title, "look", "problem" if problem else "")
        set_hint(self.editor, self.problem or self._hint)
        if self.line:
            restyle(self.editor, "bad", bool(problem))

    @property
    def name(self) -> str:
        """Its title, with its instrument where several have such a field."""
        named = reworded(f"`{self.entry.key}`")
        return named if named.endswith(f" “{self.title.text()}”") else f"“{self.title.text()}”"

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


class Remarks(QFrame):
    """What is wrong with a form. It stands below the fields, so that none moves as it changes."""

    def __init__(self) -> None:
        super().__init__()
        self.text, self._buttons, self._shown = Wrapped(), column(), ("", [""])
        self.setLayout(column(self.text, self._buttons, margin=(GAP, 4, GAP, 4), gap=4))
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Maximum)
        self.hide()

    def set_text(self, text: str, tone: str, offers: Sequence[Action] = ()) -> None:
        if (shown := (text, [words for words, _ in offers])) == self._shown:
            return
        self._shown = shown
        self.text.set_text(text)
        restyle(self, "tone", tone)
        self.setVisible(bool(text))
        delete_widgets(self._buttons)
        if offers:
            self._buttons.addWidget(buttons := panel(row(*(button(*o) for o in offers), None)))
            buttons.show()


class Form(Child):
    """The fields of one draft, in as many sections as the page likes, and their `remarks`."""

    edited = signal(str)  # the key

    def __init__(self, parent: QObject, draft: Draft) -> None:
        super().__init__(parent)
        self.draft = draft
        self.fields: dict[str, Field] = {}
        self._folds: dict[QToolButton, list[str]] = {}
        self._hidden_keys: set[str] = set()
        self._last_edited = ""
        self.remarks = Remarks()

    def grid(self, entries: Iterable[Entry]) -> QWidget:
        grid, metrics = QGridLayout(), label().fontMetrics()
        grid.setContentsMargins(0, 0, 0, 0)
        grid.setVerticalSpacing(4)
        grid.setColumnStretch(1, 1)
        grid.setColumnMinimumWidth(0, metrics.horizontalAdvance("Coherence time "))
        grid.setColumnMinimumWidth(2, metrics.horizontalAdvance(_WIDEST_UNIT))
        holder = panel(grid)
        for at, entry in enumerate(entries):
            self.fields[entry.key] = field = Field(holder, entry)
            field.show_text(self.draft.shown(entry))
            field.edited.connect(lambda text, entry=entry: self._edit(entry, text))
            wide = field.beside is None and entry.kind != "value"
            top = Qt.AlignmentFlag.AlignTop if field.boxes else Qt.AlignmentFlag.AlignVCenter
            field.title.setContentsMargins(0, 3 if field.boxes else 0, 0, 0)
            grid.addWidget(field.title, 2 * at, 0, top)
            grid.addWidget(field.editor, 2 * at, 1, 1, 2 if wide else 1)
            if field.beside:
                grid.addWidget(field.beside, 2 * at, 2)
            grid.addWidget(field.note, 2 * at + 1, 1, 1, 2)
        return holder

    def section(self, title: str, entries: Iterable[Entry], *, folded: bool = False) -> QFrame:
        """A folded one opens by itself when one of its fields is set or wrong."""
        entries = list(entries)
        body = self.grid(entries)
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
        return panel(column(heading, body, gap=4))

    def _edit(self, entry: Entry, text: str) -> None:
        self.draft.type(entry, text)
        self._last_edited = entry.key
        self.edited.emit(entry.key)

    def load(self, draft: Draft) -> None:
        self.draft, self._last_edited = draft, ""
        self.refresh()
        for fold, keys in self._folds.items():
            fold.setChecked(any(draft.get(key) is not None for key in keys))

    def first_wrong(self) -> Field | None:
        return next((field for field in self.fields.values() if field.problem), None)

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

    def mark(self, problems: Mapping[str, str], answers: Sequence[Action] = ()) -> list[str]:
        """Mark and list the problems, and return those that have no field.

        `answers` are buttons for the first problem, in place of its field's own.
        """
        for key, field in self.fields.items():
            field.mark(problems.get(key, ""))
        for fold, keys in self._folds.items():
            if problems.keys() & keys:
                fold.setChecked(True)
        wrong = [field for field in self.fields.values() if field.problem]
        wrong.sort(key=lambda field: field.entry.key != self._last_edited)
        unplaced = [
            f"{key}: {why}" if key else why
            for key, why in problems.items()
            if key not in self.fields
        ]
        lines = [f"{each.name[0].upper()}{each.name[1:]}: {each.problem}" for each in wrong]
        lines = [truncated(line, 300) for line in (*lines, *map(sentence, unplaced))]
        if len(lines) > _MOST_REMARKS:
            lines[_MOST_REMARKS - 1 :] = [f"{len(lines) - _MOST_REMARKS + 1} more are outlined."]
        if lines:
            offers = answers or (wrong[0].offers if wrong else ())
            self.remarks.set_text("\n".join(lines), "warning", offers)
        elif last := self.fields.get(self._last_edited):
            self.remarks.set_text(spelt_out(last.entry, self.draft.get(last.entry.key)), "info")
        else:
            self.remarks.set_text("", "info")
        return unplaced
