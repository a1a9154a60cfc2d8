"""The one table of units, for quantities that are typed and for the headings of columns."""

import math
import re
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Literal

from ..errors import InputError

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Role = Literal["time", "index", "power", "current", "voltage", "other"]


@dataclass(frozen=True)
class Unit:
    """x of this unit is `scale`·x of its `base`, or `scale`·10^(x/10) if it is in decibels."""

    symbol: str
    role: Role | None
    scale: float = 1.0
    decibels: bool = False
    base: str = ""

    def to_si(self, values: "NDArray[np.float64]") -> "NDArray[np.float64]":
        import numpy as np  # Settings need no NumPy, which is slow to load.

        with np.errstate(over="ignore"):
            return self.scale * (10 ** (values / 10) if self.decibels else values)


MISREAD_MICRO = ("Âµ", "Î¼", "ƒÊ", "\x83Ê", "¦Ì", "¥ì", "£g", "æ", "ì", "ｵ")
"""µ or μ as a Western PC reads them from UTF-8, and from the Japanese, Chinese, Korean, Taiwanese,
DOS and Greek code pages. The last is the Western µ on a Japanese PC."""

_PREFIXES: list[tuple[float, tuple[str, ...]]] = [
    (1e9, ("G",)),
    (1e6, ("M",)),
    (1e3, ("k",)),
    (1.0, ("",)),
    (1e-2, ("c",)),
    (1e-3, ("m", "milli")),
    (1e-6, ("µ", "μ", "u", "micro", *MISREAD_MICRO)),
    (1e-9, ("n", "nano")),
    (1e-12, ("p", "pico")),
    (1e-15, ("f",)),
]
_BASES: list[tuple[Role, tuple[str, ...]]] = [
    ("power", ("W", "watt", "watts")),
    ("current", ("A", "amp", "amps", "ampere", "amperes")),
    ("voltage", ("V", "volt", "volts")),
    ("time", ("s", "sec", "secs", "second", "seconds")),
    *(("other", (symbol,)) for symbol in ("m", "Hz", "B", "V/W", "A/W", "bit/s")),
]
UNITS = {
    prefix + name: Unit(prefixes[0] + names[0], role, scale, base=names[0])
    for role, names in _BASES
    for scale, prefixes in _PREFIXES
    for prefix in prefixes
    for name in names
} | {
    **dict.fromkeys(("min", "minute", "minutes"), Unit("min", "time", 60, base="s")),
    **dict.fromkeys(("h", "hour", "hours"), Unit("h", "time", 3600, base="s")),
    "dBm": Unit("dBm", "power", 1e-3, decibels=True, base="W"),
    "dBW": Unit("dBW", "power", decibels=True, base="W"),
    "dB": Unit("dB", None, decibels=True),
    "dB/km": Unit("dB/km", "other"),
    "m/s": Unit("m/s", "other"),
    "%": Unit("%", None),
}
"""By each spelling. Case matters: MW is never mW."""

_EXAMPLES = {
    "W": '"200 mW", "0.2 W" or "23 dBm"',
    "A": '"800 mA" or "0.8 A"',
    "m": '"1550 nm", "10 cm" or "4 km"',
    "s": '"50 ms", "2 s" or "2 min"',
    "V": '"1.5 V"',
    "Hz": '"10 kHz"',
    "dB": '"3.5 dB"',
    "dB/km": '"0.43 dB/km"',
    "m/s": '"21 m/s"',
    "V/W": '"45 V/W"',
    "A/W": '"0.9 A/W"',
    "%": '"5%"',
    "B": '"200 MB"',
    "bit/s": '"10 Mbit/s"',
}
_QUANTITY = re.compile(r"([+-]?(?:\d++\.?\d*+|\.\d+)(?:[eE][+-]?\d{1,3})?) ?(\D+)", re.ASCII)


def parse(value: object, unit: str) -> float:
    """The finite number of `unit`s in a text such as "200 mW", "23 dBm", "2 min" or "5%"."""
    expected = f"expected a number with its unit, such as {_EXAMPLES[unit]}"
    text = " ".join(str(value).replace("−", "-").split())
    form = _QUANTITY.fullmatch(text)
    given = form and UNITS.get("dBm" if form[2].lower() == "dbm" else form[2])
    if not form or not given or unit not in (given.symbol, given.base):
        hint = "; use a decimal point, not a comma" if "," in text else ""
        if form and not given and (meant := _other_cases(form[2], unit)):
            hint = f"; case matters, so write {' or '.join(meant)}"
        hint = "; this key takes no list" if isinstance(value, list) else hint
        raise InputError(f"{expected}, not {value!r}{hint}")
    number = float(form[1])
    if given.decibels and given.symbol != unit:
        number = given.scale * 10 ** (number / 10) if number < 1000 else math.inf
    elif math.isfinite(number):  # In decimal, so that "350 mW" is exactly the float 0.35.
        number = float(Decimal(form[1]) * Decimal(repr(given.scale)))
    if not math.isfinite(number):
        raise InputError(f"{expected}; {value!r} is not finite")
    return number


def _other_cases(spelling: str, base: str) -> list[str]:
    """The spellings of units of `base` that differ from `spelling` only in case."""
    same = (each for each, unit in UNITS.items() if base in (unit.symbol, unit.base))
    return sorted((each for each in same if each.lower() == spelling.lower()), reverse=True)
