"""From runs to a paper: the chart, the tables, and settings that repeat a run."""

import csv
import dataclasses
import json
import re
import shutil
import subprocess
import tomllib
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import scipy.stats
from benches import served, without_sockets
from fontTools.ttLib import TTFont
from matplotlib import font_manager
from matplotlib.figure import Figure
from outages import editable_model

from fsoharq import __version__
from fsoharq.core import Lognormal
from fsoharq.core.output import style
from fsoharq.core.output.chart import Chart, KeyEntry, trace
from fsoharq.core.output.drawing import figure_of, save_chart, titled_panels
from fsoharq.core.output.files import save_picture
from fsoharq.core.output.style import styled
from fsoharq.errors import InputError
from fsoharq.gui.jobs.browsing import settings_of
from fsoharq.testbed import export, load_experiment, open_run, plan, plot, report, run
from fsoharq.testbed.reporting.comparison import chart_of, differences
from fsoharq.testbed.reporting.exporting import escape_latex
from fsoharq.testbed.results.curves import curves_of, results_chart
from fsoharq.testbed.results.series import Origin, series_of, sweep_axis
from fsoharq.testbed.results.words import round_table

ROOT = Path(__file__).parents[3]
EQUAL = {"method": "equal"}


@pytest.fixture(scope="module")
def strong(tmp_path_factory):
    """On a simulator of its own, with no seed given."""
    tables = {
        "channel": {"alpha": 2.064, "beta": 1.342},
        "harq": {"scheme": ["cc", "ir"]},
        "power": EQUAL,
        "run": {"packets": 100, "name": "=Roof, $5 link"},
    }
    return run(tables, out=tmp_path_factory.mktemp("strong") / "strong.sqlite")


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_chart_is_one_column_wide_with_outline_fonts_and_its_numbers(finished, tmp_path, cli):
    done = cli("plot", finished.path, "--out", "chart.pdf", "--json")
    assert json.loads(done.out) == {"files": ["chart.pdf", "chart.csv"]}
    pdf = (tmp_path / "chart.pdf").read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf)
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf
    measured = [row for row in rows_of(tmp_path / "chart.csv") if row["kind"] == "measured"]
    assert [list(row.values())[2:] for row in measured] == [
        [*map(str, (snr_db, p.measured.outage[-1], p.total_low[-1], p.total_high[-1])), "True"]
        for snr_db, p in zip((55.0, 60.0), finished.points, strict=True)
    ]
    assert cli("plot", finished.path, "--out", "chart.svg").status == 2  # chart.csv is there
    done = cli("plot", finished.path, "--out", "wide.svg", "--width", "127 mm")
    svg = (tmp_path / "wide.svg").read_text(encoding="utf-8")
    assert done.status == 0
    assert "Lines: theory" in done.out  # The caption is printed, and is not in the picture.
    assert "Lines" not in svg
    assert 'width="360pt"' in svg
    assert "SIMULATED" in svg
    data = export(finished, tmp_path / "data.csv")[0].read_bytes()
    assert "other data" in cli("plot", finished.path, "--out", "data.pdf", "--force").err
    assert (tmp_path / "data.csv").read_bytes() == data


def test_series_differ_in_grey_and_say_what_sets_them_apart(strong, finished):
    chart = chart_of([strong, finished.path], axis="round")
    assert [entry.text for entry in chart.key] == [
        "=Roof, $5 link: HARQ-CC, equal, J = 4, 60 dB, α = 2.064, β = 1.342",
        "=Roof, $5 link: HARQ-IR, equal, J = 4, 60 dB, α = 2.064, β = 1.342",
        "HARQ-CC, fixed, 100/200/350 mW, J = 3, 55 dB, α = 2.296, β = 1.822",
        "HARQ-CC, fixed, 100/200/350 mW, J = 3, 60 dB, α = 2.296, β = 1.822",
    ]
    with styled():
        figure = figure_of(chart)
        figure.draw_without_rendering()
        (legend,) = figure.legends
        assert legend.get_window_extent().width <= figure.bbox.width
    lines = legend.legend_handles
    assert len({line.get_marker() for line in lines}) == 4
    assert len({line.get_linestyle() for line in lines}) == 4
    assert "55 dB or 60 dB" in differences([strong, finished])[1]


def test_runs_of_one_point_make_one_curve_and_repeats_do_not():
    plans = plan({"channel": {"snr_db": [60, 50, 55]}, "power": EQUAL})
    origins = [Origin(name, True) for name in "abc"]
    assert sweep_axis(plans, origins) == "snr_db"
    (curve,) = series_of(plans, "snr_db", origins)
    assert (curve.x, curve.points) == ((50, 55, 60), (1, 2, 0))
    twice = series_of(plans * 2, "snr_db", [Origin("morning")] * 3 + [Origin("evening")] * 3)
    assert [each.label for each in twice] == ["morning", "evening"]


def test_a_coded_sweep_over_rates_is_one_curve_though_its_codes_differ_in_length():
    harq = {"rate": [0.5, 1], "rounds": 1}
    coded = plan({"harq": harq | {"receiver": "ldpc"}, "code": {"bits": 64}, "power": EQUAL})
    assert sweep_axis(coded) == "rate"
    both = series_of(coded + plan({"harq": harq, "power": EQUAL}), "rate")
    assert [(each.label, each.x) for each in both] == [
        ("HARQ-CC, equal, NR LDPC, k = 64", (0.5, 1)),
        ("HARQ-CC, equal", (0.5, 1)),
    ]


def test_a_real_run_beside_a_simulated_one_is_told_from_it(strong, tmp_path):
    real = dataclasses.replace(strong, header=dataclasses.replace(strong.header, simulated=False))
    assert chart_of(real).mark == ""
    assert chart_of([real, strong]).mark == "partly SIMULATED"
    rows = rows_of(plot([real, strong], tmp_path / "both.png")[1])
    assert {("simulated" in row["series"], row["simulated"]) for row in rows} == {
        (True, "True"),
        (False, "False"),
    }
    assert not any(row["series"].startswith("=") for row in rows)


@pytest.mark.parametrize("quantity", ["throughput", "power"])
def test_other_quantities_have_total_intervals_too(finished, quantity):
    (marks,) = [each for each in chart_of(finished, quantity).traces if each.style == "measured"]
    for point, low, high in zip(finished.points, marks.low, marks.high, strict=True):
        found = point.measured
        least, most = found.throughput_interval
        if quantity == "power":
            least, most = (1e3 * watts for watts in found.average_power_interval_w)
        assert 0.9 * least < low < least < most < high < 1.1 * most


def test_tables_are_tidy_and_carry_their_settings(finished, strong):
    table = finished.to_dataframe()
    assert table[["snr_db", "round"]].to_numpy().tolist() == [
        [snr_db, j] for snr_db in (55, 60) for j in (1, 2, 3)
    ]
    assert table["high"].tolist() == [x for p in finished.points for x in p.measured.high]
    first = table.iloc[0]
    assert (first.scheme, first.alpha, first.xi, first.peak_w) == ("cc", 2.296, 4, 0.35)
    packets = strong.to_dataframe("packets")
    lost = (packets.weight * ~packets.acked).groupby(packets.scheme, observed=True).mean()
    assert lost.tolist() == pytest.approx([p.measured.outage[-1] for p in strong.points], rel=0.1)
    assert len(strong.to_dataframe("rounds")) == packets.sent.sum()


def test_a_run_and_a_plan_show_themselves_in_a_notebook(strong):
    planned = plan({"power": EQUAL})
    pages = [shown._repr_html_() for shown in (strong, planned, planned[0])]
    for page in pages:
        assert "<table" in page
        assert '<img src="data:image/png' in page
    assert "0.1351" in pages[1]
    assert "SIMULATED" in pages[0]


@pytest.mark.parametrize(
    "call",
    [
        lambda r: plot(3, "a.pdf"),
        lambda r: plot([], "a.pdf"),
        lambda r: plot(r, None),
        lambda r: plot(r, ax="left"),
        lambda r: plot(r, "a.pdf", ax=Figure().subplots()),
        lambda r: plot(r, "a.jpg"),
        lambda r: plot(r, "a.pdf", width_in="wide"),
        lambda r: plot(r, "a.pdf", quantity="delay"),
        lambda r: plot(r, "a.pdf", axis=["rate"]),
        lambda r: plot(r, "a.pdf", labels="ab"),
        lambda r: export(None, "a.csv"),
        lambda r: report(r, 3),
        lambda r: open_run(r),
        lambda r: r.to_dataframe(True),
        lambda r: r.packets("0"),
    ],
)
def test_a_wrong_argument_gets_our_own_error(strong, call, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        call(strong)
    assert not list(tmp_path.iterdir())


def test_the_settings_written_back_repeat_a_simulated_run_exactly(strong, tmp_path):
    (written,) = export(strong.path, tmp_path / "again.toml")
    tables = tomllib.loads(written.read_text(encoding="utf-8"))
    assert (tables["power"]["peak"], tables["channel"]["xi"]) == ("350 mW", 4)
    again = run(written, out=tmp_path / "again.sqlite")
    assert again.seed == strong.seed
    assert again.rounds().tobytes() == strong.rounds().tobytes()
    assert np.array_equal(again.packets()["fade"], strong.packets()["fade"])
    assert again.summary()["points"] == strong.summary()["points"]


def test_settings_name_their_recording_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("fades.npy", np.random.default_rng(1).gamma(3, size=5000))
    tables = {"channel": {"trace": "fades.npy"}, "power": EQUAL, "run": {"packets": 10}}
    first = run(tables, out="first.sqlite")
    (written,) = export(first, tmp_path / "elsewhere" / "again.toml")
    assert plan(written)[0].theory == first.points[0].plan.theory


def test_a_users_channel_is_named_in_real_timing_though_its_plans_hold_played_fades(tmp_path):
    wanted = {
        "channel": {"snr_db": 30, "coherence_time": "20 ms"},
        "harq": {"receiver": "ldpc", "rate": 0.7, "rounds": 1},
        "code": {"bits": 128},
        "power": EQUAL,
        "run": {"timing": "real", "packets": 2, "seed": 7},
    }
    law = scipy.stats.gamma(4, scale=0.25)
    twins = {"generator": "keysight-33500b", "attenuator": "keysight-33500b"}
    with served(tmp_path, detector="rigol-dho", **twins) as (sim, path), without_sockets(sim):
        done = run(wanted, path, out=tmp_path / "run.sqlite", arm=True, channel=law)
    assert done.own == {"channel": "gamma(4, scale=0.25)"}
    with pytest.raises(InputError, match="gamma"):  # The window would repeat it on another.
        settings_of(None, done.path)


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/formats/*/*.db")), ids=lambda p: p.stem)
def test_an_earlier_releases_run_gives_back_its_settings(path, tmp_path):
    copy = tmp_path / path.name
    copy.write_bytes(path.read_bytes())
    old = open_run(copy)
    given, filled = tomllib.loads(old.header.experiment), old.settings()
    assert all(given[table].items() <= filled[table].items() for table in given)
    assert load_experiment(filled).tables.run.seed == old.seed
    assert len(old.to_dataframe()) == sum(stage.plan.scenario.rounds for stage in old.stages)


@pytest.mark.usefixtures("unrendered")
def test_the_summary_and_the_report_hold_all_that_made_the_run(strong, tmp_path):
    row = rows_of(export(strong, tmp_path / "data.csv")[1])[0]
    wanted = {"alpha": "2.064", "xi": "4.0", "peak (W)": "0.35", "name": "'=Roof, $5 link"}
    assert row.items() >= (wanted | {"seed": str(strong.seed)}).items()
    assert row["software"].startswith(__version__)
    assert float(row["calibration_uncertainty_db"]) == strong.calibration.uncertainty_db
    page = report(strong, tmp_path / "page.html").read_text(encoding="utf-8")
    assert page.index('class="numbers summary"') < page.index("<h2>")
    methods = page.partition("<h2>Methods</h2>")[2].partition("</p>")[0]
    for words in ("SIMULATED", "α = 2.064", "Pmax = 350 mW", "importance sampling", "100 packets"):
        assert words in methods


def test_a_handful_of_packets_is_not_said_to_agree_with_theory(bench, cli, finished):
    few = run({"power": EQUAL, "run": {"packets": 4}}, bench.path, out=bench.out, arm=True)
    assert "Cannot be tested against theory" in cli("show", few.path).out
    assert cli("show", finished.path).out.count("agrees") == 2


def theory_chart(plans, axis, **options):
    return results_chart(curves_of(plans, axis, **options), {}, axis, "outage", brief=True)


def test_theory_between_the_points_is_that_of_powers_planned_there():
    def planned(snr_db):
        return plan({"channel": {"snr_db": snr_db}, "power": {"method": "exact"}})

    chart = theory_chart(planned([40, 50, 60]), "snr_db", replan=True)
    (line,) = [each for each in chart.traces if each.y]
    assert len(line.x) > 30
    assert line.y[line.x.index(55)] == pytest.approx(planned(55)[0].theory.expected[-1])
    assert "interpolated" not in chart.caption


def test_theory_between_the_points_follows_a_users_model_that_is_edited():
    Edited = editable_model()

    def outages(channel):
        tables = {"harq": {"rounds": 2}, "power": {"method": "exact"}}
        plans = plan(tables | {"channel": {"snr_db": [44, 52]}}, channel=channel)
        return chart_of(plans).traces[0].y

    outages(Edited(0.6))
    Edited.factor = 2
    assert outages(Edited(0.6)) == pytest.approx(outages(Lognormal(1.2)), rel=1e-4)


def test_theory_that_planning_does_not_reproduce_is_interpolated_and_says_so():
    plans = [
        plan({"channel": {"snr_db": snr_db}, "power": EQUAL | {"average": f"{snr_db * 4} mW"}})[0]
        for snr_db in (40, 50, 70)
    ]
    budget = plans[0].scenario.average_w
    plans = [
        dataclasses.replace(p, scenario=dataclasses.replace(p.scenario, average_w=budget))
        for p in plans
    ]
    chart = theory_chart(plans, "snr_db", replan=True)
    assert "interpolated" in chart.caption
    x, y = figure_of(chart).axes[0].lines[0].get_data()
    assert len(x) > 30
    assert (np.diff(y) < 0).all()
    assert np.interp([40, 50, 70], x, y) == pytest.approx([p.theory.expected[-1] for p in plans])


def test_plot_draws_into_a_users_axes_and_keeps_their_lines(finished):
    with matplotlib.rc_context({"font.size": 17}):
        axes = Figure().subplots()
        axes.plot([55, 60], [1e-9, 1e-9], label="target")
        assert plot(finished, ax=axes, labels=["ours"]) is axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["target", "ours"]
    assert axes.get_legend_handles_labels()[1] == ["target", "ours"]
    assert (axes.xaxis.label.get_size(), axes.get_title("right")) == (17, "SIMULATED")
    assert axes.get_ylim()[0] < 1e-9
    marks = axes.containers[0].lines[0].get_ydata().tolist()
    assert marks == [point.measured.outage[-1] for point in finished.points]


def test_a_replay_with_no_interval_is_a_mark_and_the_key_names_what_is_drawn():
    x, y = (1.0, 2.0, 3.0), (0.1, 0.05, 0.01)
    band = trace("replay", "dashdot", 0, zip(x, y, (0.05, 0.02, 0), (0.2, 0.1, 0.04), strict=True))
    traces = trace("theory", "solid", 0, zip(x, y, strict=True)), band
    figure = figure_of(
        Chart("", traces=traces, key=(KeyEntry("replay, 95%", "dashdot", None),), log_y=True)
    )
    (area,) = figure.axes[0].collections
    assert area.get_paths()[0].vertices.min(axis=0).tolist() == [1, 0.02]
    assert [
        line.get_xydata().tolist() for line in figure.axes[0].lines if line.get_marker() == "v"
    ] == [[[3, 0.04]]]
    assert [text.get_text() for text in figure.legends[0].get_texts()] == [
        "replay, 95%",
        "replay, upper limit",
    ]


def labelled_chart(label):
    line = trace(label, "solid", 0, [(0, 1), (1, 2)])
    return Chart("", "R = 2", "y", (line,), (KeyEntry(label, "solid", 0),))


@pytest.mark.parametrize("panels", [False, True])
def test_a_figure_takes_the_users_font_and_none_of_their_other_settings(tmp_path, panels):
    def picture(name, settings):
        with matplotlib.rc_context(settings):
            chart, out = labelled_chart("50% of a_b"), tmp_path / f"{name}.png"
            if panels:
                save_picture(titled_panels([chart], 1, (2, 2), "α"), out, overwrite=True)
            else:
                save_chart(chart, out, 2, overwrite=True)
        return out.read_bytes()

    theirs = {"text.usetex": True, "savefig.bbox": "tight", "lines.linewidth": 9}
    assert picture("theirs", theirs | {"font.family": "No Such Font"}) == (
        usual := picture("usual", {})
    )
    assert picture("font", {"font.family": "DejaVu Serif"}) != usual


@pytest.mark.filterwarnings("error")
def test_a_font_with_a_labels_letters_is_found_or_its_lack_is_told_once(
    tmp_path, monkeypatch, caplog
):
    font = TTFont(font_manager.findfont("DejaVu Sans"))
    for table in font["cmap"].tables:
        if table.isUnicode():
            table.cmap = {ord("ꀀ"): "A"}
    for name in font["name"].names:
        name.string = "OneLetter"
    font.save(tmp_path / "one.ttf")
    manager = font_manager.fontManager
    own = [each for each in manager.ttflist if each.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(tmp_path / "one.ttf")])
    monkeypatch.setattr(style, "_regular_fonts", style._regular_fonts.__wrapped__)
    save_chart(labelled_chart("ꀀ, J = 4"), tmp_path / "found.pdf", overwrite=True)
    assert b"OneLetter" in (tmp_path / "found.pdf").read_bytes()
    with pytest.warns(UserWarning, match="No installed font.*ꀁ") as caught:
        save_chart(labelled_chart("ꀀꀁ, J = 4"), tmp_path / "lacking.png", overwrite=True)
    assert (len(caught), caplog.text) == (1, "")


def test_the_latex_table_has_each_points_results_and_runs_none_of_the_users_text(strong, tmp_path):
    assert escape_latex("50% & a_b\n\\input{x}") == r"50\% \& a\_b $\backslash$input$\{$x$\}$"
    (table,) = export(strong, tmp_path / "table.tex")
    text = table.read_text(encoding="utf-8")
    assert r"=Roof, \$5 link" in text
    assert "SIMULATED" in text
    rows = [line.split(" & ") for line in text.splitlines() if line.startswith("HARQ")]
    for row, point in zip(rows, strong.points, strict=True):
        figures = [float(each) for each in re.findall(r"\$(.*?)\$", "".join(row[2:5]))]
        wanted = (
            point.measured.outage,
            point.total_low,
            point.total_high,
            point.plan.theory.expected,
        )
        assert figures == pytest.approx([each[-1] for each in wanted], rel=5e-3)
    if shutil.which("pdflatex"):
        signs = escape_latex("[" + "".join(map(chr, range(127))) + "µαξé−")
        page = rf"\documentclass{{article}}\begin{{document}}{signs}\input{{table}}\end{{document}}"
        (tmp_path / "paper.tex").write_text(page, encoding="utf-8")
        command = ["pdflatex", "-halt-on-error", "-draftmode", "-no-shell-escape", "paper.tex"]
        subprocess.run(command, cwd=tmp_path, check=True, stdin=subprocess.DEVNULL, timeout=60)


def test_an_outage_too_small_to_vouch_for_is_a_bound(tmp_path):
    weak = {"model": "lognormal", "sigma": 0.3, "snr_db": 68}
    (point,) = plan({"channel": weak, "power": EQUAL})
    assert 0 < point.theory.expected[-1] < 1e-15 < point.theory.expected[0]
    outages = [row[2] for row in round_table(point).rows]
    assert (float(outages[0]), outages[-1]) == (
        pytest.approx(point.theory.expected[0], 1e-3, 0),
        "< 1e-15",
    )
    np.save(tmp_path / "a.npy", np.random.default_rng(0).uniform(0.5, 1.5, 3000))
    (point,) = plan({"channel": {"trace": str(tmp_path / "a.npy"), "snr_db": 90}, "power": EQUAL})
    assert 1e-3 <= float(round_table(point).rows[-1][2].removeprefix("< ")) < 2e-3
