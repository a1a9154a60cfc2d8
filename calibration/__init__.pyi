from .bench.meter import Step
from .bench.plot import plot_calibration
from .fit.choice import Recommendation, recommend
from .fit.fitted import Fit, channel_table, fit_trace
from .fit.plot import plot_fit
from .stored.curves import AttenuatorCurve, DetectorModel, LaserCurve
from .stored.record import Calibration
from .tables import LITable, Trace, read_li_table, read_trace

__all__ = [
    "AttenuatorCurve",
    "Calibration",
    "DetectorModel",
    "Fit",
    "LITable",
    "LaserCurve",
    "Recommendation",
    "Step",
    "Trace",
    "channel_table",
    "fit_trace",
    "plot_calibration",
    "plot_fit",
    "read_li_table",
    "read_trace",
    "recommend",
]
