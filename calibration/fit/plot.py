"""The measured tail against the fitted one, for the window and for a figure."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.channel.catalogue import describe
from ...core.output.chart import Chart, key_of, trace
from ...core.output.files import save_picture
from ...errors import typed
from .choice import Recommendation
from .fitted import Fit
from .tail import Tail

_LEVEL = "Level against the mean power (dB)"


@typed
def plot_fit(fit: Fit, path: Path | str, recommended: Recommendation | None = None) -> None:
    """Draw the CDF, measured and fitted, above their ratio.

    Parameters
    ----------
    fit
        From `fit_trace`.
    path
        The picture to write.
    recommended
        From `recommend`, to draw every model, and the ratio to the one that it names.
    """
    from ...core.output.drawing import titled_panels

    tail = recommended.tail if recommended else fit.tail
    model = recommended.model if recommended else "gamma-gamma"
    title = describe(fit.limit or fit.channel, fit.unbounded)
    if recommended:
        title = next(
            c.description for c in recommended.candidates if c.channel is recommended.channel
        )
    charts = [replace(tail_chart(fit, recommended), x_title=""), _ratio_chart(tail, model)]
    figure = titled_panels(charts, 1, (5.5, 5.5), title, sharex=True, height_ratios=(3, 1.2))
    save_picture(figure, Path(path), overwrite=True)


def tail_chart(fit: Fit, recommended: Recommendation | None) -> Chart:
    """The recording's CDF, with that of the fit or of each model that was compared."""
    tail, level_db = fit.tail, _levels_db(fit.tail)
    bars = zip(level_db, tail.measured.tolist(), tail.low.tolist(), tail.high.tolist(), strict=True)
    traces = [trace("recorded, 95%", "measured", 0, bars)]
    name = f"{recommended.model}: use this" if recommended else "gamma-gamma"
    fitted = recommended.tail.fitted if recommended else tail.fitted
    traces.append(trace(name, "solid", 1, zip(level_db, fitted.tolist(), strict=True)))
    if recommended:
        least = tail.measured.min() / 100  # A model that is decades off must not set the scale.
        drawn = {recommended.model}  # Of a model with and without pointing error, the likelier.
        for each in recommended.candidates:
            if each.model not in drawn:
                drawn.add(each.model)
                rows = zip(level_db, each.tail.fitted.tolist(), strict=True)
                shown = [(x, share) for x, share in rows if share > least]
                traces.append(trace(each.model, "dotted", len(drawn), shown))
    return Chart(
        f"{fit.samples:,} samples, equivalent to {fit.effective_samples:,.0f} independent",
        _LEVEL,
        "Probability of a deeper fade (CDF)",
        tuple(traces),
        key_of(traces),
        log_y=True,
        about="How often the power was below each level. A good model follows the lowest marks.",
    )


def _ratio_chart(tail: Tail, model: str) -> Chart:
    fitted = np.maximum(tail.fitted, 1e-12)
    ratio, low, high = ((each / fitted).tolist() for each in (tail.measured, tail.low, tail.high))
    bars = zip(_levels_db(tail), ratio, low, high, strict=True)
    traces = trace("ratio", "measured", 0, bars), trace("equal", "level", 1, [(0.0, 1.0)])
    wide = max(high) > 5 or min(ratio) < 0.2
    return Chart(f"Recorded / {model}", _LEVEL, "Ratio", traces, log_y=wide)


def _levels_db(tail: Tail) -> list[float]:
    return [10 * math.log10(max(level, 1e-300)) for level in tail.level.tolist()]
