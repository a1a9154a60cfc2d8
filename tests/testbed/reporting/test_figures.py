import csv
from functools import partial

import pytest
from scipy import stats

from fsoharq.errors import InputError
from fsoharq.testbed.reporting import figures
from fsoharq.testbed.reporting.figures import draw_figures


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    """The real figures, thinned to a few points of each curve to keep the test quick."""
    kept = {
        "outage_against_snr": lambda point: point.scenario.snr_db in (59, 60),
        "outage_against_rate": lambda point: point.scenario.rate in (1.875, 2),
        "throughput_against_rate": lambda point: point.scenario.rate == 0.65,
        "outage_against_wait": lambda point: point.scenario.round_interval_s == 0.00273,
    }
    out, steps = tmp_path_factory.mktemp("figures") / "new", []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(figures, "PACKETS", 50_000)
        patch.setattr(figures, "save_picture", partial(figures.save_picture, dpi=72))
        for name, keep in kept.items():
            patch.setattr(figures, name, [*filter(keep, getattr(figures, name)())].copy)
        paths = draw_figures(out, lambda *step: steps.append(step))
    return out, paths, steps


def table(out, name, **where):
    with (out / f"{name}.csv").open(newline="") as file:
        return [row for row in csv.DictReader(file) if where.items() <= row.items()]


def test_each_figure_comes_as_pdf_png_and_csv(drawn):
    out, paths, steps = drawn
    starts = {".pdf": b"%PDF", ".png": b"\x89PNG", ".csv": b"turbulence,"}
    assert sorted(paths) == sorted(out.iterdir())
    names = ("fig2", "fig3", "fig4", "wait")
    assert {path.name for path in paths} == {name + kind for name in names for kind in starts}
    assert all(path.read_bytes().startswith(starts[path.suffix]) for path in paths)
    assert b"/Type3" not in (out / "fig2.pdf").read_bytes()
    assert steps == [(done, len(steps)) for done in range(1, len(steps) + 1)]


def test_the_data_hold_the_reference_values(drawn):
    out = drawn[0]
    (row,) = table(out, "fig2", turbulence="strong", scheme="ir", rounds="4", snr_db="60.0")
    assert float(row["outage"]) == pytest.approx(9.8412938533e-03)
    assert float(row["bound"]) == pytest.approx(1.4974701194e-02)
    for method, outage in {"equal": 0.1351, "sca": 0.03878, "exact": 0.01032}.items():
        (row,) = table(out, "fig3", scheme="cc", method=method, rate_bits="2.0")
        assert float(row["outage"]) == pytest.approx(outage, rel=1e-3)
    (row,) = table(out, "fig4", scheme="ir", method="throughput")
    assert float(row["throughput_bits"]) == pytest.approx(0.094, abs=5e-4)


@pytest.mark.parametrize("name", ["fig2", "fig3", "fig4", "wait"])
def test_the_simulation_lies_on_the_theory(drawn, name):
    simulated = [row for row in table(drawn[0], name) if row["simulated_packets"]]
    assert simulated
    for row in simulated:
        packets = int(row["simulated_packets"])
        low, high = stats.binom.interval(1 - 1e-5, packets, float(row["outage"]))
        assert low <= float(row["simulated_outage"]) * packets <= high


def test_the_wait_figure_sets_optimised_powers_beside_the_papers(drawn):
    papers, optimised = table(drawn[0], "wait", scheme="cc")
    (steady,) = table(drawn[0], "fig3", scheme="cc", method="sca", rate_bits="2.0")
    assert papers["powers_w"] == steady["powers_w"]
    assert float(optimised["outage"]) < float(papers["outage"]) < float(steady["outage"])
    assert float(papers["simulated_delay_s"]) == pytest.approx(float(papers["delay_s"]), rel=0.08)


def test_a_file_in_place_of_the_folder_is_refused_before_any_work(tmp_path):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(InputError, match="taken"):
        draw_figures(tmp_path / "taken", lambda *_: pytest.fail("The work began."))
    assert (tmp_path / "taken").read_text() == "mine"
