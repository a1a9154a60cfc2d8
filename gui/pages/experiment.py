"""The experiment's form, beside a preview of what it would do."""

import copy
import secrets
from collections.abc import Callable
from functools import partial
from pathlib import Path

from PyQt6.QtGui import QShowEvent
from PyQt6.QtWidgets import QComboBox, QWidget

from ...core.output.chart import Chart
from ...errors import Fix
from ...testbed.settings import experiment as tables
from ...testbed.settings.experiment_tables import ExperimentTables
from ...testbed.settings.presets import PRESETS
from ...testbed.settings.toml import Table
from ..charts.live import Opened
from ..control.runner import Queued, Runner
from ..control.session import Session
from ..forms.drafts import (
    Draft,
    changes_made,
    drop_stale_keys,
    excess_budget,
    inapplicable_keys,
    is_coded,
)
from ..forms.entries import entries_of
from ..jobs import previewing
from ..jobs.fitting import RECORDING
from ..notices import Action, Notice, sentence
from ..qt import one_shot, signal
from ..widgets.chart_view import ChartView
from ..widgets.dialogs import choose, choose_output
from ..widgets.form import Form
from ..widgets.layout import GAP, column, row, scrolling, splitter, tabs
from ..widgets.parts import Elided, button, label, set_hint, text_box


class ExperimentForm(QWidget):
    edited = signal()
    adjusted = signal(object, str)  # the draft before an edit that changed others, and its key

    def __init__(self, draft: Draft) -> None:
        super().__init__()
        self.form = form = Form(self, draft)
        self._text = draft.text  # as it was before the current edit
        left = {
            entry.key: entry
            for name, field in ExperimentTables.model_fields.items()
            if isinstance(field.default, Table)
            for entry in entries_of(type(field.default), name)
        }

        def section(title: str, *starts: str, folded: bool = True) -> QWidget:
            keys = [key for start in starts for key in left if key.startswith(start)]
            return form.section(title, [left.pop(key) for key in keys], folded=folded)

        # The folded ones take their keys first, and a table's own section has the rest.
        slant = section(
            "A satellite in place of the distance",
            *(f"link.{key}" for key in ("altitude", "elevation", "wind", "station", "zenith")),
        )
        others = (
            section("Or from another model", "channel.model"),
            section("Or from a recording", *(each.key for each in RECORDING), "power.holdout"),
            section("Or from a physical link", "link."),
            slant,
        )
        correlated = section(
            "Time-correlated fading", "channel.coherence", "channel.quasi", "harq.round_int"
        )
        coded = section(
            "Receiver, real packets and real timing",
            "harq.receiver",
            "code.",
            "run.timing",
            "run.keep",
        )
        frames = section("Goodput, latency and lost ACKs", "harq.frame_", "harq.ack_")
        groups = (
            form.grid([left.pop("run.name")]),
            column(section("Channel", "channel.", folded=False), *others, gap=2),
            column(section("HARQ", "harq.", folded=False), correlated, coded, frames, gap=2),
            section("Power", "power.", folded=False),
            section("Run", "run.", folded=False),
            section("Playback campaign", "playback."),
        )
        self.setLayout(column(*groups, None, margin=(4, 0, GAP, 0)))
        form.edited.connect(self._edited)

    def _edited(self, key: str) -> None:
        before = Draft(self._text, self.form.draft.path)
        before.saved = self.form.draft.saved
        if dropped := drop_stale_keys(self.form.draft, key):
            self.form.refresh()
        self.edited.emit()
        if dropped:
            self.adjusted.emit(before, key)

    def mark(self, problems: dict[str, str], answers: list[Action], usual_name: str) -> list[str]:
        """Bring the fields into line with the draft. Returns the problems that have no field."""
        form, self._text = self.form, self.form.draft.text
        form.show_default(form.draft.implied() | {"run.name": usual_name})
        form.hide_fields(inapplicable_keys(form.draft) & form.fields.keys())
        form.fields["power.method"].hide_choices(() if is_coded(form.draft) else ("coded",))
        capped = form.draft.get("run.precision") is not None
        form.fields["run.packets"].title.setText("Max packets" if capped else "Packets")
        return form.mark(problems, answers)


_KINDS = "Experiments (*.toml)"
_TYPING_MS = 300
_TITLES = previewing.POWERS, previewing.METHODS, previewing.STEPS


class ExperimentPage(QWidget):
    def __init__(self, session: Session, runner: Runner) -> None:
        super().__init__()
        self._session, self._runner = session, runner
        self._title = next(iter(PRESETS))
        self._editor = ExperimentForm(Draft(PRESETS[self._title]))
        self.form = self._editor.form
        self._stale, self._seed = True, secrets.randbits(32)
        self._kept_budget = ""  # the question about the budget that was answered with Keep
        self._problem_shown = False  # The notice on show asks for a field to be corrected.
        self.presets, self.points, self.name = QComboBox(), QComboBox(), Elided("heading")
        self.presets.setPlaceholderText("Choose a preset…")
        self.presets.addItems(PRESETS)
        set_hint(self.presets, "Ready experiments. Several are from the paper in Help, About.")
        self.presets.textActivated.connect(self._preset)
        self.points.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        self.points.setMinimumWidth(120)
        self.points.activated.connect(self._preview)
        self.count, self.advice = label(look="quiet"), label(wrap=True)
        self.charts = self.powers, self.methods, self.steps = [ChartView(Chart(t)) for t in _TITLES]
        self.figures = text_box()
        self.views = tabs(
            {
                "Methods compared": self.methods,
                "Figures in theory": self.figures,
                "How sca converges": self.steps,
            }
        )
        self.views.setSizePolicy(self.powers.sizePolicy())
        self.views.setMinimumHeight(220)
        self._scroll = scrolling(column(self._editor))
        bar = self._scroll.verticalScrollBar()
        beside = bar.sizeHint().width() if bar else 0
        self._scroll.setMinimumWidth(self._editor.minimumSizeHint().width() + beside + 2 * GAP)
        preview = column(
            row(label("Preview of"), self.points, self.count, None),
            (self.powers, 1),
            (self.views, 1),
            self.advice,
        )
        files = row(
            self.presets,
            button("Open…", self.choose_file),
            button("Save", self.save),
            button("Save as…", self.save_as),
            (self.name, 1),
            button("Add to queue", self.enqueue, "Run it, as it stands now, after the others."),
        )
        fields = column((self._scroll, 1), self.form.remarks)
        body = splitter("experiment", (fields, 440), (scrolling(preview), 880))
        self.setLayout(column(files, (body, 1), margin=GAP))
        self._typing = one_shot(self, self._preview)
        self._editor.edited.connect(self._changed)
        self._editor.adjusted.connect(
            lambda before, edited: self._announce("", before, lambda key: key == edited)
        )
        session.bench_changed.connect(self._changed)
        session.notified.connect(self._on_notice)
        session.updates.connect(
            lambda update: self._draw_seed() if isinstance(update, Opened) else None
        )
        self._changed()

    def _on_notice(self) -> None:
        self._problem_shown = False

    def _problems(self, draft: Draft) -> dict[str, str]:
        return draft.problems(tables.parse_experiment)

    def _questions(self) -> tuple[dict[str, str], list[Action]]:
        """What is valid but was perhaps mistyped, with the answers. A file is taken as it is."""
        draft, field = self.form.draft, self.form.fields["power.average"]
        doubt = excess_budget(draft) if draft.changed else None
        if doubt is None or doubt[0] == self._kept_budget:
            return {}, []
        question, budgets = doubt

        def keep() -> None:
            self._kept_budget = question
            self._changed()

        others: list[Action] = [(f"Use {each}", partial(field.enter, each)) for each in budgets]
        return {"power.average": question}, [*others, ("Keep it", keep)]

    def restore(self, draft: Draft | None) -> Notice | None:
        """One that cannot run is only offered, so that Start works as soon as the window opens."""
        if draft is None or not (draft.text or draft.path or draft.changed):
            return None
        title = {text: title for title, text in PRESETS.items()}.get(draft.saved, "Experiment")
        if not self._problems(draft):
            self._load(draft, title)
        elif draft.changed:
            back = (("Bring it back", lambda: self.replace(draft, title)),)
            return Notice(
                "The last experiment was left with a mistake in a field.", actions=back, tab="Live"
            )
        return None

    def _load(self, draft: Draft, title: str) -> None:
        self._title = title
        self.form.load(draft)
        self.points.clear()
        self._changed()

    def replace(self, draft: Draft, title: str, words: str = "") -> None:
        before = self.form.draft, self._title
        self._load(draft, title)
        if before[0].changed:
            undo = (("Undo", lambda: self._load(*before)),)
            text = f"{words} The experiment before had unsaved changes.".strip()
            self._session.notify(Notice(text, actions=undo))
        elif words:
            self._session.notify(Notice(words))

    def use_settings(self, draft: Draft, name: str) -> None:
        self.replace(draft, name, f"These are the settings of the run “{name}”.")

    def _preset(self, title: str) -> None:
        self.presets.setCurrentIndex(-1)
        self.replace(Draft(PRESETS[title]), title)

    def open(self, path: Path) -> None:
        """A file with bad values opens if the form has a field for each."""
        with self._session.showing_errors():
            draft = Draft.load(path)
            if not self._problems(draft).keys() <= self.form.fields.keys():
                tables.load_experiment(path)
            self.replace(draft, "")

    def choose_file(self) -> None:
        choose(self, "Open an experiment", self.form.draft.folder, _KINDS, self.open)

    def _write(self, path: Path) -> None:
        self.form.draft.save(path)
        self._load(self.form.draft, "")

    def save(self) -> None:
        if (path := self.form.draft.path) is None:
            self.save_as()
        elif self.validated():
            with self._session.showing_errors():
                self._write(path)

    def save_as(self) -> None:
        if self.validated():
            start = self.form.draft.path or Path.cwd() / "experiment.toml"
            choose_output(self, self._session, "Save the experiment", start, _KINDS, self._write)

    def _announce(self, words: str, before: Draft, asked: Callable[[str], bool]) -> None:
        """Tell of each change that was made for the user, and offer to undo them all."""
        if text := f"{words} {changes_made(before, self.form.draft, asked)}".strip():
            undo = (("Undo", partial(self._load, before, self._title)),)
            self._session.notify(Notice(text, actions=undo))

    def use_channel(self, values: dict[str, object]) -> None:
        before = copy.deepcopy(self.form.draft)
        self.form.draft.use_channel(values)
        self._load(self.form.draft, self._title)
        words = "The experiment's channel has been replaced."
        self._announce(words, before, lambda key: key.startswith("channel."))

    def apply(self, fix: Fix, again: Callable[[], object]) -> None:
        """Make the change that a refusal offered, and ask `again` for what was refused."""
        before = copy.deepcopy(self.form.draft)
        for key, value in fix.keys.items():
            self.form.draft.set(key, value)
        self._load(self.form.draft, self._title)
        again()
        if not self._problem_shown:
            self._announce("", before, lambda _: False)

    def validated(self) -> Queued | None:
        """The experiment as it stands, or else None after a notice of what to correct."""
        draft = self.form.draft
        if not (problems := self._problems(draft) or self._questions()[0]):
            named = self._seeded()
            named.set("run.name", name := draft.get("run.name") or self._usual_name())
            return Queued(name, named.text, draft.folder)
        key, why = next(iter(problems.items()))
        if field := self.form.fields.get(key):
            self._scroll.ensureWidgetVisible(field.editor)
            why = f"Correct {field.name} on the Experiment tab. {field.problem}"
        self._session.warn(why)
        self._problem_shown = True
        return None

    def _seeded(self) -> Draft:
        """A copy. In real timing the theory depends on the fades drawn, so it gets a seed now."""
        draft = copy.deepcopy(self.form.draft)
        if draft.get("run.timing") == "real" and draft.get("run.seed") is None:
            draft.set("run.seed", self._seed)
        return draft

    def _draw_seed(self) -> None:
        """Each run has fades of its own."""
        self._seed = secrets.randbits(32)
        if self.form.draft.get("run.timing") == "real":
            self._changed()

    def _usual_name(self) -> str:
        draft = self.form.draft
        name = draft.path.stem if draft.path else self._title
        return name.removesuffix(" (changed)") + " (changed)" if draft.changed else name

    def enqueue(self) -> None:
        if experiment := self.validated():
            self._runner.enqueue(experiment)
            self._draw_seed()
            waiting = f"Added: {len(self._runner.queue)} in the queue, on the Live tab."
            run = () if self._runner.queue_running else (("Run queue", self._runner.run_queue),)
            self._session.notify(Notice(waiting, actions=run))

    def _changed(self) -> None:
        draft = self.form.draft
        name = draft.path.name if draft.path else self._title
        self.name.set_text(f"{name} (changed)" if draft.changed else name, str(draft.path or ""))
        questions, answers = self._questions()
        problems = self._problems(draft) or questions
        unplaced = self._editor.mark(problems, answers, self._usual_name())
        if self._problem_shown and not problems:
            self._session.notify(None)
        self._stale = not problems
        self._stop_preview()
        self._typing.start(_TYPING_MS)
        if problems:
            self._no_preview(
                " ".join(unplaced)
                or "Correct the field that is outlined, and the preview comes back."
            )

    def showEvent(self, _: QShowEvent | None) -> None:
        self._typing.start(0)

    def _stop_preview(self) -> None:
        self._session.solver.order("stop", "superseded")
        self._session.solver.discard(previewing.preview)

    def _preview(self, point: int | None = None) -> None:
        if point is None and not (self._stale and self.isVisible()):
            return
        self._stale = False
        self.count.setText("working…")
        self._stop_preview()
        self._session.solver.submit(
            previewing.preview,
            self._seeded().text,
            self.form.draft.folder,
            max(self.points.currentIndex(), 0),
            self._session.bench,
            updates=self._show,
            done=self._show,
            failed=lambda error: self._no_preview(str(error)),
        )

    def _show(self, preview: previewing.Preview) -> None:
        if preview.labels != tuple(map(self.points.itemText, range(self.points.count()))):
            self.points.clear()
            self.points.addItems(preview.labels)
            self.points.setCurrentIndex(preview.point)
        count = len(preview.labels)
        among = f"one of the sweep's {count:,} points" if count > 1 else ""
        self.count.setText(f"working on {preview.solving}…" if preview.solving else among)
        self.advice.setText(" ".join(map(sentence, preview.advice)))
        self.figures.setPlainText("\n".join(map(sentence, preview.figures)))
        charts = preview.powers, preview.methods, preview.steps
        for view, chart in zip(self.charts, charts, strict=True):
            view.draw(chart)

    def _no_preview(self, why: str) -> None:
        self.points.clear()
        self.count.clear()
        self.advice.clear()
        self.figures.clear()
        for view, title in zip(self.charts, _TITLES, strict=True):
            view.draw(Chart(title, blank=sentence(why) if view is self.powers else ""))
