from .choice import Recommendation, recommend
from .fitted import Fit, channel_table, fit_trace
from .plot import plot_fit
from .tail import Tail

__all__ = ["Fit", "Recommendation", "Tail", "channel_table", "fit_trace", "plot_fit", "recommend"]
