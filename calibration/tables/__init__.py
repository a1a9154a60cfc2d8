"""One reader for users' tables: recordings of received power, and L-I curves."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fsoharq.calibration.tables.li import LITable, read_li_table
    from fsoharq.calibration.tables.trace import Trace, read_trace

__all__ = ["LITable", "Trace", "read_li_table", "read_trace"]


def __getattr__(name: str) -> object:
    # On first use, so that reading a settings file through `text` does not load NumPy.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = "trace" if name in ("Trace", "read_trace") else "li"
    return getattr(import_module(f"{__name__}.{module}"), name)
