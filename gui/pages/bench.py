"""Choosing, describing, saving and checking the bench."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

from PyQt6.QtCore import QSignalBlocker, QTimer
from PyQt6.QtWidgets import QMenu, QPushButton, QRadioButton, QWidget

from ...drivers.options import WORKAROUNDS
from ...drivers.transport.diagnosis import Attached
from ...errors import InputError
from ...testbed.operations.findings import (
    BenchKeys,
    Finding,
    all_fixes,
    front_panel_advice,
    toml_lines,
    toml_value,
)
from ...testbed.settings.bench import load_bench, parse_bench
from ..control.session import Session
from ..forms.drafts import Draft
from ..jobs import bench as bench_jobs
from ..notices import Notice, reworded, sentence
from ..widgets.dialogs import choose, choose_output
from ..widgets.layout import GAP, banner_row, column, panel, row, scrolling
from ..widgets.parts import Elided, button, label, restyle
from .bench_form import PRESETS, BenchForm
from .bench_overview import TITLES, BenchOverview


def _in_words(fixes: BenchKeys) -> str:
    names = {str(role): title for role, title in TITLES.items()}
    return "\n".join(
        f"{names[role]}: {', '.join(toml_lines(keys))}" for role, keys in fixes.items()
    )


class WorkaroundKeys(QWidget):
    """The keys that allow for a unit's differences: those that a check found, and those in use.

    `change` is given keys to write into the bench file, with None for one to take out.
    """

    def __init__(self, change: Callable[[BenchKeys], None]) -> None:
        super().__init__()
        self._change = change
        self._found: BenchKeys = {}
        self._in_use: BenchKeys = {}
        self.found, self.in_use = label(wrap=True), label("", "quiet", wrap=True)
        hint = "Write them into the bench file."
        apply = button("Apply the keys", lambda: change(self._found), hint, "primary")
        remove = button("Remove the keys", self._remove, "Take them out of the bench file.")
        self._offer = panel(banner_row(self.found, apply))
        self._standing = panel(banner_row(self.in_use, remove))
        restyle(self._offer, "tone", "info")
        self.setLayout(column(self._offer, self._standing))
        self.offer(())

    def offer(self, findings: Sequence[Finding]) -> None:
        self._found = all_fixes(findings)
        self.found.setText(f"These keys were tried, and work:\n{_in_words(self._found)}")
        self._show()

    def describe(self, draft: Draft | None) -> None:
        """The keys of the bench in the form. A `scpi` device's `model` is its driver's own."""
        self._in_use = {}
        for role in TITLES:
            table = draft.get(role) if draft else None
            if isinstance(table, dict):
                own = ("model",) if table.get("driver") == "scpi" else ()
                if keys := {key: table[key] for key in WORKAROUNDS if key in table.keys() - own}:
                    self._in_use[role] = keys
        self.in_use.setText(_in_words(self._in_use))
        self._show()

    def _remove(self) -> None:
        self._change({role: dict.fromkeys(keys) for role, keys in self._in_use.items()})

    def _show(self) -> None:
        self._offer.setVisible(bool(self._found))
        self._standing.setVisible(bool(self._in_use))
        self.setVisible(bool(self._found or self._in_use))


_KINDS = "Bench files (*.toml)"
_UNSAVED = "Save the bench on the Bench tab first, so that the limits shown are those in force."
_PRACTICE = (
    "The built-in simulator has a laser, an attenuator that plays the fades, and a detector, all "
    "in software. Every tab works with it, so it is the place to practise.\n\nTo use real "
    "instruments, choose “My instruments” above, or open a bench file."
)


class BenchPage(QWidget):
    def __init__(self, session: Session, go: Callable[[str], None]) -> None:
        super().__init__()
        self._session = session
        self._strict = False
        self.editor, self.name = BenchForm(), Elided("heading")
        self.built_in = QRadioButton("Built-in simulator")
        self.own = QRadioButton("My instruments")
        self.built_in.setChecked(True)
        self.own.toggled.connect(self._apply)
        self.editor.edited.connect(self._apply)
        self.overview, self.attached = BenchOverview(session, go), label(wrap=True)
        self._practice = label(_PRACTICE, "quiet", wrap=True)
        self.attached.hide()
        hint = "Try each instrument, with no light."
        self._check = button("Check", self._run_check, hint, "primary")
        self._rehearse = button(
            "Rehearse",
            partial(self._run_check, rehearse=True),
            "Send every command that any job would, with no light.",
        )
        self.keys = WorkaroundKeys(self._change_keys)
        self._find = button(
            "Find instruments", self._search, "List what is on USB, GPIB or serial."
        )
        self._saving = panel(row(button("Save", self.save), button("Save as…", self.save_as)))
        self.presets = QMenu(self)
        for title, text in PRESETS.items():
            self.presets.addAction(title, lambda text=text: self._replace(Draft(text)))
        new = QPushButton("New")
        new.setMenu(self.presets)
        choosing = row(
            self.built_in,
            self.own,
            new,
            button("Open…", self.choose_file),
            self._saving,
            (self.name, 1),
        )
        self._choosing = panel(choosing)
        parts = self.overview, self.keys, self.attached, self._practice, self.editor
        self._body = body = scrolling(column(*parts, None))
        tools = row((self._choosing, 1), self._find, self._rehearse, self._check)
        for each in (*self._choosing.findChildren(QPushButton), self._rehearse):
            # On a small screen they give up their margins, so that Check stays in view.
            margins = 24 if each.menu() else 16
            each.setMinimumWidth(each.fontMetrics().horizontalAdvance(each.text()) + margins)
        self._remarks = panel(column(self.editor.form.remarks))
        self.setLayout(column(tools, (body, 1), self._remarks, margin=GAP))
        session.changed.connect(self._follow)
        session.bench_changed.connect(lambda: self.keys.offer(()))
        self._apply()

    @property
    def draft(self) -> Draft:
        return self.editor.form.draft

    def restore(self, draft: Draft | None, *, in_use: bool) -> None:
        if draft:
            self.editor.load(draft)
            self._select(own=in_use)
            self._apply()

    def _replace(self, draft: Draft) -> None:
        if self._locked():
            self._session.warn("The bench can be changed once its laser is off and idle.")
            return
        before, self._strict = self.draft, draft.path is not None
        self.editor.load(draft)
        self._select(own=True)
        self._apply()
        self._offer_back(before)

    def _offer_back(self, before: Draft) -> None:
        if before.changed:
            undo = (("Undo", lambda: self._replace(before)),)
            self._session.notify(Notice("The bench had unsaved changes.", actions=undo))

    def _select(self, *, own: bool) -> None:
        with QSignalBlocker(self.own):
            (self.own if own else self.built_in).setChecked(True)

    def open(self, path: Path) -> None:
        with self._session.showing_errors():
            draft = Draft.load(path)
            if not self.editor.can_correct(draft):
                load_bench(path)
            self._replace(draft)

    def choose_file(self) -> None:
        choose(self, "Open a bench file", self.draft.folder, _KINDS, self.open)

    def _savable(self) -> bool:
        self._strict = True
        if self._locked():
            self._session.warn("The bench can be saved once its laser is off and idle.")
        elif not self.editor.mark(missing_too=True):
            self._session.warn("Correct the outlined fields, then save the bench.")
            if field := self.editor.form.first_wrong():
                self._body.ensureWidgetVisible(field.editor)
        else:
            return True
        return False

    def _write(self, path: Path) -> None:
        if self._savable():
            self.draft.save(path)
            self._select(own=True)
            self._session.notify(None)
            self._apply()

    def save(self) -> None:
        with self._session.showing_errors():
            if self.draft.path:
                self._write(self.draft.path)
            else:
                self.save_as()

    def save_as(self) -> None:
        if self._savable():
            start = self.draft.path or Path.cwd() / "bench.toml"
            choose_output(self, self._session, "Save the bench", start, _KINDS, self._write)

    def _apply(self) -> None:
        """While edits are unsaved, the saved bench stays the one that the off button tries."""
        draft, valid = self.draft, self.editor.mark(missing_too=self._strict)
        if not self.own.isChecked():
            self._session.use_bench(None)
            self.overview.describe(draft)
            return
        try:
            saved = parse_bench(draft.saved, draft.path) if draft.path else None
        except InputError:
            saved = None
        not_ready_reason = "" if saved and valid and not draft.changed else _UNSAVED
        self._session.use_bench(saved, not_ready_reason, None if saved else draft.path)
        self.overview.describe(draft)

    def _locked(self) -> bool:
        session = self._session
        return not session.idle or bool(session.bench and (session.laser.on or session.laser.alarm))

    def _follow(self) -> None:
        """A resume may have changed the bench, or a job may have found the file changed."""
        session, draft = self._session, self.draft
        if (bench := session.bench) and (bench.path, bench.text) != (draft.path, draft.saved):
            QTimer.singleShot(0, partial(self._offer_back, draft))
            self.editor.load(draft := Draft(bench.text, bench.path))
            self.editor.mark(missing_too=True)
        own = not session.built_in
        self._select(own=own)
        name = draft.path.name if draft.path else "New bench"
        if draft.changed:
            name += " (not saved)"
        self.name.set_text(name if own else "", str(draft.path or ""))
        self.editor.setVisible(own)
        self._remarks.setVisible(own)
        self._practice.setHidden(own)
        self.keys.describe(draft if own else None)
        for each in (self._choosing, self.editor, self.keys):
            each.setEnabled(not self._locked())
        self._saving.setEnabled(own)
        self._check.setEnabled(session.idle)
        self._rehearse.setEnabled(session.idle)
        self._find.setEnabled(session.idle and own)

    def _change_keys(self, fixes: BenchKeys) -> None:
        """Saving clears the findings, so what they ask of the front panel goes into a notice."""
        draft = self.draft
        for role, keys in fixes.items():
            for key, value in keys.items():
                draft.set(f"{role}.{key}", toml_value(value))
        self.editor.load(draft)
        self._apply()
        self.save()
        if not draft.changed and (bench := self._session.bench):
            by_hand = front_panel_advice(*bench.connections.values())
            text = " ".join(["The bench file is saved.", *by_hand, "Then rehearse again."])
            self._session.notify(Notice(text, "warning" if by_hand else "good"))

    def _run_check(self, *, rehearse: bool = False) -> None:
        if self._session.begin("check", bench_jobs.check_bench, rehearse, done=self._checked):
            self.overview.show_findings()
            self.keys.offer(())
            self.attached.hide()

    def _checked(self, findings: list[Finding]) -> None:
        self.overview.show_findings(findings)
        self.keys.offer(findings)
        self._body.ensureVisible(0, 0)
        failed = dict.fromkeys(each.subject for each in findings if each.level == "failed")
        failed.pop("calibration", None)
        if failed:
            names = ", ".join(failed).replace("generator", "modulator")
            text = f"The check failed for: {names}. The Bench tab says what to do."
            self._session.notify(Notice(reworded(text), "warning", wire=True))
        elif any(each.level == "warning" for each in findings):
            text = "Every instrument answered, but the Bench tab has a warning."
            self._session.notify(Notice(text, "warning"))
        else:
            self._session.notify(Notice("Every instrument passed the check.", "good"))

    def _search(self) -> None:
        self.attached.setText("Looking…")
        self.attached.show()
        self._session.files.submit(bench_jobs.find_instruments, done=self._found)

    def _found(self, search: tuple[list[Attached], list[str]]) -> None:
        found, obstacles = search
        self.editor.offer(found)
        lines = [f"{each.address}   {each.description}" for each in found]
        lines.append(
            "Use Pick, beside each address." if found else "Nothing is on USB, GPIB or serial."
        )
        lines += [f"⚠ {sentence(each)}" for each in obstacles]
        lines.append("For one on the network, type its address: TCPIP::192.168.1.20::5025::SOCKET")
        self.attached.setText("\n".join(lines))
