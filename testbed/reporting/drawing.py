"""The drawing of charts, which is defined in `fsoharq.drawing`."""

from ...drawing import *  # noqa: F403
