"""How an axis is numbered."""

import math

import pytest

from fsoharq.gui.widgets.axes import ChartAxis


@pytest.mark.parametrize("span", [(-9.3, 0.2), (-1.45, -1.03), (-3.8, -2.6), (1.4, 6.1), (-320, 0)])
def test_a_logarithmic_axis_names_its_ticks_truly(qapp, span):
    axis = ChartAxis("left")
    axis.logarithmic = True
    [(_, ticks)] = axis.tickValues(*span, 150)
    assert 2 <= len(ticks) <= 8
    lowered = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
    for tick, text in zip(ticks, axis.tickStrings(ticks, 1, 1), strict=True):
        if text.translate(lowered) != text:
            times, _, power = (text if "×" in text else f"1×{text}").partition("×10")
            text = f"{times}e{power.translate(lowered)}"
        assert math.log10(float(text)) == pytest.approx(tick, abs=1e-6)
