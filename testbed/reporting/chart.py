"""The chart model, which is defined in `fsoharq.chart`."""

from ...chart import *  # noqa: F403
