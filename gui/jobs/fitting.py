"""Fitting a recording for the window."""

from dataclasses import dataclass, replace
from pathlib import Path

from ...core.output.chart import Chart
from ...testbed.settings import units
from ...testbed.settings.channel import MODEL_KEYS, ChannelTable
from ...testbed.settings.experiment import parse_experiment
from ..forms.entries import entries_of
from .worker import Port

TAIL = "Deep fades, recorded and fitted"
_READING = [f"channel.{key}" for key in MODEL_KEYS["recording"]]
RECORDING = [entry for entry in entries_of(ChannelTable, "channel") if entry.key in _READING]


@dataclass(frozen=True)
class Fitted:
    """The `model` to plan with, and the `keys` of its [channel].

    `description` names it with its parameters, `answer` says how far it holds, and `lines` why.
    """

    model: str
    keys: dict[str, object]
    description: str
    answer: tuple[str, ...]
    warnings: tuple[str, ...]
    lines: tuple[str, ...]
    tail: Chart


def fit(_: Port, text: str) -> Fitted:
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
    counted = f"{found.samples:,} samples, worth {found.effective_samples:,.0f} independent ones."
    if found.coherence_time_s:
        coherence = units.show(found.coherence_time_s, "s", 3)
        counted += f" The coherence time is {coherence}."
        if "trace" not in keys:  # A recording is replayed in its own time.
            keys["coherence_time"] = coherence
    lines = [counted, "", "The models against the recorded deep fades:"]
    for each in best.candidates:
        tail = each.tail
        finding = "use this" if each.channel is best.channel else each.fault or "follows the tail"
        outside = f"outside the interval at {tail.outside.sum()} of {tail.level.size} levels"
        lines.append(f"    {each.description}: {finding}; {outside}")
    lines += ["", "Gamma-Gamma's estimates:"]
    lines += [f"    {name}: {value} (95%: {span})" for name, value, span in estimates(found)]
    description = next(each.description for each in best.candidates if each.channel is best.channel)
    lines += ["", "As it would stand in an experiment file:", best.table.rstrip()]
    return Fitted(
        model=best.model,
        keys=keys,
        description=description,
        answer=best.summary[1:],
        warnings=tuple(found.warnings),
        lines=tuple(lines),
        tail=replace(tail_chart(found, best), title=TAIL),
    )
