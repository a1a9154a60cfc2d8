"""What the window remembers from one opening to the next."""

import json
from pathlib import Path

from PyQt6.QtCore import QByteArray, QSettings

from ..errors import InputError
from .forms.drafts import Draft

_FORMAT = "v1"


class Memory:
    """Every value is text, and one that is damaged counts as absent."""

    def __init__(self, settings: QSettings) -> None:
        self._settings = settings
        self._kept: dict[str, str] = {}

    def text(self, key: str) -> str:
        value = self._settings.value(f"{_FORMAT}/{key}")
        return value if isinstance(value, str) else ""

    def keep(self, key: str, value: str | Path | QByteArray) -> None:
        text = value.toHex().data().decode() if isinstance(value, QByteArray) else str(value)
        if self._kept.get(key) != text:  # Setting even the same value rewrites the file.
            self._kept[key] = text
            self._settings.setValue(f"{_FORMAT}/{key}", text)

    def folder(self, key: str) -> Path | None:
        """None unless it is still there."""
        path = Path(self.text(key))
        return path if path.is_absolute() and path.is_dir() else None

    def state(self, key: str) -> QByteArray:
        return QByteArray.fromHex(QByteArray(self.text(key).encode(errors="replace")))

    def keep_draft(self, key: str, draft: Draft) -> None:
        """Its path, and any unsaved text, so that closing never has to ask."""
        self.keep(key, json.dumps([str(draft.path or ""), draft.text, draft.saved]))

    def draft(self, key: str) -> Draft | None:
        """If the file has changed meanwhile, it is loaded in place of the unsaved text."""
        try:
            path, text, saved = json.loads(self.text(key))
            if path and (current := Draft.load(Path(path))).text != saved:
                return current
            draft = Draft(text, Path(path) if path else None)
        except (InputError, ValueError, TypeError):
            return None
        draft.saved = saved
        return draft

    def keep_rows(self, key: str, rows: list[list[str]]) -> None:
        self.keep(key, json.dumps(rows))

    def rows(self, key: str) -> list[list[str]]:
        try:
            return [list(map(str, row)) for row in json.loads(self.text(key))]
        except (ValueError, TypeError):
            return []

    def flush(self) -> None:
        self._settings.sync()
