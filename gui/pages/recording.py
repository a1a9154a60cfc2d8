"""Fitting a recording of received power, and making it the experiment's channel."""

from collections.abc import Callable
from pathlib import Path

from PyQt6.QtWidgets import QWidget

from ...core.output.chart import Chart
from ...errors import FsoharqError
from ...testbed.settings.experiment import parse_experiment
from ..control.session import Session
from ..forms.drafts import Draft, unused_reading_keys
from ..jobs import fitting
from ..notices import sentence
from ..widgets.chart_view import ChartView
from ..widgets.form import Form
from ..widgets.layout import GAP, column, panel, row, sidebar, splitter, tabs
from ..widgets.parts import Readout, Wrapped, button, label, text_box

_BLANK = Chart(fitting.TAIL, blank="The recording and the models are drawn here.")
_PART = ("channel.start", "channel.length", "channel.resample")
_INVITATION = (
    "Choose a file of received power against time, and press Fit to find the channel model that "
    "describes it. The Align tab can record one."
)


class RecordingPage(QWidget):
    """`use` is given the keys of [channel] that are to replace the experiment's."""

    def __init__(self, session: Session, use: Callable[[dict[str, object]], None]) -> None:
        super().__init__()
        self._session, self._use = session, use
        self.form, self.tail = Form(self, Draft()), ChartView(_BLANK)
        self.answer, self.support = Readout(scale=1.9), Wrapped(scale=1.25)
        self.warnings, self.details = label(look="caution", wrap=True), text_box()
        self._fitted: fitting.Fitted | None = None
        self._fit = button("Fit", self._start, "Compare the models, and name one.", "primary")
        self._use_fit = button("", self._give_fit, "Put it in the experiment.", "primary")
        self._use_trace = button(
            "Use the recording itself", self._give_trace, "Play its own fades, with no model."
        )
        file, *options = fitting.RECORDING
        part = [each for each in options if each.key in _PART]
        options = [each for each in options if each not in part]
        side = sidebar(
            self.form.section("Recording", [file]),
            self.form.section("How to read the file, if it does not say", options, folded=True),
            self.form.section("Use only a part, or resample", part, folded=True),
            row(self._fit, None),
            self.form.remarks,
            self.warnings,
            least_width=330,
        )
        uses = row(self._use_fit, self._use_trace, None)
        views = tabs({"Deep fades": self.tail, "Details": self.details})
        card = column(self.answer, self.support, uses, margin=GAP + 4)
        right = column(panel(card, "card"), (views, 1))
        self.setLayout(column(splitter("recording", (side, 400), (right, 920)), margin=GAP))
        self.form.edited.connect(self._edited)
        self._edited()

    def restore(self, draft: Draft | None) -> None:
        if draft and not draft.problems(parse_experiment):
            self.form.load(draft)
            self._edited()

    def fit_file(self, path: Path) -> None:
        """With none of the options that an earlier file needed."""
        self.form.load(Draft())
        self.form.fields["channel.trace"].enter(str(path))
        self._start()

    def _edited(self) -> None:
        draft = self.form.draft
        named = draft.get("channel.trace") is not None
        problems = draft.problems(parse_experiment) if named else {}
        self.form.hide_fields(unused_reading_keys(draft, "channel.trace"))
        self.form.mark(problems)
        for each in (self._fit, self._use_trace):
            each.setEnabled(named and not problems)
        self._show(None)

    def _start(self) -> None:
        self._show(None)
        self._session.notify(None)
        self.answer.set_text("Fitting…")
        self.support.set_text("Each model is compared with the recording's deep fades.")
        text = self.form.draft.text
        self._session.files.submit(fitting.fit, text, done=self._show, failed=self._failed)

    def _failed(self, error: FsoharqError) -> None:
        self.answer.set_text("The file could not be fitted")
        self.support.set_text(sentence(str(error)))
        self.form.unfold()

    def _show(self, fitted: fitting.Fitted | None) -> None:
        if fitted is None:
            self._session.files.discard(fitting.fit)
        self._fitted = fitted
        self._use_fit.setEnabled(fitted is not None)
        self._use_fit.setText(f"Use {fitted.model if fitted else 'the fit'} as the channel")
        self.answer.set_text(f"Best fit: {fitted.model}" if fitted else "No fit yet")
        self.support.set_text(fitted.answer if fitted else _INVITATION)
        warnings = fitted.warnings if fitted else ()
        self.warnings.setText("\n\n".join(f"⚠ {sentence(each)}" for each in warnings))
        self.warnings.setVisible(bool(warnings))
        self.details.setPlainText("\n".join(fitted.lines) if fitted else "")
        self.tail.draw(fitted.tail if fitted else _BLANK)

    def _give_fit(self) -> None:
        if self._fitted:
            self._use(dict(self._fitted.keys))

    def _give_trace(self) -> None:
        keys = self.form.draft.get("channel")
        self._use(keys | {"trace": str(Path(keys["trace"]).absolute())})
