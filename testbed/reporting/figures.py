"""Draw the paper's Figs. 2, 3 and 4, and the effect of a wait, as PDF and PNG with a CSV file."""

import csv
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...files import check_output, replacing
from . import figure_data
from .figure_data import COHERENCE_TIME_S, PACKETS, SCHEMES, TURBULENCE, Row
from .series import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _RED, _GREEN, _PURPLE, _ORANGE, *_ = COLOURS
_FEWEST_FAILURES = 20  # a marker that rests on fewer would show noise, not the outage
_SIZE_INCHES = (7.16, 3.2)  # two columns of an IEEE page
_STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.linewidth": 0.6,
    "axes.xmargin": 0,
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "lines.markeredgewidth": 0.8,
    "lines.markerfacecolor": "white",
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
}
# Label, colour, line and marker. Lines and markers differ too, so the curves survive grey print.
_METHODS = {
    "equal": ("$P_0/J$ in each round", "0.35", ":", "v"),
    "constant": ("Highest constant power", _GREEN, "-.", "^"),
    "sca": ("The paper's method", _RED, "--", "s"),
    "exact": ("Exact optimum of outage", _BLUE, "-", "o"),
    "throughput": ("Exact optimum of throughput", _PURPLE, (0, (6, 1.5, 1, 1.5, 1, 1.5)), "D"),
}
_SCHEME_NAMES = {"cc": "Chase combining", "ir": "Incremental redundancy"}


def draw_figures(out: Path, progress: Callable[[int, int], None] | None = None) -> list[Path]:
    """Write fig2, fig3, fig4 and wait (.pdf, .png, .csv) into `out`, and return the paths.

    Earlier files of those names are replaced. The simulation is seeded, so the data are the same
    every time. `progress` is called with the points done and their total.
    """
    figures = {
        "fig2": (figure_data.outage_against_snr(), _draw_outage_against_snr),
        "fig3": (figure_data.outage_against_rate(), _draw_outage_against_rate),
        "fig4": (figure_data.throughput_against_rate(), _draw_throughput_against_rate),
        "wait": (figure_data.outage_against_wait(), _draw_against_wait),
    }
    paths = [Path(out, f"{name}.{kind}") for name in figures for kind in ("pdf", "png", "csv")]
    for path in paths:
        check_output(path, overwrite=True)

    generator = np.random.default_rng(1)
    done, total = 0, sum(len(points) for points, _ in figures.values())
    for name, (points, draw) in figures.items():
        rows = []
        for point in points:
            rows.append(figure_data.evaluate(point, generator))
            done += 1
            if progress:
                progress(done, total)
        _write_table(Path(out, f"{name}.csv"), rows)
        _write_pictures(Path(out, name), rows, draw)
    return paths


def _write_table(path: Path, rows: list[Row]) -> None:
    with (
        replacing(path, overwrite=True) as draft,
        draft.open("w", newline="", encoding="utf-8") as file,
    ):
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def _write_pictures(
    stem: Path, rows: list[Row], draw: Callable[[Sequence["Axes"], list[Row]], None]
) -> None:
    from matplotlib import style
    from matplotlib.figure import Figure

    with style.context(["default", _STYLE]):
        figure = Figure(figsize=_SIZE_INCHES, layout="constrained")
        figure.subplots(1, 2, sharey=draw is not _draw_against_wait)
        draw(figure.axes, rows)
        _add_legend(figure)
        for suffix in (".pdf", ".png"):
            with replacing(stem.with_suffix(suffix), overwrite=True) as draft:
                figure.savefig(draft, dpi=300)


def _add_legend(figure: "Figure") -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="outside lower center",
        ncols=3 if len(labels) == 5 else 4,
        title=f"Lines: theory. Markers: Monte Carlo, {PACKETS:,} packets each.",
        title_fontsize=8,
    )


def _column(rows: list[Row], name: str, **where: object) -> Any:
    """One column of the rows that match, with NaN for an empty cell."""
    matching = (row for row in rows if all(row[key] == value for key, value in where.items()))
    return np.array([row[name] for row in matching], dtype=float)


def _curve(
    axes: "Axes", rows: list[Row], x: str, y: str, look: tuple[Any, ...], **where: object
) -> None:
    """A line for the theory, markers for the simulation, and one legend entry for both."""
    label, colour, line, marker = look
    xs, simulated = _column(rows, x, **where), _column(rows, f"simulated_{y}", **where)
    if y == "outage":
        simulated[simulated * PACKETS < _FEWEST_FAILURES] = np.nan
    axes.plot(xs, _column(rows, y, **where), color=colour, linestyle=line)
    axes.plot(xs, simulated, color=colour, linestyle="none", marker=marker, zorder=3, clip_on=False)
    axes.plot([], [], color=colour, linestyle=line, marker=marker, label=label)


def _draw_outage_against_snr(panels: Sequence["Axes"], rows: list[Row]) -> None:
    curves = (
        ("cc", 1, ("No HARQ, $J=1$", "0.2", "-", "v")),
        ("cc", 4, ("CC, $J=4$", _RED, "-", "s")),
        ("cc", 10, ("CC, $J=10$", _ORANGE, "-.", "D")),
        ("ir", 4, ("IR, $J=4$", _BLUE, "-", "o")),
        ("ir", 10, ("IR, $J=10$", _GREEN, "-.", "^")),
    )
    for axes, letter, (name, channel) in zip(panels, "ab", TURBULENCE.items(), strict=True):
        own = [row for row in rows if row["turbulence"] == name]
        for scheme, rounds, look in curves:
            _curve(axes, own, "snr_db", "outage", look, scheme=scheme, rounds=rounds)
        for scheme, column, label, colour, line in (
            ("ir", "bound", "IR, $J=4$, the paper's bound", _BLUE, "--"),
            ("cc", "asymptote", "CC, $J=4$, asymptote", _RED, ":"),
        ):
            x, y = (_column(own, key, scheme=scheme, rounds=4) for key in ("snr_db", column))
            axes.plot(x, y, color=colour, linestyle=line, linewidth=0.9, label=label)
        shapes = rf"$\alpha={channel.alpha}$, $\beta={channel.beta}$"
        axes.set_title(f"({letter}) {name.capitalize()} turbulence: {shapes}")
        axes.text(0.03, 0.04, "$R=2$, $P_j=350$ mW", transform=axes.transAxes)
        axes.set(xlabel=r"SNR at 1 W, $\bar\gamma$ (dB)", yscale="log", ylim=(1e-5, 1))
    panels[0].set_ylabel("Outage probability")


def _draw_against_rate(panels: Sequence["Axes"], rows: list[Row], y: str) -> None:
    for axes, letter, scheme in zip(panels, "ab", SCHEMES, strict=True):
        for method in dict.fromkeys(str(row["method"]) for row in rows):
            _curve(axes, rows, "rate_bits", y, _METHODS[method], scheme=scheme, method=method)
        snr = rf"$\bar\gamma={rows[0]['snr_db']:g}$ dB"
        axes.set_title(f"({letter}) {_SCHEME_NAMES[scheme]}, {snr}, $J=4$")
        axes.set_xlabel("Rate $R$ (bits per channel use)")
        axes.set_xlim(left=0)


def _draw_outage_against_rate(panels: Sequence["Axes"], rows: list[Row]) -> None:
    _draw_against_rate(panels, rows, "outage")
    panels[0].set(ylabel="Outage probability", yscale="log", ylim=(1e-4, 1))


def _draw_throughput_against_rate(panels: Sequence["Axes"], rows: list[Row]) -> None:
    _draw_against_rate(panels, rows, "throughput_bits")
    panels[0].set_ylabel("Throughput (bits per channel use)")
    panels[0].set_ylim(bottom=0)


def _draw_against_wait(panels: Sequence["Axes"], rows: list[Row]) -> None:
    curves = (
        ("cc", "sca", ("CC, the paper's powers", _RED, "--", "s")),
        ("cc", "exact", ("CC, optimised for the wait", _RED, "-", "D")),
        ("ir", "sca", ("IR, the paper's powers", _BLUE, "--", "^")),
        ("ir", "exact", ("IR, optimised for the wait", _BLUE, "-", "o")),
    )
    for axes, y in zip(panels, ("outage", "delay_s"), strict=True):
        for scheme, method, look in curves:
            _curve(axes, rows, "round_interval_s", y, look, scheme=scheme, method=method)
        axes.axvline(COHERENCE_TIME_S, color="0.5", linestyle=":", linewidth=0.8)
        axes.set(xlabel="Wait between rounds (ms)", xscale="log", yscale="log")
        axes.xaxis.set_major_formatter(_in_ms)
    outage, delay = panels
    where = outage.get_xaxis_transform()
    outage.text(COHERENCE_TIME_S, 0.03, "Coherence time ", ha="right", color="0.3", transform=where)
    outage.set_title(r"(a) Moderate turbulence, $\bar\gamma=60$ dB, $R=2$, $J=4$")
    outage.set_ylabel("Outage probability")
    delay.set(title="(b) From a packet's first round to its delivery", ylabel="Mean delay (ms)")
    delay.yaxis.set_major_formatter(_in_ms)


def _in_ms(seconds: float, _position: float) -> str:
    return f"{seconds * 1e3:g}"
