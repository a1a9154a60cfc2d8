"""What a column's heading says: the quantity that it holds, and the unit."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Role = Literal["time", "index", "power", "current", "voltage", "other"]


@dataclass(frozen=True)
class Unit:
    """A unit: x stands for `scale`·x in SI, or for `scale`·10^(x/10) if it is in decibels."""

    symbol: str
    role: Role | None
    scale: float = 1.0
    decibels: bool = False

    def to_si(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        with np.errstate(over="ignore"):
            return self.scale * (10 ** (values / 10) if self.decibels else values)


def _units() -> dict[str, Unit]:
    bases: list[tuple[str, Role, str]] = [
        ("W", "power", "watt watts"),
        ("A", "current", "amp amps ampere amperes"),
        ("V", "voltage", "volt volts"),
        ("s", "time", "sec secs second seconds"),
    ]
    prefixes = [("", 1.0, ""), ("m", 1e-3, "milli"), ("µ", 1e-6, "u micro")]
    prefixes += [("n", 1e-9, "nano"), ("p", 1e-12, "pico")]
    units = {
        (before + after).casefold(): Unit(prefix + base, role, scale)
        for base, role, words in bases
        for prefix, scale, spellings in prefixes
        for before in (prefix, *spellings.split())
        for after in (base, *words.split())
    }
    units["dbm"] = Unit("dBm", "power", 1e-3, decibels=True)
    units["dbw"] = Unit("dBW", "power", decibels=True)
    units["db"] = Unit("dB", None, decibels=True)
    units["min"] = units["minutes"] = Unit("min", "time", 60)
    units["h"] = units["hours"] = Unit("h", "time", 3600)
    for word in ("linear", "a.u.", "a.u", "au", "arb", "arb.", "counts", "%"):
        units[word] = Unit(word, None)
    for word in ("°c", "degc", "k", "nm", "hz"):
        units[word] = Unit(word, "other")
    units["sequence"] = Unit("sequence", "index")  # Rigol's word for a count of samples
    return units


_UNITS = _units()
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


def fold(text: str) -> str:
    """Text without case, width or spacing, for comparing names."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _folded_unit(text: str, capitals: bool) -> str:
    """Case is ignored, but among small letters MW is not mW: it is a unit that is not known."""
    return fold(text if capitals else re.sub(r"(?<![A-Za-z])M ?W(?![A-Za-z])", "megaw", text))


def unit_of(text: str, heading: str = "") -> Unit | None:
    """The unit that `text` spells, with or without brackets, perhaps under a heading."""
    capitals = heading.isupper() and text.isupper()
    return _UNITS.get(_folded_unit(text, capitals).replace(" ", "").strip("()[]{}<>"))


def read_heading(heading: str) -> tuple[Role | None, Unit | None]:
    """The role and unit in "power (mW)", "P/mW", "power_mw", "PowerMilliwatts" and the like."""
    text = _folded_unit(heading, heading.isupper())
    brackets = r"[(\[{]([^)\]}]*)[)\]}]"
    bracketed = re.findall(brackets, text)
    name = re.sub(brackets, " ", text)
    name = re.sub(r"(power|current|time|voltage)(?=[a-zμ])", r"\1 ", name)
    words = re.findall(r"[^\W_]+|^#$", name)
    unit = next(filter(None, map(unit_of, reversed(bracketed))), None)
    if unit is None and words and not bracketed and (unit := unit_of(words[-1])):
        named = _role([word for word in words[:-1] if word != "in"])
        if len(words) == 1 or named == unit.role or unit.decibels:
            return unit.role or named, unit
        # The end of "Channel A", "Power min" or "Signal H" is no unit.
        if len(words[-1]) > 1 and words[-1] != "min":
            return unit.role or named, unit
        unit = None
    if unit is None and (logarithmic := re.search(r"db[mw]|(?<![a-z])db(?![a-z])", text)):
        unit = _UNITS[logarithmic[0]]
    return (unit and unit.role) or _role(words), unit


def _role(words: list[str]) -> Role | None:
    name = " ".join(words)
    return next((role for role, names in _NAMES.items() if re.search(names, name)), None)
