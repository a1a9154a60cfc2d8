"""The fields of a bench file: one card for each instrument, with its driver's own keys."""

from collections.abc import Callable
from functools import partial

from PyQt6.QtWidgets import QCheckBox, QMenu, QPushButton, QWidget

from ...drivers.registry import drivers
from ...drivers.roles import Role
from ...drivers.transport.diagnosis import Attached
from ...testbed.settings import bench_tables as tables
from ...testbed.settings.bench import parse_bench
from ...testbed.settings.toml import Table
from ..forms.drafts import Draft
from ..forms.entries import driver_entry, entries_of, option_entries, wiring_entries
from ..qt import signal
from ..widgets.form import Form
from ..widgets.layout import column, delete_widgets, panel, row
from ..widgets.parts import set_hint
from .bench_overview import TITLES

BLANK = "[laser]\n\n[attenuator]\n\n[detector]\n"
_KEITHLEY_2400 = """\
[laser]
driver = "scpi"
tec = false
model = "MODEL 2400"
setup = ":SOUR:FUNC CURR;:SOUR:CURR:MODE FIX;:SOUR:CURR:RANG 0.1;:SENS:VOLT:PROT 2.5"
external_limit = "105 mA"
current_unit = "A"
set_current = ":SOUR:CURR {value}"
get_current = ":SOUR:CURR?"
output_on = ":OUTP ON"
output_off = ":OUTP OFF"
get_output = ":OUTP?"
switch_on_delay_s = 0

[attenuator]

[detector]
"""
PRESETS = {
    "A laser, an attenuator and a detector": BLANK,
    "A laser and a detector alone": '[laser]\n\n[fading]\nby = "laser"\n\n[detector]\n',
    "A current source under a generator's voltage": (
        '[laser]\ndriver = "siglent-sdg"\ntec = false\n\n[attenuator]\n\n[detector]\n'
    ),
    "A Keithley 2400 as the current source": _KEITHLEY_2400,
    "A path that fades by itself": "[laser]\n\n[fading]\n\n[detector]\n",
    "A modem with its own light": (
        '[transmitter]\n\n[attenuator]\ndriver = "keysight-33500b"\n\n[detector]\n'
    ),
}
_TABLES: dict[Role, type[tables.InstrumentTable]] = {
    "laser": tables.LaserTable,
    "attenuator": tables.AttenuatorTable,
    "detector": tables.DetectorTable,
    "generator": tables.GeneratorTable,
    "range_attenuator": tables.RangeAttenuatorTable,
}
_EXTRAS: dict[Role, tuple[str, str]] = {
    "generator": ("A generator and modulator", "To send real packets, to an oscilloscope."),
    "range_attenuator": ("A range attenuator", "A slow one, in series with a fast one."),
}
_OF_THE_PATH = ("fading.coherence_time", "fading.idle")
_OF_A_TRANSMITTER = ("attenuator.curve", "detector.dark")
# Their tables have these keys, but only some drivers take them.
_OF_SOME_DRIVERS = ("attenuator.max_voltage", "laser.external_limit")


def _driver_defaults(draft: Draft) -> dict[str, str]:
    """Each key of the chosen drivers, with its default."""
    own = (option_entries(role, draft.get(f"{role}.driver")) for role in _TABLES)
    return {entry.key: entry.default for entries in own for entry in entries}


def _box(title: str, hint: str, clicked: Callable[[bool], None]) -> QCheckBox:
    box = QCheckBox(title)
    set_hint(box, hint)
    box.clicked.connect(clicked)
    return box


class BenchForm(QWidget):
    edited = signal()

    def __init__(self) -> None:
        super().__init__()
        self.form = form = Form(self, Draft(BLANK))
        self.fades_itself = _box(
            "No attenuator: the laser or the path fades",
            "By the laser's own power, a turbulence chamber or a real link.",
            self._swap_fading,
        )
        self.extras = {
            role: _box(title, hint, partial(self._toggle, role))
            for role, (title, hint) in _EXTRAS.items()
        }
        hint = "Without one, the attenuator needs its curve typed in."
        self.has_detector = _box("A detector", hint, partial(self._toggle, "detector"))
        self._set_aside: dict[str, object] = {}
        self._options = {role: column() for role in _TABLES}
        self._option_keys: dict[Role, list[str]] = {role: [] for role in _TABLES}
        self.found = {role: QMenu(self) for role in _TABLES}
        self._cards, installed = {}, drivers()
        for role, table in _TABLES.items():
            entries = [driver_entry(role, installed), *list(entries_of(table, role))[1:]]
            rare = [each for each in entries if each.key.endswith(("timeout", ".gap"))]
            usual = [each for each in entries if each not in rare]
            title = f"{TITLES[role]}'s generator" if role == "generator" else TITLES[role]
            own = form.section(title, usual)
            wiring = form.section("Wiring", [*rare, *wiring_entries(role)], folded=True)
            layout = column(own, self._options[role], wiring, margin=(10, 8, 10, 8), gap=4)
            self._cards[role] = panel(layout, "card")

        def card(title: str, table: type[Table], name: str = "") -> QWidget:
            return panel(column(form.section(title, entries_of(table, name)), margin=10), "card")

        self._fading = card("Fading", tables.FadingTable, "fading")
        self._transmitter = card("Transmitter", tables.TransmitterTable, "transmitter")
        laser, attenuator, detector, generator, range_card = self._cards.values()
        has_generator, has_range = self.extras.values()
        left = column(laser, self._transmitter, has_generator, generator, None)
        middle = column(attenuator, self._fading, self.fades_itself, has_range, range_card, None)
        right = column(detector, self.has_detector, card("Path", tables.BenchTables), None)
        self.setLayout(row((left, 1), (middle, 1), (right, 1)))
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
        for role, box in self.extras.items():
            box.setChecked(draft.get(role) is not None)
            self._cards[role].setVisible(box.isChecked())
        self.extras["range_attenuator"].setVisible(
            not fading or draft.get("range_attenuator") is not None
        )
        self._show_source(draft)
        for role in _TABLES:
            self._make_options(role)
        self._follow_drivers()

    def _show_source(self, draft: Draft) -> None:
        """A transmitter has no laser, modulator or other fader, and may do without a detector."""
        own_light = draft.get("transmitter") is not None
        self._transmitter.setVisible(own_light)
        self._cards["laser"].setVisible(not own_light or draft.get("laser") is not None)
        for box in (self.extras["generator"], self.fades_itself):
            box.setVisible(not own_light or box.isChecked())
        self.has_detector.setVisible(own_light)
        self.has_detector.setChecked(draft.get("detector") is not None)
        self._cards["detector"].setVisible(not own_light or self.has_detector.isChecked())

    def _follow_drivers(self) -> None:
        form, defaults = self.form, _driver_defaults(self.form.draft)
        for key in defaults.keys() & {"generator.min_voltage", "generator.max_voltage"}:
            defaults[key] += " V"
        form.show_default(defaults)
        unused = [key for key in _OF_SOME_DRIVERS if key not in defaults]
        unused += _OF_THE_PATH if form.draft.get("fading.by") == "laser" else ()
        unused += _OF_A_TRANSMITTER if form.draft.get("transmitter") is None else ()
        form.hide_fields([key for key in unused if not form.draft.get(key)])

    def _make_options(self, role: Role) -> None:
        for key in self._option_keys[role]:
            del self.form.fields[key]
        delete_widgets(self._options[role])
        entries = option_entries(role, self.form.draft.get(f"{role}.driver"))
        entries = [each for each in entries if each.key not in self.form.fields]  # the table's own
        self._option_keys[role] = [entry.key for entry in entries]
        self._options[role].addWidget(self.form.grid(entries))

    def _set_table_present(self, table: str, wanted: bool) -> None:
        """A table that is taken out comes back as it was."""
        draft = self.form.draft
        if not wanted:
            self._set_aside[table] = draft.get(table)
        draft.set(table, (self._set_aside.get(table) or {}) if wanted else None)

    def _toggle(self, table: str, wanted: bool) -> None:
        self._set_table_present(table, wanted)
        self._fill(self.form.draft)
        self.edited.emit()

    def _swap_fading(self, fading: bool) -> None:
        if fading:
            self._set_table_present("range_attenuator", False)
        self._set_table_present("attenuator", not fading)
        self._toggle("fading", fading)

    def _edited(self, key: str) -> None:
        for role in _TABLES:
            if key == f"{role}.driver":
                before = self._option_keys[role]
                self._make_options(role)
                for unwanted in set(before) - set(self._option_keys[role]):
                    self.form.draft.set(unwanted, None)
                for unused in _OF_SOME_DRIVERS - _driver_defaults(self.form.draft).keys():
                    if unused.startswith(f"{role}."):
                        self.form.draft.set(unused, None)
                        self.form.fields[unused].show_text("")
        self._follow_drivers()
        self.edited.emit()

    def can_correct(self, draft: Draft) -> bool:
        """Whether each thing that is wrong with a file has a field here."""
        keys = self.form.fields.keys() - {key for old in self._option_keys.values() for key in old}
        return draft.problems(parse_bench).keys() <= keys | _driver_defaults(draft).keys()

    def mark(self, *, missing_too: bool) -> bool:
        """Mark the problems, and return whether there are none. A new form hides missing keys."""
        problems = self.form.draft.problems(parse_bench)
        shown = {key: why for key, why in problems.items() if missing_too or "missing" not in why}
        self.form.mark(shown)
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
