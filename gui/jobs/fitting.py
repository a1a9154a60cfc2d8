"""Fitting a recording for the window."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...core.checks import Floats
from ...core.output.chart import Chart, scientific
from ...testbed.settings import units
from ...testbed.settings.channel import MODEL_KEYS, ChannelTable
from ...testbed.settings.experiment import parse_experiment
from ..forms.entries import entries_of
from .worker import JobContext

if TYPE_CHECKING:  # They are slow to load, and the window's own process has no use for them.
    from ...calibration.fit.choice import Recommendation
    from ...calibration.fit.fitted import Fit

TAIL = "Deep fades, recorded and fitted"
_ENOUGH_FOR_1_PERCENT = 1000  # independent samples
_MOVES_DIFFERENTLY = (
    "The model fades as deeply as the recording, but not at the same speed. If the wait between "
    "rounds matters, use the recording itself."
)
_RECORDING_KEYS = [f"channel.{key}" for key in MODEL_KEYS["recording"]]
RECORDING = [entry for entry in entries_of(ChannelTable, "channel") if entry.key in _RECORDING_KEYS]


@dataclass(frozen=True)
class Fitted:
    """The `model` to plan with, and the `keys` of its [channel].

    `answer` says in two sentences what the link is like and what to do next. `warnings` are those
    that affect that answer, and `lines` hold all the rest.
    """

    model: str
    keys: dict[str, object]
    answer: str
    warnings: tuple[str, ...]
    lines: tuple[str, ...]
    tail: Chart


def _fading_in_words(values: Floats, found: "Fit") -> str:
    """The recording's own depth of fade, at a share that it has enough samples for."""
    share = 0.01 if found.effective_samples >= _ENOUGH_FOR_1_PERCENT else 0.1
    level = float(np.quantile(values, share)) / found.mean
    depth = "is lost in the detector's noise"
    if level > 0:
        depth = f"is {-10 * math.log10(level):.1f} dB or more below its mean"
    timing = ""
    if found.coherence_time_s:
        timing = f", and it changes within about {units.show(found.coherence_time_s, 's', 2)}"
    return f"For {share:.0%} of the time the link's power {depth}{timing}."


def _next_step(best: "Recommendation") -> str:
    if best.supported_share is None:
        return "Next, record for longer, as this has too few deep fades to support any outage."
    return (
        "Next, make it the experiment's channel and type your link's SNR there; the recording "
        f"supports outages down to {scientific(best.supported_share, 2)}."
    )


def fit(_: JobContext, text: str) -> Fitted:
    """Fit the recording that an experiment's [channel] names."""
    from ...calibration.fit.choice import recommend
    from ...calibration.fit.fitted import estimates, fit_trace
    from ...calibration.fit.plot import tail_chart

    table = parse_experiment(text).tables.channel
    path, options = Path(table.trace or ""), table.reading_options() | table.excerpt_keys()
    recorded = table.read(Path())
    found = fit_trace(recorded)
    best = recommend(recorded, found, path, options)
    keys = dict(best.keys)
    counted = f"{found.samples:,} samples, {found.effective_samples:,.0f} of them independent."
    if found.coherence_time_s:
        coherence = units.show(found.coherence_time_s, "s", 3)
        counted += f" The coherence time is {coherence}."
        if "trace" not in keys:  # A recording is replayed in its own time.
            keys["coherence_time"] = coherence
    lines = [counted, *best.summary, "", "The models against the recorded deep fades:"]
    for each in best.candidates:
        tail = each.tail
        finding = "use this" if each.channel is best.channel else each.fault or "follows the tail"
        outside = f"outside the interval at {tail.outside.sum()} of {tail.level.size} levels"
        lines.append(f"    {each.description}: {finding}; {outside}")
    lines += ["", "Gamma-Gamma's estimates:"]
    lines += [f"    {name}: {value} (95%: {span})" for name, value, span in estimates(found)]
    # These concern only one model's parameters, and not the recording.
    of_model = [each for each in found.warnings if "Gamma-Gamma" in each]
    warnings = [each for each in found.warnings if each not in of_model]
    if best.dynamics and best.dynamics.matches is False and "trace" not in keys:
        warnings.append(_MOVES_DIFFERENTLY)
    lines += of_model
    lines += ["", "As it would stand in an experiment file:", best.table.rstrip()]
    return Fitted(
        model=best.model,
        keys=keys,
        answer=f"{_fading_in_words(recorded.values, found)} {_next_step(best)}",
        warnings=tuple(warnings),
        lines=tuple(lines),
        tail=replace(tail_chart(found, best), title=TAIL),
    )
