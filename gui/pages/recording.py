"""Fitting a recording of received power, and making it the experiment's channel."""

from collections.abc import Callable
from pathlib import Path

from PyQt6.QtWidgets import QWidget

from ...errors import FsoharqError
from ...testbed.settings.experiment import parse_experiment
from ..charts.chart import Chart
from ..control.notices import reworded, sentence
from ..control.session import Session
from ..forms.drafts import Draft
from ..jobs import fitting
from ..plotting.chart_view import ChartView
from ..widgets.form import Form
from ..widgets.parts import GAP, button, column, row, scrolling, splitter, text_box

_BLANK = Chart(fitting.TAIL, blank="Choose a recording of received power, and press Fit.")


class RecordingPage(QWidget):
    """`use` is given the keys of [channel] that are to replace the experiment's."""

    def __init__(self, session: Session, use: Callable[[dict[str, object]], None]) -> None:
        super().__init__()
        self._session, self._use = session, use
        self.form, self.tail = Form(self, Draft()), ChartView(_BLANK)
        self.result = text_box("Text, CSV, xlsx, npy and mat files are read.")
        self._fitted: fitting.Fitted | None = None
        self._fit = button("Fit", self._start, "Compare the models, and name one.", "primary")
        self._use_fit = button("", self._give_fit)
        self._use_trace = button(
            "Use the recording itself", self._give_trace, "Play its own fades, with no model."
        )
        side = column(self.form.section("Recording", fitting.RECORDING), row(self._fit, None), None)
        side.setContentsMargins(4, 0, GAP, 0)
        right = column((self.tail, 3), (self.result, 2), row(None, self._use_trace, self._use_fit))
        body = splitter("recording", (scrolling(side), 440), (right, 880))
        self.setLayout(column(body, margin=GAP))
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
        self.form.mark(problems)
        for each in (self._fit, self._use_trace):
            each.setEnabled(named and not problems)
        self._show(None)

    def _start(self) -> None:
        text = self.form.draft.text

        def done(fitted: fitting.Fitted) -> None:
            if text == self.form.draft.text:
                self._show(fitted)

        def failed(error: FsoharqError) -> None:
            if text == self.form.draft.text:
                self.tail.draw(Chart(fitting.TAIL, blank=sentence(str(error))))
                self._session.fail(error)

        self._show(None)
        self._session.tell(None)
        self.tail.draw(Chart(fitting.TAIL, blank="Fitting…"))
        self._session.files.submit(fitting.fit, text, done=done, failed=failed)

    def _show(self, fitted: fitting.Fitted | None) -> None:
        self._fitted = fitted
        self._use_fit.setEnabled(fitted is not None)
        self._use_fit.setText(f"Use {fitted.model if fitted else 'the fit'} as the channel")
        self.result.setPlainText(reworded("\n".join(fitted.lines)) if fitted else "")
        self.tail.draw(fitted.tail if fitted else _BLANK)

    def _give_fit(self) -> None:
        if self._fitted:
            self._use(dict(self._fitted.keys))

    def _give_trace(self) -> None:
        keys = self.form.draft.get("channel")
        self._use(keys | {"trace": str(Path(keys["trace"]).absolute())})
