"""The detector's newest readings against time, with the highest held."""

import math
from collections import deque

from ...chart import Chart, key_of, trace
from ...testbed.operations.monitoring import View

TITLE = "Received light"
_SPAN_S = 30.0
_LEAST_DB, _LEAST_SHARE = 2.0, 0.4  # so that a steady beam looks steady


class Strip:
    def __init__(self) -> None:
        self._views: deque[View] = deque()
        self._mixed = False  # The first view after a change holds readings from before it.

    def reset(self) -> None:
        self._views.clear()

    def add(self, view: View) -> None:
        last = self._views[-1] if self._views else view
        changed = (last.level, last.attenuation_db) != (view.level, view.attenuation_db)
        if changed or self._mixed:
            self.reset()
        self._mixed = changed
        self._views.append(view)
        # Light above the peak is left from the setting before, and would compress the scale.
        while (first := self._views[0]).reading > view.peak or view.time_s - first.time_s > _SPAN_S:
            self._views.popleft()

    def chart(self) -> Chart:
        if not self._views:
            return Chart(TITLE, blank="Press Read detector, or Light on.")
        now = self._views[-1]

        def height(reading: float) -> float:
            if now.unit == "W" and reading <= 0:
                return math.nan
            return 10 * math.log10(reading / 1e-3) if now.unit == "W" else reading

        rows = [(view.time_s - now.time_s, height(view.reading)) for view in self._views]
        peak = [(at_s, height(now.peak)) for at_s in (-_SPAN_S, 0.0)]
        traces = trace("reading", "solid", 0, rows), trace("peak", "dashed", 1, peak)
        y_title = "dBm" if now.unit == "W" else "V"
        return Chart(
            TITLE,
            "Time (s)",
            y_title,
            traces,
            key_of(traces),
            blank="No light.",
            about="The detector's last 30 s. Move the optics until the reading is at its highest.",
            least_span=_LEAST_DB if now.unit == "W" else _LEAST_SHARE * abs(now.peak),
        )
