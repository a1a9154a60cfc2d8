"""A run as it is plotted."""

import re

import numpy as np
import pytest
from benches import experiment_text, served
from operating import pick, plotted, wait
from PyQt6.QtCore import QPoint, Qt
from PyQt6.QtTest import QTest
from reference_values import MODERATE, numbers, rows

from fsoharq.gui.charts.point import Outcome
from fsoharq.gui.notices import sentence
from fsoharq.gui.pages.live import ResultCard
from fsoharq.gui.widgets.layout import column, panel
from fsoharq.testbed import open_run
from fsoharq.testbed.results.point import budget_text
from fsoharq.testbed.results.words import result_lines


def reference(scheme):
    """The row for 50 mW in each round, at 60 dB."""
    return next(row for row in rows("outage") if row["scheme"] == scheme)


def test_one_click_measures_against_theory(open_window, tmp_path):
    text = '[harq]\nscheme = "ir"\n[power]\nmethod = "equal"\n[run]\npackets = 512\nseed = 3'
    person = open_window(text, out=tmp_path / "first.sqlite")
    live = person.window.live
    assert person.window.safety.bench.text() == "SIMULATED bench"
    assert "off" not in person.laser
    person.click("Start")
    assert "complete" in person.finish()
    assert person.laser == "Laser is off"

    run = open_run(tmp_path / "first.sqlite")
    measured = run.points[0].measured
    result, card = run.points[0], live.card
    assert float(card.outage.value.text()) == pytest.approx(measured.outage[-1], rel=5e-3)
    *_, low, _, high = card.outage.below.text().split()
    total = result.total_low[-1], result.total_high[-1]
    assert (float(low), float(high)) == pytest.approx(total, rel=5e-3)
    ratio = measured.outage[-1] / numbers(reference("ir")["outage"])[-1]
    assert card.ratio.value.text() == f"{ratio:.2f} ✓"
    assert card.visibleRegion().boundingRect() == card.rect()
    assert [view for view in live.charts if view.isVisible()] == [live.outage]
    x, y = plotted(live.outage, "HARQ-IR, equal: measured")
    assert list(x) == [1, 2, 3, 4]
    assert y == pytest.approx(measured.outage)
    bars = plotted(live.outage, "HARQ-IR, equal: measured", 1)[1]
    assert bars == pytest.approx(np.ravel([measured.low, measured.high], "F"))
    total = [run.points[0].total_low, run.points[0].total_high]
    assert plotted(live.outage, "HARQ-IR, equal: total")[1] == pytest.approx(np.ravel(total, "F"))
    assert budget_text(run.points[0].budget) in live.details.toPlainText()
    for name, scheme, field in [
        ("theory", "ir", "outage"),
        ("IR bound", "ir-bound", "outage"),
        ("asymptote", "ir-bound", "asymptote"),
    ]:
        expected = [each for each in numbers(reference(scheme)[field]) if each <= 1]
        assert plotted(live.outage, f"HARQ-IR, equal: {name}")[1] == pytest.approx(
            expected, rel=1e-6
        )

    [x] = [x for x, _, entry in live.outage.key._places() if entry.text == "theory"]
    QTest.mouseClick(live.outage.key, Qt.MouseButton.LeftButton, pos=QPoint(x + 5, 5))
    assert "HARQ-IR, equal: theory" not in live.outage.items
    assert "HARQ-IR, equal: asymptote" in live.outage.items

    packets, outages = plotted(live.convergence, "measured")
    assert len(packets) > 5
    assert (packets[-1], outages[-1]) == pytest.approx((512, measured.outage[-1]))
    assert plotted(live.throughput, "measured")[1][-1] == pytest.approx(measured.throughput)
    assert plotted(live.power, "measured")[1][-1] == pytest.approx(1e3 * measured.average_power_w)
    level_db, share = plotted(live.fades, "at the detector")
    sure = level_db >= -30
    assert sure.sum() > 10
    assert share[sure] == pytest.approx(MODERATE.cdf(10 ** (level_db[sure] / 10)), rel=0.15)
    live.views.setCurrentIndex(2)
    shown = [tuple(each) for each, _ in live.strip.shown]
    assert len(shown) > 10
    assert shown == run.rounds()[["power_w", "reading", "ack"]][-len(shown) :].tolist()

    # Plain sampling sees no outage at 90 dB, which must show as a limit and never as zero.
    changes = {"channel.snr_db": "50 to 90 step 20", "run.sampling": "plain", "run.packets": "100"}
    person.fill(person.window.experiment.form, changes)
    person.click("Start")
    person.finish()
    points = open_run(live.run.path).points
    x, y = plotted(live.outage, "HARQ-IR, equal: upper limit")
    assert (x[-1], y[-1]) == pytest.approx((90, points[2].measured.high[-1]))
    assert plotted(live.outage, "HARQ-IR, equal: measured")[0][0] == 50
    assert 90 not in plotted(live.outage, "HARQ-IR, equal: measured")[0]
    throughputs = [point.measured.throughput for point in points]
    assert plotted(live.throughput, "HARQ-IR, equal: measured")[1] == pytest.approx(throughputs)
    pick(live.points, "HARQ-IR, equal, J = 4, R = 2, 50 dB")
    assert plotted(live.convergence, "measured")[1][-1] == pytest.approx(
        points[0].measured.outage[-1]
    )


CODED = """
[harq]
receiver = "ldpc"
rounds = 2
rate = 0.5
[code]
bits = 128
[power]
method = "equal"
[run]
sampling = "adaptive"
packets = 32
seed = 1
keep_captures = "20 MB"
"""


def test_a_coded_run_shows_its_signal_and_replays(open_window):
    person = open_window(CODED)
    window, live = person.window, person.window.live
    assert not live.views.isTabVisible(3)
    person.click("Start")
    assert "complete" in person.finish()
    assert live.views.isTabVisible(3)
    live.views.setCurrentIndex(3)
    assert live.eye.isVisible()
    run = open_run(live.run.path)
    theory, got = run.points[0].plan.theory, run.receptions()
    assert plotted(live.outage, "HARQ-CC, equal: theory")[1] == pytest.approx(theory.coded)
    assert plotted(live.outage, "HARQ-CC, equal: information receiver")[1] == pytest.approx(
        theory.outage
    )
    for line in result_lines(run.points[0]):
        assert sentence(line) in live.details.toPlainText()

    # On a good fade, OOK's eye is open at the sampling instant and crossed half a symbol away.
    time, level = plotted(live.eye, "eye")
    assert np.abs(level[time == 0] - 1) == pytest.approx(1, abs=0.4)
    assert np.abs(level[np.isclose(time, 0.5)] - 1).min() < 0.3
    symbol, millivolts = plotted(live.frame, "data")
    assert np.isfinite(symbol).sum() == 256
    assert np.nanmean(millivolts) == pytest.approx(1e3 * run.rounds()["reading"][-1], rel=0.2)
    snr_db, share = plotted(live.errors, "measured")
    near = np.round(got["snr_db"]) == round(snr_db[0])
    assert share[0] == pytest.approx(got["bit_errors"][near].sum() / got["bits"][near].sum())

    window.tabs.setCurrentWidget(window.runs)
    person.click("Replay")
    wait(lambda: not person.notice.startswith("Decoding"))
    assert re.match(f"{len(got)} captures.* 32 packets.*gave the stored", person.notice)
    wait(lambda: window.runs.quantity.findText("Bit errors") > 0)
    pick(window.runs.quantity, "Bit errors")
    assert plotted(window.runs.chart, "HARQ-CC, equal, J = 2, R = 0.5, 60 dB")[1] == pytest.approx(
        share
    )
    assert window.runs.chart.shown.traces[0].simulated


def test_the_cards_sentence_is_never_cut(qtbot):
    qtbot.addWidget(holder := panel(column(card := ResultCard(), None)))
    holder.show()
    for width in (1350, 880, 1000):
        card.show_outcome(Outcome(sentence="A long sentence, on several lines. " * 8))
        holder.resize(width, 500)
        QTest.qWait(5)
        words = card.sentence
        needed = words.fontMetrics().boundingRect(words.rect(), words._FLAGS, words.text())
        assert words.fontMetrics().height() < needed.height() <= words.minimumHeight()


def test_no_figure_is_given_before_its_interval_allows_one(open_window, tmp_path):
    text = experiment_text(2, run='sampling = "adaptive"\nprecision = "5%"')
    with served(tmp_path) as (_, path):
        person = open_window(text, bench=path)
        window, card, log = person.window, person.window.live.card, person.window.live.log
        for line in range(80):
            person.session.log(f"Line {line} of an earlier run, long enough to wrap. " * 2)
        person.session.log("The detector did not answer.", "fault")
        QTest.qWait(5)
        assert log.verticalScrollBar().value() == log.verticalScrollBar().maximum() > 0
        assert log.document().lastBlock().begin().fragment().charFormat().font().bold()
        assert window.live.side.tabText(0) == "Log (1 fault)"

        shown = []
        person.session.updates.connect(lambda _: shown.append(card.outage.value.text()))
        person.click("Start")
        assert "earlier run" not in log.toPlainText()
        wait(lambda: "too low for the precision" in window.banners.question.text.text())
        person.click("Switch on")
        assert re.search("precision.* 5%.*not reached", person.finish())
    assert log.toPlainText().count("was not reached") == 1
    assert set(shown) == {"—", "Measuring…"}
    assert (card.outage.value.text(), card.ratio.value.text()) == ("Too few packets", "—")
    assert card.progress.value.text() != "Complete"
