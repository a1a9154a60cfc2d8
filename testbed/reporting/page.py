"""One self-contained page about a run, with a paragraph on its method for an author to adapt."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2

from ...calibration import plot_calibration
from ...core import Fading, Recording
from ...core.channel import catalogue
from ...core.channel.recording import TailedRecording
from ...core.output.drawing import figure_of, inline
from ...core.output.files import PICTURES, replacing, save_picture
from ...core.output.style import styled
from ...errors import InputError, typed
from ..operations.calibrating import describe
from ..parts.faders import NO_EMULATOR
from ..planning.detection import detection_of
from ..planning.points import target_of
from ..planning.staging import POWER_STEP_IN_SOFTWARE
from ..results import words
from ..results.campaign import (
    Campaign,
    campaign_chart,
    campaign_lines,
    campaign_table,
    theory_lines,
)
from ..results.run import Run, RunSource, as_stored, settings_rows
from ..results.series import facts_of, labels_of
from ..results.settings import law_of
from ..results.table import last_row
from ..settings import units
from .exporting import experiment_text
from .plots import plot_bit_errors, plot_drift, plot_run

_SCHEMES = {
    "cc": "HARQ with Chase combining",
    "ir": "HARQ with incremental redundancy",
    "arq": "ARQ without combining",
}
_METHODS = {
    "sca": "by Chondrogiannis et al.'s successive convex approximation (SCA)",
    "exact": "to minimise the exact outage",
    "throughput": "to maximise the exact throughput",
    "equal": "as P0/J in each round",
    "constant": "as the highest constant power",
    "fixed": "as {levels} in the rounds",
    "coded": "to minimise the coded outage",
    "feedback": "from the SNR that was fed back after each round",
}
_NOISE = {
    "added": "Gaussian noise was added to the captures in software to reach the stated SNR",
    "bench": "the light was attenuated until the bench's own noise gave the stated SNR",
}
_SAMPLING = {
    "adaptive": "by adaptive importance sampling, and weighted by the channel's distribution",
    "stratified": "by stratified importance sampling, and weighted by the channel's distribution",
}


def _listed(texts: Iterable[str], word: str = "and") -> str:
    *first, last = dict.fromkeys(texts)
    return f"{', '.join(first)} {word} {last}" if first else last


def _values(rows: list[dict[str, Any]], key: str, scale: float = 1) -> str:
    values = sorted({scale * row[key] for row in rows})
    if len(values) > 4:
        return f"{values[0]:.4g} to {values[-1]:.4g}"
    return _listed((f"{value:.4g}" for value in values), "or")


def _bench(run: Run | Campaign) -> str:
    return "a SIMULATED bench" if run.simulated else "an optical bench"


def _software(run: Run | Campaign) -> str:
    return f"The software was fsoharq {_listed(run.software)}, with seed {run.seed}."


def _protocol(run: Run, rows: list[dict[str, Any]]) -> Iterator[str]:
    scenario, show = run.stages[0].plan.scenario, units.show
    schemes = dict.fromkeys(_SCHEMES[row["scheme"]] for row in rows)
    yield (
        f"{_listed(schemes)} {'were' if len(schemes) > 1 else 'was'} run on {_bench(run)}, with up "
        f"to J = {_values(rows, 'rounds')} rounds at R = {_values(rows, 'rate')} bit per channel "
        f"use and an SNR at 1 W of {_values(rows, 'snr_db')} dB."
    )
    ways = (
        _METHODS.get(stage.plan.method, "by the policy {method}").format(**facts_of(stage.plan))
        for stage in run.stages
    )
    budget = f"P0 = {show(scenario.average_w, 'W')}"
    if target_of(scenario):
        budget = f"the least for an outage of {_values(rows, 'target_outage')}"
    yield (
        f"Powers were chosen {_listed(ways, 'or')}. The budget for the mean sum over a packet's "
        f"rounds was {budget}, and the peak "
        f"Pmax = {show(scenario.peak_w, 'W')}."
    )
    if rows[0].get("holdout"):
        yield "They were chosen on the recording's first half, and measured on its second."
    spending = ((s.plan.theory.average_power_w, s.plan.scenario.average_w) for s in run.stages)
    if over_w := [spent_w for spent_w, budget_w in spending if spent_w > 1.001 * budget_w]:
        most = show(max(over_w), "W", 3)
        yield f"The powers passed that budget, spending up to {most} in theory."
    if any(row.get("ack_loss") for row in rows):
        yield (
            f"Each ACK was lost with a chance of {_values(rows, 'ack_loss')}, and the needless "
            "rounds that followed count in the power and the throughput."
        )
    if scenario.downlink:
        yield _downlink(rows)


def _downlink(rows: list[dict[str, Any]]) -> str:
    receiver = "a point receiver"
    if "link_aperture_m" in rows[0]:
        receiver = f"an aperture of {_values(rows, 'link_aperture_m', 100)} cm"
    return (
        f"The link was a downlink at {_values(rows, 'link_wavelength_m', 1e9)} nm from "
        f"{_values(rows, 'link_altitude_m', 1e-3)} km to {receiver}, at an elevation of "
        f"{_values(rows, 'link_elevation_deg')}°, through a Hufnagel-Valley profile with "
        f"A = {_values(rows, 'link_cn2')} m^(−2/3) and "
        f"w = {_values(rows, 'link_wind_m_per_s')} m/s."
    )


def _laws(run: Run) -> str:
    """The run's channel in words, or the first and last of many."""
    laws = list(dict.fromkeys(_law(law_of([stage])) for stage in run.stages))
    if len(laws) > 4:
        return f"{len(laws)} laws, from {laws[0]} to {laws[-1]}"
    return "; or ".join(laws)


def _law(channel: Fading) -> str:
    if not isinstance(channel, Recording):
        return catalogue.describe(channel)
    tail = ", with a power-law tail fitted to it" if isinstance(channel, TailedRecording) else ""
    return f"a recording of {channel.samples.size:,} samples{tail}"


def _channel(run: Run, rows: list[dict[str, Any]]) -> Iterator[str]:
    first, law = rows[0], _laws(run)
    real = first.get("timing") == "real"
    played = run.faded_by != "path"
    if run.faded_by == "laser":
        yield f"{NO_EMULATOR}. They came from this channel: {law}."
    elif played:
        yield f"Fades were played on a variable optical attenuator from this channel: {law}."
    else:
        yield f"The path faded by itself, and the theory is for this channel: {law}."
    if source := first.get("theory_source"):
        yield f"The theory is {source}."
    if "round_interval_s" not in first:
        yield f"All rounds of a packet met one fade{'' if played else ' in theory'}."
        return
    process = "along the recording"
    if first.get("coherence_s") and not (real and "trace" in first):
        kind = "smooth" if real and played else "Gauss-Markov"
        times = _listed(
            (units.show(s, "s") for s in sorted({r["coherence_s"] for r in rows})), "or"
        )
        process = f"on a {kind} fading process with a coherence time of {times}"
    yield f"Rounds began {_values(rows, 'round_interval_s', 1e3)} ms apart {process}."
    if real:
        yield "All rounds were sent in real time, and those after an ACK were dropped."
        if any(stage.power_step_in_software for stage in run.stages):
            yield f"{POWER_STEP_IN_SOFTWARE}."
        if played:
            yield "The theory is that of the fades as played, clipped to the attenuator's range."
    elif played:
        yield "The bench held each round's fade, in stretched time."


def _receiver(run: Run, first: dict[str, Any]) -> Iterator[str]:
    forms = [form for stage in run.stages if (form := detection_of(stage.plan).form)]
    if forms:
        codes = _listed((f"{form.title} on {form.modulation.upper()}" for form in forms), "or")
        rate = units.show(forms[0].symbol_rate, "Bd")
        noise = _NOISE[first.get("code_noise", "added")]
        yield f"Packets were coded with {codes} at {rate}, and {noise}."
    if receiver := run.own.get("receiver"):
        yield f"The receiver {receiver} gave each ACK."
    elif forms:
        yield "A packet was acknowledged when its 24-bit CRC held after decoding."
    else:
        yield (
            "A packet was acknowledged when the mutual information, computed from the detector's "
            "readings, exceeded the rate; no bits were decoded."
        )


def _estimates(run: Run) -> Iterator[str]:
    packets = sorted({each.tally.packets for each in run.counts})
    span = f"{packets[0]:,} to {packets[-1]:,}" if len(packets) > 1 else f"{packets[0]:,}"
    how = _SAMPLING.get(run.header.sampling)
    yield f"Each point rests on {span} packets" + (
        f", whose fades were chosen {how}." if how else "."
    )
    if run.status != "complete":
        yield "The run was not finished."
    drift = " and the drift that reference readings showed" if run.drifts_db() else ""
    yield (
        "Total 95% intervals combine the sampling error with the calibration's uncertainty of "
        f"±{run.calibration.uncertainty_db:.2g} dB{drift}."
    )
    yield _software(run)


def methods_text(run: Run) -> str:
    rows = settings_rows(run)
    parts = _protocol(run, rows), _channel(run, rows), _receiver(run, rows[0]), _estimates(run)
    return " ".join(sentence for part in parts for sentence in part)


def _campaign_methods(campaign: Campaign) -> str:
    plan, first = campaign.plan, campaign.points[0]
    powers_dbm = sorted({point["received_dbm"] for point in campaign.points})
    powers = f"{powers_dbm[0]:.1f}" + (f" to {powers_dbm[-1]:.1f}" if powers_dbm[1:] else "")
    channels = list(dict.fromkeys(channel.description for channel in plan.channels))
    source = f"this channel: {channels[0]}"
    if len(channels) > 1:
        source = f"{len(channels)} channels, from ({channels[0]}) to ({channels[-1]})"
    sentences = [
        f"On {_bench(campaign)}, a variable optical attenuator with a range of "
        f"{first['top_dbm'] - first['floor_dbm']:.1f} dB played fades in real time from {source}.",
        f"The fades were scaled so that their mean at the modem, after any clipping to that range, "
        f"was {powers} dBm, and each point lasted {units.show(first.plan.duration_s, 's')}.",
    ]
    if plan.counter:
        counter = "UDP datagrams were counted with iperf3"
        if not plan.iperf3:
            counter = f"Frames were counted with {plan.counter}"
        sentences.append(
            f"{counter}. The 95% intervals are Clopper-Pearson intervals on an effective number of "
            "frames, which allows for the fades' correlation and the modem's time to lock again."
        )
    sentences += theory_lines(campaign)
    if campaign.status != "complete":
        sentences.append("The campaign was not finished.")
    return " ".join([*sentences, _software(campaign)])


def _local_time(time_s: float) -> str:
    return f"{datetime.fromtimestamp(time_s).astimezone():%Y-%m-%d %H:%M:%S %z}"


_FAULTS_LISTED = 100
_CAMPAIGN_WIDTH_IN = 5.0
_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["when"] = _local_time


def _pictures(run: Run | Campaign) -> dict[str, str | None]:
    with styled():
        if isinstance(run, Campaign):
            chart = campaign_chart([run])
            figures = {"results": figure_of(chart, _CAMPAIGN_WIDTH_IN) if chart.traces else None}
        else:
            plots = {"results": plot_run, "bit_errors": plot_bit_errors, "drift": plot_drift}
            figures = {name: plot(run) for name, plot in plots.items()}
        shown = {name: inline(figure) if figure else None for name, figure in figures.items()}
    return shown | {"calibration": inline(plot_calibration(run.calibration))}


def _page(run: Run | Campaign) -> str:
    contents = {
        "run": run,
        "plots": _pictures(run),
        "calibration": describe(run.calibration),
        "experiment": experiment_text(run),
        "faults_listed": _FAULTS_LISTED,
    }
    if isinstance(run, Campaign):
        return _TEMPLATES.get_template("campaign.html").render(
            contents,
            channels=[channel.description for channel in run.plan.channels],
            methods=_campaign_methods(run),
            points=campaign_table(run.points),
            lines=campaign_lines(run),
        )
    return _TEMPLATES.get_template("report.html").render(
        contents,
        channels=[catalogue.describe(law_of([stage])) for stage in run.stages],
        methods=methods_text(run),
        labels=labels_of([facts_of(stage.plan) for stage in run.stages]),
        rows=[last_row(point) for point in run.points],
        words=words,
    )


@typed
def report(run: RunSource, out: str | PathLike[str], *, overwrite: bool = False) -> Path:
    """Write one self-contained page about a run, for the lab book.

    Parameters
    ----------
    run
        A `Run`, or a run file's path.
    out
        An .html file. A .pdf, .png or .svg gets the main plots alone.
    overwrite
        Whether a file may be replaced.

    Returns
    -------
    Path
        The file that was written.
    """
    run, out = as_stored(run), Path(out)
    if out.suffix.lower() in PICTURES:
        with styled():
            save_picture(plot_run(run), out, overwrite=overwrite)
        return out
    with replacing(out, overwrite=overwrite) as draft:
        if out.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{out}: expected a name that ends in .html, {', '.join(PICTURES)}.")
        draft.write_text(_page(run), encoding="utf-8", errors="replace")
    return out
