"""How every figure is set: its style, its fonts and its mathematical symbols.

Of the user's matplotlib settings, a figure takes only the font. A user's own Axes keeps them all.
"""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams, rcParamsDefault, style
from matplotlib.ft2font import FT2Font

_STYLE: dict[Any, Any] = {
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "legend.columnspacing": 1.2,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
}
_FONTS = ("STIXGeneral", "DejaVu Sans")  # which come with matplotlib
_SYMBOLS = {
    r"\bP0\b": "$P_0$",
    r"\bPmax\b": r"$P_\\mathrm{max}$",
    r"(?<![/\w$])([JRab])(?= =| \(|$)": r"$\1$",
    r"SNR at 1 W": r"SNR at 1 W, $\\bar\\gamma$",
    **{
        letter: rf"$\\{name}$"
        for letter, name in zip("αβξσ∞", ("alpha", "beta", "xi", "sigma", "infty"), strict=True)
    },
}


@contextmanager
def styled() -> Iterator[None]:
    """Make and save a figure within this, since ticks take their style only when drawn."""
    unchanged = _families(rcParams) == _families(rcParamsDefault)
    fonts = dict.fromkeys([*([] if unchanged else _installed_families()), *_FONTS])
    with style.context(["default", {**_STYLE, "font.family": list(fonts)}]):
        yield


def _families(settings: Any) -> list[str]:
    """The fonts that the settings name, with a generic name such as "serif" written out."""
    generic = ("serif", "sans-serif", "cursive", "fantasy", "monospace")
    return [
        font
        for name in settings["font.family"]
        for font in (settings[f"font.{name}"] if name in generic else [name])
    ]


def _installed_families() -> list[str]:
    listed = {font.name for font in font_manager.fontManager.ttflist}
    named = _families(rcParams)
    return [name for name in named if name in listed] or [
        name for name in named if name in _regular_fonts()
    ]


@cache
def _letters_in(path: str) -> frozenset[str]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(map(chr, font.get_charmap())) if font.scalable else frozenset()


def _letters_of(family: str) -> frozenset[str]:
    return _letters_in(font_manager.findfont(font_manager.FontProperties(family=[family])))


@cache
def _regular_fonts() -> dict[str, str]:
    """The file of each family's regular font, also of those installed since matplotlib's list."""
    manager = font_manager.fontManager
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    return {
        font.name: font.fname
        for font in sorted(manager.ttflist, key=lambda font: font.name)
        # matplotlib's Last Resort has a box for every letter.
        if font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
    }


def lettering(*texts: str) -> tuple[list[str], dict[str, Any]]:
    """The texts as they are to be drawn, and the properties of a `Text` that has all their letters.

    Symbols are set as mathematics. A letter that no font has becomes a box, with one warning.
    """
    families = _installed_families() or [_FONTS[1]]
    first = _letters_of(families[0])
    missing = {letter for text in texts for letter in text if letter.isprintable()} - first
    for family in (*families[1:], *_FONTS):
        missing -= _letters_of(family)
    families += [name for name in _FONTS if name not in families]
    while missing:
        offered = {name: missing & _letters_in(path) for name, path in _regular_fonts().items()}
        best = max(offered, key=lambda name: len(offered[name]))
        if not offered[best]:
            _warn_once("".join(sorted(missing)))
            break
        families.append(best)
        missing -= offered[best]
    drawn = []
    for text in texts:
        text = "".join(_printed(letter, missing) for letter in text).replace("$", r"\$")
        # Mathematics is set in one font, so text that needs another stays plain.
        drawn.append(_typeset(text) if set(text) - {"\n"} <= first else text)
    return drawn, {"fontfamily": families, "usetex": False, "parse_math": True}


@cache
def _warn_once(letters: str) -> None:
    warnings.warn(
        f'No installed font has the letters "{letters}", so the figure shows boxes. Install one '
        "that does, such as a Noto font.",
        stacklevel=1,
    )


def _printed(letter: str, missing: set[str]) -> str:
    if letter in missing:
        return "□"
    return letter if letter.isprintable() or letter == "\n" else " "


def _typeset(text: str) -> str:
    for pattern, symbol in _SYMBOLS.items():
        text = re.sub(pattern, symbol, text)
    return text
