"""What the text in a field stands for. Where it could stand for two things, it is never guessed."""

import re
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

from ...testbed.settings.experiment import MAX_POINTS
from .entries import Entry, as_text, literal

_NUMBER = r"([+-]?\d{1,9}(?:\.\d{1,9})?)"
_RANGE = re.compile(rf"{_NUMBER} +to +{_NUMBER}(?: +step +{_NUMBER})?", re.ASCII)
# 40,50,60 can only be a list, and so can 0.5,1.
_DOUBTFUL = re.compile(r"(?<![\d.])(?<!\d,)(\d+),(\d+)(?![\d.]|,\d)", re.ASCII)
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(?![\d,])\D*", re.ASCII)
_LISTED = 8  # values of a sweep


class Interpretation(NamedTuple):
    """One thing that a text with a comma may mean: in words, and as it would be typed."""

    words: str
    text: str


def _number(text: str) -> object:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text.replace("−", "-"))
    return text


def _numbers(text: str) -> list[object]:
    """One value, or a range that is counted in decimal, so that 0.1 to 0.3 step 0.1 ends."""
    if not (found := _RANGE.fullmatch(text)):
        return [_number(text)]
    first, last, step = (Decimal(part or 1) for part in found.groups())
    if step <= 0 or not 0 <= (last - first) / step < MAX_POINTS:
        return [text]  # The check refuses it, at its field.
    return [_number(str(first + at * step)) for at in range(int((last - first) // step) + 1)]


def _listed(text: str) -> list[object]:
    parts = [part.strip() for part in re.split("[,;]", text) if part.strip()]
    return [value for part in parts for value in _numbers(part)]


def interpretations(entry: Entry, text: str) -> list[Interpretation]:
    """What a comma between digits may mean. With none, the text is taken as it stands."""
    if entry.kind != "value" or entry.accepts or (entry.whole and entry.many):
        return []
    found = []
    if (doubtful := _DOUBTFUL.search(text)) and not entry.whole:
        pointed = _DOUBTFUL.sub(r"\1.\2", text)
        found.append(Interpretation(pointed, pointed))
    if doubtful and entry.many:
        values = _listed(text)
        # Each value of a sweep has its own unit, or none has.
        if all(isinstance(each, str) == bool(entry.si_unit) for each in values):
            found.append(
                Interpretation(" and ".join(map(as_text, values)), _DOUBTFUL.sub(r"\1, \2", text))
            )
    if not entry.many and _THOUSANDS.fullmatch(text):
        found.append(Interpretation(text.replace(",", ""), text.replace(",", "")))
    return found


def value_of(entry: Entry, text: str) -> object:
    """What a field's text stands for in the file. Judging it is left to the file's own check."""
    if entry.accepts:
        return text if entry.accepts(text) and not entry.accepts(literal(text)) else literal(text)
    if interpretations(entry, text):
        return text  # which the check refuses, so that nothing starts or is saved
    if entry.many:
        values = _listed(text)
        return values[0] if len(values) == 1 else values
    if entry.kind == "flag":
        return text == "true"
    value = _number(text) if entry.kind == "value" else text
    if entry.si_unit and "," not in entry.unit and not isinstance(value, str):
        # The field has only one unit beside it, so a bare number is in that unit.
        return f"{text}%" if entry.unit == "%" else f"{text} {entry.unit}"
    return value


def spelt_out(entry: Entry, value: object) -> str:
    """A sweep's values, for beside its field."""
    if not (entry.many and isinstance(value, list) and len(value) > 1) or entry.choices:
        return ""
    shown = [as_text(each) for each in value]
    if len(shown) > _LISTED:
        shown[_LISTED - 2 : -1] = ["…"]
    what = "One for each of {} rounds" if entry.key == "power.levels" else "A sweep of {} values"
    return f"{what.format(len(value))}: {', '.join(shown)}"
