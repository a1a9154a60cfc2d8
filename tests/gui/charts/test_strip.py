import pytest

from fsoharq.gui.pages.align import Strip
from fsoharq.gui.widgets.axes import view_of
from fsoharq.testbed.operations.monitoring import View


def test_the_strip_drops_the_light_of_an_earlier_setting_and_what_is_old():
    strip = Strip()
    for time_s, reading, peak in [(0, 1e-2, 1e-2), (1, 1e-3, 1e-3), (2, 1e-4, 1e-3)]:
        strip.add(View(time_s, reading, peak, "W", True, None))
    assert [each.y for each in strip.chart().traces] == [(0, -10), (0, 0)]
    strip.add(View(31.5, 1e-5, 1e-3, "W", True, None))
    assert [each.y for each in strip.chart().traces] == [(-10, -20), (0, 0)]


def test_a_steady_beam_looks_steady():
    strip = Strip()
    strip.add(View(0, 1e-9, 1e-9, "W", True, None, attenuation_db=60))
    for time_s, reading in enumerate((2e-4, 1e-3, 1.0003e-3, 0.9998e-3)):  # The first is a mixture.
        strip.add(View(time_s, reading, 1.0003e-3, "W", True, None))
    low_dbm, high_dbm = view_of(strip.chart())[1]
    assert high_dbm - low_dbm == pytest.approx(2)
