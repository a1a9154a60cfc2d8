from fsoharq.gui.charts.strip import Strip
from fsoharq.testbed.operations.monitoring import View


def test_the_strip_drops_the_light_of_an_earlier_setting_and_what_is_old():
    strip = Strip()
    for time_s, reading, peak in [(0, 1e-2, 1e-2), (1, 1e-3, 1e-3), (2, 1e-4, 1e-3)]:
        strip.add(View(time_s, reading, peak, "W", True, None))
    assert [each.y for each in strip.chart().traces] == [(0, -10), (0, 0)]
    strip.add(View(31.5, 1e-5, 1e-3, "W", True, None))
    assert [each.y for each in strip.chart().traces] == [(-10, -20), (0, 0)]
