"""Results in figures that can be read from across the bench."""

import math

from PyQt6.QtGui import QResizeEvent
from PyQt6.QtWidgets import QComboBox, QFrame, QProgressBar, QWidget

from ...testbed.settings import units
from ..charts.live import RunProgress
from ..charts.outcome import Outcome
from ..widgets.parts import Elided, Readout, Wrapped, column, label, restyle, row, set_hint

_STEPS = 1000
_NARROW = 900  # pixels
_MARKS = {"": ("", ""), "agrees": (" ✓", "fine"), "differs": (" ⚠", "caution")}


class ValueDisplay(QWidget):
    """A large value, with its title above and a line below."""

    def __init__(self, title: str, hint: str = "") -> None:
        super().__init__()
        self.title, self.value, self.below = Readout("quiet"), Readout(), Readout()
        self._hint = hint
        self.title.say(title)
        layout = column(self.title, self.value, self.below)
        layout.setSpacing(0)
        self.setLayout(layout)

    def say(self, value: str, below: str = "") -> None:
        self.value.say(value, self._hint)
        self.below.say(below, self._hint)


class ValuesCard(QFrame):
    """A name, figures side by side, and a sentence. Nothing but the name is ever cut short."""

    def __init__(self, *figures: ValueDisplay) -> None:
        super().__init__()
        self.setProperty("look", "card")
        self._figures = figures
        self.name, self.simulated, self.sentence = Elided("heading"), label("SIMULATED"), Wrapped()
        self.simulated.setProperty("tone", "info")
        self.heading = row(self.simulated, (self.name, 1))
        beside = row(*((each, 1) for each in figures))
        beside.setSpacing(24)
        layout = column(self.heading, beside, self.sentence)
        layout.setContentsMargins(14, 7, 14, 8)
        layout.setSpacing(4)
        self.setLayout(layout)

    def resizeEvent(self, _: QResizeEvent | None) -> None:
        narrow = self.width() < _NARROW
        for each in self._figures:
            each.value.rescale(2.3 if narrow else 3.8)
            each.below.rescale(1.0 if narrow else 1.25)
        self.sentence.rescale(1.0 if narrow else 1.25)
        self.sentence.say(self.sentence.text())


class ResultCard(ValuesCard):
    def __init__(self) -> None:
        outage = ValueDisplay(
            "Outage",
            "The probability that a packet is lost for good. Its total interval holds the "
            "statistics, the calibration's error and the drift.",
        )
        ratio = ValueDisplay("Ratio to theory", "The measured outage, divided by theory's.")
        progress = ValueDisplay("Progress")
        super().__init__(outage, ratio, progress)
        self.outage, self.ratio, self.progress = outage, ratio, progress
        self.points, self.bar = QComboBox(), QProgressBar()
        self.points.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToContents)
        set_hint(self.points, "The point of the sweep whose result and details are shown.")
        self.bar.setRange(0, _STEPS)
        self.bar.setTextVisible(False)
        self.bar.setFixedHeight(8)
        for each in (self.points, self.bar):
            self.heading.addWidget(each)

    def resizeEvent(self, event: QResizeEvent | None) -> None:
        super().resizeEvent(event)
        self.bar.setFixedWidth((self.width() - 76) // (6 if self.width() < _NARROW else 3))

    def show_outcome(self, outcome: Outcome) -> None:
        mark, look = _MARKS[outcome.agreement]
        self.outage.title.say(outcome.title)
        self.outage.say(outcome.outage, outcome.interval)
        self.ratio.say(outcome.ratio + mark, outcome.theory)
        restyle(self.ratio.value, "look", look)
        self.sentence.say(outcome.sentence)

    def show_pace(self, pace: RunProgress) -> None:
        share = pace.done / max(pace.total, 1)
        words = f"{pace.done:,} of {pace.total:,} packets"
        if math.isfinite(pace.seconds_left):
            words = f"About {units.duration(pace.seconds_left)} left; {words}"
        self.show_state("Paused" if pace.paused else f"{math.floor(100 * share)}%", words, share)

    def show_state(self, state: str, below: str = "", share: float | None = None) -> None:
        self.progress.say(state, below)
        if share is not None:
            self.bar.show()
            self.bar.setValue(round(_STEPS * share))
