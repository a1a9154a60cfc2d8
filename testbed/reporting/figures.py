"""The paper's Figs. 2, 3 and 4, and the effect of a wait: their numbers, as PDF and PNG."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ...core import Channel, Method, Scenario, Scheme, allocate, simulate
from ...core.output.chart import Chart, DataSeries, KeyEntry, Style, trace
from ...core.output.drawing import TWO_COLUMNS_IN, set_title, sheet
from ...core.output.files import check_output, save_picture, write_csv
from ...core.output.style import styled
from ...errors import typed
from ..planning.points import SCHEME_NAMES
from ..results.curves import QUANTITIES
from ..results.series import AXIS_TITLES

TURBULENCE = {"moderate": Channel(2.296, 1.822, 4), "strong": Channel(2.064, 1.342, 4)}
SCHEMES: tuple[Scheme, ...] = ("cc", "ir")
PACKETS = 500_000
COHERENCE_TIME_S = 0.004

FigureRow = dict[str, str | float | None]


@dataclass(frozen=True)
class FigurePoint:
    """One point of one curve. Those that are `simulated` get a marker."""

    turbulence: str
    scenario: Scenario
    method: Method
    simulated: bool


def outage_against_snr() -> list[FigurePoint]:
    """Fig. 2: R = 2, with the peak power in every round."""
    return [
        FigurePoint(name, Scenario(channel, snr_db, 2, rounds, scheme), "fixed", snr_db % 5 == 0)
        for name, channel in TURBULENCE.items()
        for scheme in SCHEMES
        for rounds in (1, 4, 10)
        for snr_db in range(25, 81)
    ]


def outage_against_rate() -> list[FigurePoint]:
    """Fig. 3: moderate turbulence at 60 dB."""
    return _rate_sweep(60, 0.125, ("equal", "constant", "sca", "exact"))


def throughput_against_rate() -> list[FigurePoint]:
    """Fig. 4: moderate turbulence at 30 dB."""
    return _rate_sweep(30, 0.025, ("equal", "constant", "sca", "exact", "throughput"))


def outage_against_wait() -> list[FigurePoint]:
    """Fig. 3's link at R = 2, with rounds from 0.01 to 10 coherence times apart."""
    scenario = Scenario(TURBULENCE["moderate"], coherence_time_s=COHERENCE_TIME_S)
    methods: tuple[Method, ...] = ("sca", "exact")
    waits_s = [float(f"{wait:.3g}") for wait in COHERENCE_TIME_S * np.geomspace(0.01, 10, 19)]
    return [
        FigurePoint(
            "moderate", replace(scenario, scheme=scheme, round_interval_s=s), method, n % 2 == 1
        )
        for scheme in SCHEMES
        for method in methods
        for n, s in enumerate(waits_s)
    ]


def _rate_sweep(snr_db: float, step: float, methods: tuple[Method, ...]) -> list[FigurePoint]:
    scenario = Scenario(TURBULENCE["moderate"], snr_db)
    # Each method is simulated at other rates, so that markers on coinciding curves stay apart.
    return [
        FigurePoint(
            "moderate",
            replace(scenario, scheme=scheme, rate=round(n * step, 6)),
            method,
            simulated=n % len(methods) == turn,
        )
        for scheme in SCHEMES
        for turn, method in enumerate(methods)
        for n in range(1, 49)
    ]


def evaluate(point: FigurePoint, generator: np.random.Generator) -> FigureRow:
    """The point's line of the CSV file. Outages are those after the last round."""
    scenario = point.scenario
    levels = [scenario.peak_w] * scenario.rounds if point.method == "fixed" else None
    plan = allocate(scenario, point.method, levels)
    theory = plan.theory
    run = simulate(scenario, plan.powers_w, PACKETS, generator) if point.simulated else None
    powers = " ".join(f"{power:.9g}" for power in plan.powers_w)
    row: FigureRow = {
        "turbulence": point.turbulence,
        "scheme": scenario.scheme,
        "method": point.method,
        "rounds": scenario.rounds,
        "snr_db": scenario.snr_db,
        "rate_bits": scenario.rate,
        "powers_w": powers if scenario.rounds > 1 else float(powers),
        "outage": theory.outage[-1],
        "bound": theory.bound[-1] if theory.bound else None,
        "asymptote": theory.asymptote[-1] if theory.asymptote else None,
        "average_power_w": theory.average_power_w,
        "throughput_bits": theory.throughput,
        "simulated_packets": run.packets if run else None,
        "simulated_outage": run.outage[-1] if run else None,
        "simulated_throughput_bits": run.throughput if run else None,
    }
    if theory.delay_s is not None:
        row["coherence_time_s"] = scenario.coherence_time_s
        row["round_interval_s"] = scenario.round_interval_s
        row["delay_s"] = theory.delay_s
        row["simulated_delay_s"] = run.delay_s if run else None
    return row


_FEWEST_FAILURES = 20  # a marker that rests on fewer would show noise, not the outage
_HEIGHT_IN = 2.7
_KINDS = KeyEntry("theory", "solid", None), KeyEntry("Monte Carlo", "measured", None)
# Each column's title on an axis, and its scale there.
_X = {
    "snr_db": (AXIS_TITLES["snr_db"], 1),
    "rate_bits": (AXIS_TITLES["rate"], 1),
    "round_interval_s": (AXIS_TITLES["round_interval_s"], 1e3),
}
_Y: dict[str, tuple[str, float]] = {
    "outage": ("outage", 1),
    "throughput": ("throughput_bits", 1),
    "delay": ("delay_s", 1e3),
}


@typed
def draw_figures(out: Path, progress: Callable[[int, int], None] | None = None) -> list[Path]:
    """Draw the paper's figures 2 to 4, and outage against the round interval.

    The simulation is seeded, so the data are the same every time.

    Parameters
    ----------
    out
        The folder for fig2, fig3, fig4 and wait (.pdf, .png, .csv). Earlier files of those names
        are replaced.
    progress
        Is called with the points done and their total.

    Returns
    -------
    list of Path
        The files written.
    """
    out = Path(out)
    figures = {
        "fig2": (outage_against_snr(), _draw_outage_against_snr),
        "fig3": (outage_against_rate(), _draw_outage_against_rate),
        "fig4": (throughput_against_rate(), _draw_throughput_against_rate),
        "wait": (outage_against_wait(), _draw_against_wait),
    }
    paths = [Path(out, f"{name}.{kind}") for name in figures for kind in ("pdf", "png", "csv")]
    for path in paths:
        check_output(path, overwrite=True)

    generator = np.random.default_rng(1)
    done, total = 0, sum(len(points) for points, _ in figures.values())
    for name, (points, draw) in figures.items():
        rows = []
        for point in points:
            rows.append(evaluate(point, generator))
            done += 1
            if progress:
                progress(done, total)
        table: list[Sequence[object]] = [list(rows[0]), *(list(row.values()) for row in rows)]
        write_csv(Path(out, f"{name}.csv"), table, overwrite=True)
        with styled():
            figure = draw(rows)
        for kind in ("pdf", "png"):
            save_picture(figure, out / f"{name}.{kind}", overwrite=True)
    return paths


def _where(rows: list[FigureRow], **where: object) -> list[FigureRow]:
    return [row for row in rows if where.items() <= row.items()]


def _line(
    name: str, style: Style, colour: int, rows: list[FigureRow], x: str, y: str, scale: float = 1
) -> DataSeries:
    table = np.array([(row[x], row[y]) for row in rows], dtype=float).reshape(-1, 2)
    return trace(name, style, colour, map(tuple, table * (_X[x][1], scale)))


def _panel(
    title: str, series: dict[str, list[FigureRow]], x: str, quantity: str, *more: DataSeries
) -> Chart:
    """For each series, a line for the theory and markers for the simulation."""
    traces, (y, scale) = [], _Y[quantity]
    for colour, (label, rows) in enumerate(series.items()):
        least = _FEWEST_FAILURES / PACKETS if quantity == "outage" else 0
        enough = [row for row in rows if float(row["simulated_outage"] or 0) >= least]
        traces.append(_line(label, "solid", colour, rows, x, y, scale))
        traces.append(_line(label, "dots", colour, enough, x, f"simulated_{y}", scale))
    key = [KeyEntry(label, "dots", colour) for colour, label in enumerate(series)]
    return Chart(
        title,
        _X[x][0],
        QUANTITIES[quantity].axis_title,
        (*traces, *more),
        (*key, *(KeyEntry(each.name, each.style, each.colour) for each in more), *_KINDS),
        log_x=x == "round_interval_s",
        log_y=quantity != "throughput",
    )


def _side_by_side(charts: Sequence[Chart], least: float | None = None) -> Figure:
    """`least` is the bottom of a y axis that the panels share."""
    figure = sheet(charts, (TWO_COLUMNS_IN, _HEIGHT_IN), sharey=least is not None)
    for axes, letter, chart in zip(figure.axes, "ab", charts, strict=True):
        set_title(axes, f"({letter}) {chart.title}")
    if least is not None:
        figure.axes[0].set_ylim(least, 1 if least else None)
        figure.axes[1].set_ylabel("")
    return figure


def _draw_outage_against_snr(rows: list[FigureRow]) -> Figure:
    charts = []
    for name, channel in TURBULENCE.items():
        own = _where(rows, turbulence=name)
        series = {"No HARQ, J = 1": _where(own, scheme="cc", rounds=1)} | {
            f"{SCHEME_NAMES[scheme]}, J = {rounds}": _where(own, scheme=scheme, rounds=rounds)
            for scheme in SCHEMES
            for rounds in (4, 10)
        }
        chase, incremental = (_where(own, scheme=scheme, rounds=4) for scheme in SCHEMES)
        more = (
            _line("HARQ-CC, J = 4, asymptote", "dotted", 1, chase, "snr_db", "asymptote"),
            _line("HARQ-IR, J = 4, the paper's bound", "dashed", 3, incremental, "snr_db", "bound"),
        )
        title = f"{name.capitalize()}: α = {channel.alpha}, β = {channel.beta}, R = 2, 350 mW"
        charts.append(_panel(title, series, "snr_db", "outage", *more))
    return _side_by_side(charts, 1e-5)


def _against_rate(rows: list[FigureRow], quantity: str) -> list[Chart]:
    methods = dict.fromkeys(str(row["method"]) for row in rows)
    return [
        _panel(
            f"{SCHEME_NAMES[scheme]}, {rows[0]['snr_db']:g} dB, J = 4",
            {each: _where(rows, scheme=scheme, method=each) for each in methods},
            "rate_bits",
            quantity,
        )
        for scheme in SCHEMES
    ]


def _draw_outage_against_rate(rows: list[FigureRow]) -> Figure:
    return _side_by_side(_against_rate(rows, "outage"), 1e-4)


def _draw_throughput_against_rate(rows: list[FigureRow]) -> Figure:
    return _side_by_side(_against_rate(rows, "throughput"), 0)


def _draw_against_wait(rows: list[FigureRow]) -> Figure:
    series = {
        f"{SCHEME_NAMES[scheme]}, {method}": _where(rows, scheme=scheme, method=method)
        for scheme in SCHEMES
        for method in ("sca", "exact")
    }
    titles: dict[str, str] = {
        "outage": "Moderate turbulence, 60 dB, R = 2, J = 4",
        "delay": "From a packet's first round to its delivery",
    }
    figure = _side_by_side([_panel(t, series, "round_interval_s", y) for y, t in titles.items()])
    for axes in figure.axes:
        axes.axvline(1e3 * COHERENCE_TIME_S, color="0.5", linestyle=":", linewidth=0.8)
    outage = figure.axes[0]
    where = outage.get_xaxis_transform()
    outage.text(1e3 * COHERENCE_TIME_S, 0.03, "Coherence time ", ha="right", transform=where)
    return figure
