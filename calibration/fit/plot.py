"""The measured tail against the fitted one, as a figure."""

from pathlib import Path

import numpy as np

from ...core.channel.catalogue import describe
from ...core.channel.model import Model
from ...errors import typed
from ...files import save_picture
from .choice import Recommendation
from .fitted import Fit


@typed
def plot_fit(fit: Fit, path: Path | str, recommended: Recommendation | None = None) -> None:
    """Draw the CDF, measured and fitted, over their ratio.

    Parameters
    ----------
    fit
        From `fit_trace`.
    path
        The picture to write.
    recommended
        From `recommend`, to draw that channel too.
    """
    from matplotlib.figure import Figure

    tail = fit.tail
    level_db = 10 * np.log10(tail.level)
    figure = Figure(figsize=(6.4, 6), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1.2))

    dense = np.geomspace(tail.level[0], tail.level[-1], 200)
    label = describe(fit.limit or fit.channel, fit.unbounded)
    model = fit.channel.cdf(dense * fit.mean / fit.unit_level)
    top.plot(10 * np.log10(dense), model, color="C1", label=label)
    bottom.axhline(1, color="C1")
    if recommended and recommended.model != "gamma-gamma":
        channel = recommended.channel
        share = channel.cdf(dense * (channel.mean() if isinstance(channel, Model) else 1))
        label = f"Recommended: {recommended.model}"
        top.plot(10 * np.log10(dense), share, color="C2", label=label)
        bottom.plot(10 * np.log10(dense), share / np.maximum(model, 1e-12), color="C2")
    outside = tail.outside
    for axes, scale in ((top, np.ones_like(tail.fitted)), (bottom, np.maximum(tail.fitted, 1e-12))):
        low, high, measured = tail.low / scale, tail.high / scale, tail.measured / scale
        axes.fill_between(level_db, low, high, alpha=0.2, linewidth=0, label="95% interval")
        axes.plot(level_db, measured, "o", color="C0", markersize=4, label="Measured")
        if outside.any():
            marked = level_db[outside], measured[outside]
            axes.plot(*marked, "s", color="C3", fillstyle="none", label="Gamma-Gamma lies outside")
        axes.set_yscale("log")
        axes.grid(alpha=0.3)
    top.set_ylim(max(top.get_ylim()[0], tail.measured[0] / 100), 1)
    top.set_ylabel("CDF")
    top.set_title(f"{fit.samples:,} samples, worth {fit.effective_samples:,.0f} independent ones")
    top.legend(loc="lower right")
    ratio = tail.measured / np.maximum(tail.fitted, 1e-12)
    bottom.set_ylim(min(0.4, ratio.min() / 1.5), max(2.5, ratio.max() * 1.5))
    if ratio.max() < 8 and ratio.min() > 0.2:
        ticks = [t for t in (0.2, 0.5, 1, 2, 5, 10) if np.clip(t, *bottom.get_ylim()) == t]
        bottom.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        bottom.set_yticks([], minor=True)
    bottom.set_ylabel("Measured / fitted")
    bottom.set_xlabel("Level against the mean power (dB)")
    save_picture(figure, Path(path), overwrite=True)
