"""The unit of each setting, and quantities written for people. `parse` reads them back."""

import math

from quantiphy import Quantity

from ...calibration.units import parse as parse

_UNPREFIXED = ("dB", "dB/km", "m/s", "%")

# Longer endings come first.
_ENDINGS = {
    "snr_db": "",
    "_db_per_km": "dB/km",
    "_m_per_s": "m/s",
    "_a_per_w": "A/W",
    "volts_per_watt": "V/W",
    "_percent": "%",
    "_bytes": "B",
    "_bps": "bit/s",
    **{f"_{unit.lower()}": unit for unit in ("Hz", "dB", "W", "A", "V", "m", "s")},
}


class _Quantity(Quantity):
    """A subclass, so that these preferences do not affect a lab's own use of the library."""


_Quantity.set_prefs(output_sf="GMkmunpf", map_sf={"u": "µ"})


def _ending(name: str) -> str:
    return next((ending for ending in _ENDINGS if name.endswith(ending)), "")


def unit_of(name: str) -> str:
    """The unit that a file gives a setting in, from the ending of its field's name."""
    return _ENDINGS.get(_ending(name), "")


def key_of(name: str) -> str:
    """The key that a file gives a setting by, which is its field's name less the unit."""
    return name.removesuffix(_ending(name)) if unit_of(name) else name


def show(value: float, unit: str, digits: int = 4) -> str:
    """A value for people, which `parse` reads back: 0.2 W is "200 mW"."""
    if unit in _UNPREFIXED:
        return f"{value:.{digits}g}{'' if unit == '%' else ' '}{unit}"
    return str(_Quantity(value, unit).render(prec=digits - 1))


def dbm(power_w: float) -> float:
    return 10 * math.log10(power_w) + 30


def show_dbm(power_w: float) -> str:
    return f"{dbm(power_w):.1f} dBm"


def duration(seconds: float) -> str:
    """A rough span of time: "40 s", "12 min", "3.5 h"."""
    for limit_s, size_s, name in ((120, 1, "s"), (7200, 60, "min"), (172800, 3600, "h")):
        if seconds < limit_s:
            return f"{max(seconds / size_s, 1):.{1 if name == 'h' else 0}f} {name}"
    return f"{seconds / 86400:.1f} days"
