"""What a column's heading says: the quantity that it holds, and the unit."""

import re
import unicodedata
from functools import lru_cache

from ..units import MISREAD_MICRO, UNITS, Role, Unit


def fold(text: str) -> str:
    """Text without case, width or spacing, for comparing names."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


# A heading's case is ignored, so it takes only those units that no other differs from by case.
_UNITS = {
    fold(spelling): unit
    for spelling, unit in UNITS.items()
    if unit.role != "other"
    and (unit.symbol[0] not in "GMkcf")
    and not spelling.startswith(MISREAD_MICRO)
} | {
    **{word: Unit(word, None) for word in ("linear", "a.u.", "a.u", "au", "arb", "arb.", "counts")},
    **{word: Unit(word, "other") for word in ("°c", "degc", "k", "nm", "hz")},
    "sequence": Unit("sequence", "index"),  # Rigol's word for a count of samples
}
_MISREAD_MICRO = re.compile(rf"(?<![^\W\d_])({'|'.join(MISREAD_MICRO)})(?=[WAVs](?![A-Za-z]))")
_BRACKETS = r"[(\[{]([^)\]}]*)[)\]}]"
# The conditions of a measurement, as in "Power at 50 mA" or "Power d=500 m".
_CONDITION = re.compile(r"\s(?:at\s|@|\w+\s?=)(?![^(\[]*[)\]])[^(\[]*", re.IGNORECASE)
_LIKE_A_UNIT = re.compile(r"(?i:db)\S{0,4}|(?:[GMkKcf?] ?|[^\w\s]{1,2}|[^ -~]{1,3})[WAVs]")
# Tried in order, so "time of peak power" is a time and "power sample" is a power.
_NAMES: dict[Role, str] = {
    "time": r"^(t|x axis|x value|elapsed.*|(date ?)?time.*|date|datum|zeit.*|temps|tiempo)$"
    r"|^(时间|時間)$|(?<!vs )\btime( ?stamps?)?$",
    "other": r"\b(temp|temperature|wavelength|humidity|pressure|status|range|flag)\b",
    "current": r"current|strom|courant|corriente|电流|電流|^i( ?(f|ld|op|set|bias))?$",
    "power": r"power|leistung|puissance|potencia|功率|パワー|\b(pwr|light|intensity|irradiance)\b"
    r"|^[pl]( ?(o|out|opt|rx|r))?$",
    "voltage": r"voltage|spannung|^(ch|channel) ?\w$",
    "index": r"^(#|n|no|nr|id|idx|index|row|step|count|(sample|point)s?( ?(no|number|index))?)$",
}


def _folded_unit(text: str, capitals: bool) -> str:
    """Case is ignored, but among small letters MW is not mW: it is a unit that is not known."""
    if not text.isascii():
        text = _MISREAD_MICRO.sub("µ", text)
    return fold(text if capitals else re.sub(r"(?<![A-Za-z])M ?W(?![A-Za-z])", "megaw", text))


@lru_cache(1024)
def unit_of(text: str, heading: str = "") -> Unit | None:
    """The unit that `text` spells, with or without brackets, perhaps under a heading."""
    capitals = heading.isupper() and text.isupper()
    return _UNITS.get(_folded_unit(text, capitals).replace(" ", "").strip("()[]{}<>"))


@lru_cache(1024)
def read_heading(heading: str) -> tuple[Role | None, Unit | None]:
    """The role and unit in "power (mW)", "P/mW", "power_mw", "PowerMilliwatts" and the like."""
    text = _folded_unit(without_conditions(heading), heading.isupper())
    bracketed = re.findall(_BRACKETS, text)
    name = re.sub(_BRACKETS, " ", text)
    name = re.sub(r"(power|current|time|voltage|^ch\d(?=[vaw]$))(?=[a-zμ])", r"\1 ", name)
    words = re.findall(r"[?\ufffd]*[^\W_]+|^#$", name)  # "?W" has lost its prefix, and is not W
    unit = next(filter(None, map(unit_of, reversed(bracketed))), None)
    if unit is None and words and not bracketed and (unit := unit_of(words[-1])):
        named = _role([word for word in words[:-1] if word != "in"])
        stated = re.fullmatch(r"(in|ch?\d)", words[-2]) if len(words) > 1 else None
        if len(words) == 1 or named == unit.role or unit.decibels or stated:
            return unit.role or named, unit
        # The end of "Channel A", "Power min" or "Signal H" is no unit.
        if len(words[-1]) > 1 and words[-1] != "min":
            return unit.role or named, unit
        unit = None
    if unit is None and (
        logarithmic := re.search(r"db[mw](?![va]\b)|(?<![a-z])db(?![a-zμ])", text)
    ):
        unit = _UNITS[logarithmic[0]]
    if unit is None and not bracketed and unknown_unit(heading, ""):
        words = words[:-1]
    return (unit and unit.role) or _role(words), unit


def without_conditions(heading: str) -> str:
    """A heading such as "Power (dBm) at d=500 m", cut to "Power (dBm)"."""
    found = _CONDITION.search(heading)
    if not found or not re.search(r"[\d=]", found[0]):
        return heading
    *_, before, last = ["", *re.split(r"[\s/]+", found[0].strip())]
    of_no_number = unit_of(last) and not before[-1:].isdigit()  # as in "Power at 500 m in dBm"
    return f"{heading[: found.start()]} {last if of_no_number else ''} {heading[found.end() :]}"


def unknown_unit(heading: str, below: str) -> str:
    """A unit that is not known, in a heading's brackets, at its end, or in the cell `below` it."""
    last_word = re.split(r"[\s_/]", without_conditions(heading).strip())[-1]
    written = [each.strip(" ()[]") for each in (below, *re.findall(_BRACKETS, heading), last_word)]
    return next(
        (each for each in written if _LIKE_A_UNIT.fullmatch(each) and not unit_of(each, heading)),
        "",
    )


def _role(words: list[str]) -> Role | None:
    name = " ".join(words)
    return next((role for role, names in _NAMES.items() if re.search(names, name)), None)
