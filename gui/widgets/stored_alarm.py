"""The alarm that an earlier program stored, when it could not confirm a laser as off."""

from pathlib import Path

from ...drivers.safety import alarms
from ..control.notices import Action, Notice
from ..control.session import Session
from .banner import Banner


class StoredAlarm(Banner):
    """It is shown until that laser has been switched off, which clears the alarm's file."""

    def __init__(self, session: Session) -> None:
        super().__init__(lambda: None)
        self._session = session
        self._shown: dict[Path, str] = {}
        self._ours = False
        self._set_aside: set[Path] = set()
        session.changed.connect(self._poll)
        self._poll()

    def _poll(self) -> None:
        session = self._session
        if not session.idle:
            return
        own = alarms.standing(session.bench.connections["laser"]) if session.bench else {}
        found = {} if session.laser.alarm else alarms.standing() | own
        found = {path: text for path, text in found.items() if path not in self._set_aside}
        if (found, bool(own)) == (self._shown, self._ours):
            return
        self._shown, self._ours = found, bool(own)
        words = " ".join(text.partition("\n")[0] for text in found.values())
        ways: list[Action] = [("I have checked it", self._hide)]
        if own:
            ways.insert(0, ("Switch it off now", session.laser_off))
        else:
            words += " To clear this, open that bench and switch its laser off."
        self.post(Notice(words, "danger", tuple(ways)) if found else None)

    def _hide(self) -> None:
        """Until the window is next opened."""
        self._set_aside |= self._shown.keys()
        self._shown = {}
        self.post(None)
