"""Fitting a recording for the window."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...testbed.settings import units
from ...testbed.settings.channel import MODEL_KEYS, ChannelTable
from ...testbed.settings.experiment import parse_experiment
from ..charts.chart import Chart, key_of, trace
from ..forms.entries import entries_of
from .worker import Port

TAIL = "Deep fades, recorded and fitted"
_READING = [f"channel.{key}" for key in MODEL_KEYS["recording"]]
RECORDING = [entry for entry in entries_of(ChannelTable, "channel") if entry.key in _READING]


@dataclass(frozen=True)
class Fitted:
    """`shapes` holds the value of each key of [channel] that the fit sets."""

    shapes: dict[str, float]
    lines: tuple[str, ...]
    tail: Chart


def fit(_: Port, text: str) -> Fitted:
    """Fit the recording that an experiment's [channel] names."""
    from ...calibration.fit.fitted import channel_table, fit_trace, span
    from ...calibration.tables import read_trace

    table = parse_experiment(text).tables.channel
    found = fit_trace(read_trace(Path(table.trace or ""), **table.reading_options()))
    estimates = (
        ("α", found.alpha, found.alpha_interval),
        ("β", found.beta, found.beta_interval),
        ("ξ", found.xi, found.xi_interval),
        ("Scintillation index", found.scintillation_index, found.scintillation_interval),
    )
    lines = [f"{found.samples:,} samples, worth {found.effective_samples:,.0f} independent ones"]
    lines += [
        f"{name}: {f'{value:.4g}' if math.isfinite(value) else 'none'} (95%: {span(interval)})"
        for name, value, interval in estimates
    ]
    if found.coherence_time_s:
        lines.append(f"Coherence time: {units.show(found.coherence_time_s, 's', 3)}")
    lines.append(channel_table(found).splitlines()[-1].replace("# snr_db:", "As the SNR, enter"))
    lines += [f"Warning: {warning}" for warning in found.warnings]
    tail = found.tail
    level_db = (10 * np.log10(tail.level)).tolist()
    columns = (each.tolist() for each in (tail.measured, tail.low, tail.high))
    traces = (
        trace("fitted", "solid", None, zip(level_db, tail.fitted.tolist(), strict=True)),
        trace("recorded, 95%", "measured", 0, zip(level_db, *columns, strict=True)),
    )
    titles = TAIL, "Level against the mean power (dB)", "Share of time below"
    return Fitted(
        {key: float(f"{getattr(found, key):.5g}") for key in ("alpha", "beta", "xi")},
        tuple(lines),
        Chart(*titles, traces, key_of(traces), log_y=True),
    )
