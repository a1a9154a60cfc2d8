"""Replies as simple devices write them: after a prompt or a header, and before a unit."""

import re
from dataclasses import dataclass
from functools import cache

HEADER = r"[:*]?[A-Za-z][\w:]*[ =]"
PROMPTS = re.compile(r"^(?:[A-Za-z][\w-]*> ?|>+(?: |$))*(?:\*IDN )?", re.ASCII)
"""A bare ">" needs its space, since noise could otherwise make a prompt of a first digit."""

# Micro as a byte of Latin-1, and as the micro sign or the Greek letter in UTF-8.
_MICRO = "\xc2\xb5|\xce\xbc|\xb5"
_UNIT = rf"(?:{_MICRO})?[A-Za-z]{{1,4}}"
_PREFIXES = {"": 1.0, "M": 1e-3, "U": 1e-6, "N": 1e-9, "P": 1e-12}  # SCPI's M is milli too
_SCALES = {
    prefix + base: (base[0], scale)
    for prefix, scale in _PREFIXES.items()
    for base in ("W", "V", "VDC", "A", "M")
}
_MOST_DBM = 100


@dataclass(frozen=True)
class Reply:
    header: str
    value: str
    unit: str
    """As it came, with any space before it."""

    @property
    def affixes(self) -> tuple[str, bool, bool]:
        """The header and the unit, which a device keeps the same and line noise would change."""
        return self.header, bool(self.unit), self.unit.startswith(" ")


def reply_pattern(field: str, with_unit: bool) -> str:
    return f"(?:{HEADER})?(?:{field})" + (f"(?: ?{_UNIT})?" if with_unit else "")


@cache
def _parts(field: str) -> re.Pattern[str]:
    return re.compile(f"({HEADER})?({field})( ?{_UNIT})?", re.ASCII)


def parse_reply(text: str, field: str) -> Reply:
    """`text` has matched `reply_pattern(field)`."""
    match = _parts(field).fullmatch(text)
    assert match is not None
    return Reply(*match.groups(""))


def converted(value: float, unit: str, wanted: str) -> float:
    """Raises `ValueError` for a unit of another kind, or a level that means over range."""
    unit, wanted = (re.sub(_MICRO, "u", each).strip().upper() for each in (unit, wanted))
    if unit == "DBM":
        if value > _MOST_DBM:
            raise ValueError("which means over range")
        unit, value = "MW", 10 ** (value / 10)
    (kind, scale), (wanted_kind, wanted_scale) = (
        _SCALES.get(each, (each, 1.0)) for each in (unit, wanted)
    )
    if kind != wanted_kind:
        raise ValueError("whose unit is of the wrong kind")
    return value if scale == wanted_scale else value * scale / wanted_scale
