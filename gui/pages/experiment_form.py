"""The fields of an experiment. Only those of the paper's scenario are in view at first."""

from PyQt6.QtWidgets import QWidget

from ...testbed.settings.experiment import ExperimentTables
from ...testbed.settings.toml import Table
from ..forms.drafts import Draft
from ..forms.entries import entries_of
from ..forms.relevance import drop_stale_keys, inapplicable_keys, is_coded
from ..jobs.fitting import RECORDING
from ..qt import signal
from ..widgets.form import Form
from ..widgets.parts import GAP, column


class ExperimentForm(QWidget):
    edited = signal()

    def __init__(self, draft: Draft) -> None:
        super().__init__()
        self.form = form = Form(self, draft)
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
        others = (
            section("Or from another model", "channel.model"),
            section("Or from a recording", *(each.key for each in RECORDING), "power.holdout"),
            section("Or from a physical link", "link."),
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
        groups = (
            column(form.grid([left.pop("run.name")])),
            column(section("Channel", "channel.", folded=False), *others),
            column(section("HARQ", "harq.", folded=False), correlated, coded),
            column(section("Power", "power.", folded=False)),
            column(section("Run", "run.", folded=False)),
        )
        for each in groups:
            each.setSpacing(2)
        layout = column(*groups, None)
        layout.setContentsMargins(4, 0, GAP, 0)
        self.setLayout(layout)
        form.edited.connect(self._edited)

    def _edited(self, key: str) -> None:
        if drop_stale_keys(self.form.draft, key):
            self.form.refresh()
        self.edited.emit()

    def mark(self, problems: dict[str, str], usual_name: str) -> list[str]:
        """Bring the fields into line with the draft. Returns the problems that have no field."""
        form = self.form
        form.show_default(form.draft.implied() | {"run.name": usual_name})
        form.hide_fields(inapplicable_keys(form.draft) & form.fields.keys())
        form.fields["power.method"].hide_choices(() if is_coded(form.draft) else ("coded",))
        capped = form.draft.get("run.precision") is not None
        form.fields["run.packets"].title.setText("Max packets" if capped else "Packets")
        return form.mark(problems)
