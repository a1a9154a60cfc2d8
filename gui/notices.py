"""What the operator is told, in the window's words and not the command line's."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, get_args

from ..errors import (
    Fix,
    FsoharqError,
    InstrumentError,
    LaserTripped,
    Refused,
    Stopped,
    WrongInstrument,
)
from ..testbed.settings.bench_tables import BenchTables
from ..testbed.settings.experiment_tables import ExperimentTables
from ..testbed.settings.toml import Table
from .forms.entries import title_of

Severity = Literal["info", "good", "warning", "danger"]
Action = tuple[str, Callable[[], object]]

_REWORDING = (
    (r"Run `fsoharq calibrate --bench [^`]*`", "Calibrate it on the Calibration tab"),
    (r"`fsoharq calibrate[^`]*`", "the Calibration tab"),
    (r"with `fsoharq play`", "on the Playback tab"),
    (r"\brun\.packets allows\b", "“Max packets” allows"),
    (r"`fsoharq instruments`", "“Find instruments”"),
    (r"`fsoharq off[^`]*`", "SWITCH LASER OFF"),
    (r"`fsoharq resume`", "Resume on the Runs tab"),
    (r" made by `fsoharq run`", ""),
    (r",? or pass --force", ""),
    (r" Each option is a key of \[channel\].*", ""),
    (r"say where it is with --bench", "open it on the Bench tab"),
    (r"(?<=[Tt]he )`?--li-table`?", "L-I table"),
    (r"`?--li-table`?", "an L-I table"),
    (r"set `?laser\.tec = false`?", "untick “Needs TEC”"),
    (r"set `?generator\.open_at_limit = true`?", "tick “Open at limit”"),
    (r'set harq\.receiver = "ldpc"', "set “Receiver” to ldpc"),
    (r'\btiming = "(\w+)"', r"“Timing” set to \1"),
    (r"\bin the bench file\b", "on the Bench tab"),
    (r"\b(stopped|failed|interrupted)[,:] \1\b", r"\1"),
    (r"^experiment: |^--out: |; give --bench|, as does `fsoharq monitor`", ""),
    (r"^--out needs", "keeping what arrives needs"),
    (r"\bThe window's Align\b", "The Align"),
    (r"\bremove the key\b", "empty the field"),
    (r"\bits \[run\] has\b", "it has"),
    (r"(?<= )\[((?:range_)?attenuator|generator|laser|transmitter)\]", r"\1"),
    (r"\brange_attenuator(?= )", "range attenuator"),
)
_OF_BENCH = re.compile(r"\bpower_scale\b|\b(laser|attenuator|detector|generator)\.[a-z]")
# In backticks; an option; or a bare word that is no part of a path.
_NAMES = re.compile(
    r"`([^`]+)`|(?<![\w/\\-])--([a-z]+(?:-[a-z]+)*)"
    r"|(?<![\w/\\.-])([a-z_]+(?:\.[a-z_0-9]+)?)(?![\w/\\-]|\.\w)"
)
_KEYS = {
    name: table.file_keys()
    for file in (BenchTables, ExperimentTables)
    for name, field in file.model_fields.items()
    for table in (field.annotation, *get_args(field.annotation))
    if isinstance(table, type) and issubclass(table, Table)
}
_KEYS[""] = [key for keys in (*_KEYS.values(), BenchTables.file_keys()) for key in keys]
_INSTRUMENTS = [name for name, keys in _KEYS.items() if name and "driver" in keys]


@dataclass(frozen=True)
class Notice:
    """`wire` offers the wire log. Any action but that one also dismisses the notice.

    One that is `final` lists every answer, so it needs no Dismiss. It is shown on the tab where it
    was posted, on any that its text names, and on `tab`. Its `links` do not dismiss it. One that
    is `of_alarm` goes when the laser's alarm does.
    """

    text: str
    level: Severity = "info"
    actions: tuple[Action, ...] = ()
    wire: bool = False
    final: bool = False
    tab: str = ""
    links: tuple[Action, ...] = ()
    of_alarm: bool = False


def reworded(text: str) -> str:
    """Commands become tabs and buttons; options and a file's keys become the names of fields."""
    for pattern, words in _REWORDING:
        text = re.sub(pattern, words, text)
    return _NAMES.sub(_field_name, text)


def _field_name(found: re.Match[str]) -> str:
    quoted, option, bare = found.groups()
    if option:
        return f"“{option.replace('-', ' ').capitalize()}”"
    table, _, key = (quoted or bare).rpartition(".")
    if key in _KEYS.get(table, ()) and (quoted or table or "_" in key):
        instrument = f"{table.replace('_', ' ')} " if table in _INSTRUMENTS else ""
        return f"{instrument}“{title_of(key)}”"
    return f"“{quoted}”" if quoted else bare  # A command must stay as it is to be typed.


def sentence(text: str) -> str:
    text = reworded(text).strip()
    # A file's name or a key keeps its case.
    opening = text[:1].upper() if re.match(r"[a-z]+ |[a-z]{3,}[,;]", text) else text[:1]
    return opening + text[1:] + ("" if text.endswith((".", "?", "!")) else ".")


def failure(error: FsoharqError, apply: Callable[[Fix], object] | None = None) -> Notice:
    """With `apply`, each change that would lift a refusal is a button."""
    text = sentence(str(error))
    if isinstance(error, Refused) and _OF_BENCH.search(str(error)) and "Bench tab" not in text:
        text += " The bench's settings are on the Bench tab."
    if apply and isinstance(error, Refused):
        return Notice(
            text, "warning", tuple((fix.words, partial(apply, fix)) for fix in error.fixes)
        )
    if isinstance(error, WrongInstrument):
        text += " Correct its driver or address on the Bench tab."
    elif isinstance(error, InstrumentError) and not isinstance(error, LaserTripped):
        text += " Check its power, cable and address, then use Check on the Bench tab."
    return Notice(text, "warning", wire=isinstance(error, InstrumentError))


def ending(job: str, error: FsoharqError, apply: Callable[[Fix], object] | None = None) -> Notice:
    """Of a job that was stopped, or failed."""
    if isinstance(error, Stopped):
        return Notice(f"The {job} was {error}.")
    return failure(error, apply)
