"""The keys that get round a unit's differences: those that a check found, and those in use."""

from collections.abc import Callable, Sequence

from PyQt6.QtWidgets import QWidget

from ...drivers.options import WORKAROUNDS
from ...testbed.operations.findings import BenchKeys, Finding, all_fixes, toml_lines
from ..charts.layout import TITLES
from ..forms.drafts import Draft
from ..widgets.parts import button, column, label, panel, restyle, row


def _in_words(fixes: BenchKeys) -> str:
    names = {str(role): title for role, title in TITLES.items()}
    return "\n".join(
        f"{names[role]}: {', '.join(toml_lines(keys))}" for role, keys in fixes.items()
    )


class WorkaroundKeys(QWidget):
    """`change` is given keys to write into the bench file, with None for one to take out."""

    def __init__(self, change: Callable[[BenchKeys], None]) -> None:
        super().__init__()
        self._change = change
        self._found: BenchKeys = {}
        self._in_use: BenchKeys = {}
        self.found, self.in_use = label(wrap=True), label("", "quiet", wrap=True)
        apply = button(
            "Apply the keys", lambda: change(self._found), "Write them into the bench file."
        )
        apply.setProperty("look", "primary")
        remove = button("Remove the keys", self._remove, "Take them out of the bench file.")
        self._offer = panel(row((self.found, 1), apply))
        self._standing = panel(row((self.in_use, 1), remove))
        for each in (self._offer, self._standing):
            each.setContentsMargins(12, 4, 6, 4)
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
