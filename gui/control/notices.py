"""What the operator is told, in the window's words and not the command line's."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from ...errors import FsoharqError, InstrumentError, LaserTripped, WrongInstrument

Level = Literal["info", "good", "warning", "danger"]
Action = tuple[str, Callable[[], object]]

_REWORDING = (
    (r"Run `fsoharq calibrate --bench [^`]*`", "Calibrate it on the Calibration tab"),
    (r"`fsoharq calibrate[^`]*`", "the Calibration tab"),
    (r"`fsoharq instruments`", "“Find instruments”"),
    (r"`fsoharq off[^`]*`", "LASER OFF"),
    (r"`fsoharq resume`", "Resume on the Runs tab"),
    (r" made by `fsoharq run`", ""),
    (r",? or pass --force", ""),
    (r" Each option is a key of \[channel\].*", ""),
    (r"say where it is with --bench", "open it on the Bench tab"),
    (r"--li-table", "an L-I table"),
    (r"^experiment: ", ""),
    (r"\brange_attenuator(?= )", "range attenuator"),
)


@dataclass(frozen=True)
class Notice:
    """`wire` offers the wire log. Any action but that one also dismisses the notice."""

    text: str
    level: Level = "info"
    actions: tuple[Action, ...] = ()
    wire: bool = False


def reworded(text: str) -> str:
    """Commands become tabs and buttons, and options become the names of fields."""
    for pattern, words in _REWORDING:
        text = re.sub(pattern, words, text)
    return re.sub(r"`[^`]*`|(?<![\w/\\-])--([a-z]+(?:-[a-z]+)*)", _field_name, text)


def _field_name(found: re.Match[str]) -> str:
    """A command that is left must stay as it is to be typed."""
    return f"“{found[1].replace('-', ' ').capitalize()}”" if found[1] else found[0]


def sentence(text: str) -> str:
    text = reworded(text).strip()
    # A file's name or a key keeps its case.
    opening = text[:1].upper() if re.match(r"[a-z]+ |[a-z]{3,}[,;]", text) else text[:1]
    return opening + text[1:] + "." * (not text.endswith((".", "?", "!")))


def failure(error: FsoharqError) -> Notice:
    text = sentence(str(error))
    if isinstance(error, WrongInstrument):
        text += " Correct its driver or address on the Bench tab."
    elif isinstance(error, InstrumentError) and not isinstance(error, LaserTripped):
        text += " Check its power, cable and address, then use Check on the Bench tab."
    return Notice(text, "warning", wire=isinstance(error, InstrumentError))
