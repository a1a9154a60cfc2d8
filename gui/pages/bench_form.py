"""The fields of a bench file: one card for each instrument, with its driver's own keys."""

from functools import partial

from PyQt6.QtWidgets import QCheckBox, QMenu, QPushButton, QWidget

from ...drivers.roles import Role
from ...drivers.transport.discovery import Attached
from ...testbed.settings import bench as tables
from ..forms.drafts import Draft
from ..forms.entries import driver_entry, entries_of, option_entries
from ..qt import signal
from ..widgets.form import Form
from ..widgets.parts import column, label, panel, row, set_hint

BLANK = "[laser]\n\n[attenuator]\n\n[detector]\n"
_TABLES: dict[Role, type[tables.InstrumentTable]] = {
    "laser": tables.LaserTable,
    "attenuator": tables.AttenuatorTable,
    "detector": tables.DetectorTable,
}


class BenchForm(QWidget):
    edited = signal()

    def __init__(self) -> None:
        super().__init__()
        self.form = form = Form(self, Draft(BLANK))
        self.fades_itself = QCheckBox("No attenuator: the path fades by itself")
        set_hint(self.fades_itself, "For a turbulence chamber or a real link.")
        self.fades_itself.clicked.connect(self._swap_fading)
        self._set_aside: dict[str, object] = {}
        self._options = {role: column() for role in _TABLES}
        self._option_keys: dict[Role, list[str]] = {role: [] for role in _TABLES}
        self.found = {role: QMenu(self) for role in _TABLES}
        self._cards = {}
        for role, table in _TABLES.items():
            entries = [driver_entry(role), *list(entries_of(table, role))[1:]]
            layout = column(form.section(role.capitalize(), entries), self._options[role], None)
            layout.setSpacing(4)
            layout.setContentsMargins(10, 8, 10, 8)
            self._cards[role] = panel(layout, "card")
        fading = form.section("Fading", entries_of(tables.FadingTable, "fading"))
        self._fading = panel(column(fading, None, margin=10), "card")
        self.stray = label(look="problem", wrap=True)
        path = form.section("Path", entries_of(tables.BenchTables))
        laser, attenuator, detector = self._cards.values()
        middle = column((attenuator, 1), (self._fading, 1), self.fades_itself)
        right = column((detector, 1), panel(column(path, margin=10), "card"))
        self.setLayout(column(row((laser, 1), (middle, 1), (right, 1)), self.stray))
        form.edited.connect(self._edited)
        self.load(form.draft)

    def load(self, draft: Draft) -> None:
        self._set_aside = {}
        self._fill(draft)

    def _fill(self, draft: Draft) -> None:
        self.form.load(draft)
        fading = draft.get("fading") is not None
        self.fades_itself.setChecked(fading)
        self._fading.setVisible(fading)
        self._cards["attenuator"].setVisible(not fading)
        for role in _TABLES:
            self._make_options(role)

    def _make_options(self, role: Role) -> None:
        for key in self._option_keys[role]:
            del self.form.fields[key]
        if (item := self._options[role].takeAt(0)) and (old := item.widget()):
            old.hide()
            old.deleteLater()
        entries = option_entries(role, str(self.form.draft.get(f"{role}.driver")))
        entries = [each for each in entries if each.key not in self.form.fields]  # the table's own
        self._option_keys[role] = [entry.key for entry in entries]
        self._options[role].addWidget(self.form.grid(entries))

    def _swap_fading(self, fading: bool) -> None:
        draft = self.form.draft
        going, coming = ("attenuator", "fading") if fading else ("fading", "attenuator")
        self._set_aside[going] = draft.get(going)
        draft.set(going, None)
        draft.set(coming, self._set_aside.get(coming) or {})
        self._fill(draft)
        self.edited.emit()

    def _edited(self, key: str) -> None:
        for role in _TABLES:
            if key == f"{role}.driver":
                before = self._option_keys[role]
                self._make_options(role)
                for unwanted in set(before) - set(self._option_keys[role]):
                    self.form.draft.set(unwanted, None)
        self.edited.emit()

    def can_mend(self, draft: Draft) -> bool:
        """Whether each thing that is wrong with a file has a field here."""
        own = [option_entries(role, str(draft.get(f"{role}.driver"))) for role in _TABLES]
        keys = self.form.fields.keys() - {key for old in self._option_keys.values() for key in old}
        keys |= {entry.key for entries in own for entry in entries}
        return draft.problems(tables.parse_bench).keys() <= keys

    def mark(self, *, missing_too: bool) -> bool:
        """Mark what is wrong, and say whether all is well. A new form is not scolded at once."""
        problems = self.form.draft.problems(tables.parse_bench)
        shown = {key: why for key, why in problems.items() if missing_too or "missing" not in why}
        self.stray.setText(" ".join(self.form.mark(shown)))
        self.stray.setVisible(bool(self.stray.text()))
        return not problems

    def offer(self, found: list[Attached]) -> None:
        """Put a menu of what was found beside each address."""
        for role, menu in self.found.items():
            field = self.form.fields[f"{role}.address"]
            menu.clear()
            for each in found:
                text = f"{each.address}   {each.description}".replace("&", "&&")
                menu.addAction(text, partial(field.enter, each.address))
            if isinstance(field.beside, QPushButton):
                field.beside.setMenu(menu)
                field.beside.setEnabled(bool(found))
