"""A crowded chart."""

import math
from dataclasses import replace

import pytest
from PyQt6.QtCore import QPoint, QPointF, Qt
from PyQt6.QtGui import QGuiApplication
from PyQt6.QtTest import QTest

from fsoharq.core.output.chart import Chart, trace
from fsoharq.gui.theme import series_colour
from fsoharq.gui.widgets.chart_view import ChartView
from fsoharq.testbed import parse_experiment, plan
from fsoharq.testbed.results.curves import curves_of, results_chart

TWELVE = '[harq]\nrate = [1, 1.5, 2, 2.5]\nrounds = [1, 2, 3]\n[power]\nmethod = "equal"'


def test_each_of_twelve_series_can_be_told_from_the_rest(qtbot):
    curves = curves_of(plan(parse_experiment(TWELVE)), None)
    qtbot.addWidget(view := ChartView(results_chart(curves, {}, None, "outage")))
    view.resize(590, 330)
    view.show()
    places = {
        entry.text: QPoint(x + 5, line * (view.fontMetrics().height() + 3) + 5)
        for x, line, entry in view.key._places()
    }
    assert {curve.series.label for curve in curves} <= places.keys()
    assert len({series_colour(at).name() for at in range(12)}) == len(view.items) == 12
    QTest.mouseClick(view.key, Qt.MouseButton.LeftButton, pos=places["asymptote"])
    assert len(view.items) == 24

    name = curves[9].series.label
    QTest.mouseMove(view.key, places[name])
    clear = {key for key, (_, items) in view.items.items() if items[0].opacity() == 1}
    assert clear == {f"{name}: theory", f"{name}: asymptote"}


def test_the_pointer_reads_a_mark_and_the_menu_copies_every_value(qtbot):
    marks = trace("measured", "measured", 0, [(1, 0.1, 0.08, 0.12), (2, 2e-5, 1e-5, 4e-5)])
    qtbot.addWidget(view := ChartView(Chart("Outage", "Round", "P", (marks,), log_y=True)))
    view.resize(600, 400)
    view.show()
    QTest.qWait(20)
    plot = view.plot
    at = plot.mapFromScene(view.plot.box.mapViewToScene(QPointF(2, math.log10(2e-5))))
    QTest.mouseMove(plot.viewport(), at + QPoint(-9, -9))
    assert (
        view.plot.pointer.text() == "measured\nRound: 2\nP: 2.00×10⁻⁵\n95%: 1.00×10⁻⁵ to 4.00×10⁻⁵"
    )
    QTest.mouseMove(plot.viewport(), plot.rect().center())
    assert view.plot.pointer.isHidden()

    view.menu.actions()[1].trigger()
    assert (
        QGuiApplication.clipboard().text().splitlines()[2]
        == "measured\tmeasured\t2\t2e-05\t1e-05\t4e-05\tFalse"
    )


def test_the_cursor_and_the_limits_are_in_the_axes_own_units(qtbot):
    marks = trace("measured", "measured", 0, [(1, 0.1, 0.08, 0.12), (2, 2e-5, 1e-5, 4e-5)])
    qtbot.addWidget(view := ChartView(Chart("Outage", "Round", "P", (marks,), log_y=True)))
    view.show()
    actions = {each.text(): each for each in view.menu.actions()}
    actions["Axis limits"].menu().aboutToShow.emit()
    for field, text in zip(view.limits.fields[1], ("1e-6", "1e-2"), strict=True):
        field.selectAll()
        QTest.keyClicks(field, f"{text}\r")
    view.draw(replace(view.chart, about="New packets do not undo the limits."))
    view.draw_now()
    assert view.plot.box.viewRange()[1] == pytest.approx([-6, -2])
    actions["Cursor"].trigger()
    level = view.plot.crosshair.lines[1]
    assert level.label.toPlainText() == "1.00×10⁻⁴"
    level.setValue(-5)
    assert level.label.toPlainText() == "1.00×10⁻⁵"


def test_a_low_chart_keeps_its_whole_key(qtbot):
    curves = curves_of(plan(parse_experiment('[power]\nmethod = ["equal", "constant"]')), None)
    qtbot.addWidget(view := ChartView(results_chart(curves, {}, None, "outage")))
    view.resize(590, 150)
    view.show()
    QTest.qWait(5)
    assert view.key.compact
    title = view.plot.getAxis("left").label.sceneBoundingRect()
    assert 0 <= title.top() < title.bottom() <= view.plot.getPlotItem().height()
    assert tuple(entry for _, _, entry in view.key._places()) == view.chart.key
