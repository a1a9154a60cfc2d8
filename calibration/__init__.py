"""Calibrating a bench, fitting a channel to a recording, and reading users' tables."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fsoharq.calibration.curves import AttenuatorCurve, DetectorModel, LaserCurve
    from fsoharq.calibration.fit import Fit, channel_table, fit_trace
    from fsoharq.calibration.fit_plot import plot_fit
    from fsoharq.calibration.plot import plot_calibration
    from fsoharq.calibration.progress import Step
    from fsoharq.calibration.record import Calibration
    from fsoharq.calibration.tables import LITable, Trace, read_li_table, read_trace

__all__ = [
    "AttenuatorCurve",
    "Calibration",
    "DetectorModel",
    "Fit",
    "LITable",
    "LaserCurve",
    "Step",
    "Trace",
    "channel_table",
    "fit_trace",
    "plot_calibration",
    "plot_fit",
    "read_li_table",
    "read_trace",
]

_MODULES = {
    "curves": ("AttenuatorCurve", "DetectorModel", "LaserCurve"),
    "fit": ("Fit", "channel_table", "fit_trace"),
    "fit_plot": ("plot_fit",),
    "plot": ("plot_calibration",),
    "progress": ("Step",),
    "record": ("Calibration",),
    "tables": ("LITable", "Trace", "read_li_table", "read_trace"),
}


def __getattr__(name: str) -> object:
    # On first use, so that a command loads only the libraries that it needs.
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
