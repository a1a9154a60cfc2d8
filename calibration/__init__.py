"""Calibrating a bench, fitting a channel to a recording, and reading users' tables."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fsoharq.calibration.curves import AttenuatorCurve, DetectorModel, LaserCurve
    from fsoharq.calibration.fit import fit_trace
    from fsoharq.calibration.plot import plot_calibration
    from fsoharq.calibration.procedure import calibrate
    from fsoharq.calibration.progress import Step
    from fsoharq.calibration.record import Calibration, Point, Residual
    from fsoharq.calibration.scale import check_inputs
    from fsoharq.calibration.tables import LITable, read_li_table, read_trace

__all__ = [
    "AttenuatorCurve",
    "Calibration",
    "DetectorModel",
    "LITable",
    "LaserCurve",
    "Point",
    "Residual",
    "Step",
    "calibrate",
    "check_inputs",
    "fit_trace",
    "plot_calibration",
    "read_li_table",
    "read_trace",
]

_MODULES = {
    "curves": ("AttenuatorCurve", "DetectorModel", "LaserCurve"),
    "fit": ("fit_trace",),
    "plot": ("plot_calibration",),
    "procedure": ("calibrate",),
    "progress": ("Step",),
    "record": ("Calibration", "Point", "Residual"),
    "scale": ("check_inputs",),
    "tables": ("LITable", "read_li_table", "read_trace"),
}


def __getattr__(name: str) -> object:
    # On first use, so that a command loads only the libraries that it needs.
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
