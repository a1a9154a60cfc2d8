"""A calibration at a glance."""

from typing import TYPE_CHECKING

import numpy as np

from ..stored.record import Calibration
from .check import FADE_TARGET_DB, POWER_TARGET_DB
from .knots import columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_calibration(calibration: Calibration) -> "Figure":
    """The L-I curve and the attenuator's error, each above the residuals of its check."""
    from matplotlib.figure import Figure

    count = 1 if calibration.attenuator is None else 2
    figure = Figure(figsize=(1 + 5 * count, 7), layout="constrained")
    axes = figure.subplots(2, count, squeeze=False, height_ratios=(3, 2))
    simulated = ", simulated bench" if calibration.summary()["simulated"] else ""
    figure.suptitle(
        f"{calibration.created:%Y-%m-%d}, {calibration.wavelength_m * 1e9:.6g} nm{simulated}: "
        f"±{calibration.uncertainty_db:.2g} dB (95%)"
    )
    _laser(axes[0, 0], calibration)
    powers = [(r.power_w * 1e3, r) for r in calibration.residuals if not r.extra_db]
    fades = [(r.extra_db, r) for r in calibration.residuals if r.extra_db]
    checks = [(powers, POWER_TARGET_DB, "Launch power (mW)"), (fades, FADE_TARGET_DB, "Fade (dB)")]
    for below, (rows, target_db, label) in zip(axes[1], checks, strict=False):
        below.axhspan(-target_db, target_db, color="C2", alpha=0.15, label="target")
        below.errorbar(
            [x for x, _ in rows],
            [r.residual_db for _, r in rows],
            [2 * r.error_db for _, r in rows],
            fmt="o",
            markersize=4,
            label="fresh set-points, ±2σ",
        )
        below.set(title="Check", xlabel=label, ylabel="Received − asked (dB)")
        below.margins(y=0.3)
        below.legend(loc="upper center", ncols=2, frameon=False)
    if count == 2:
        _attenuator(axes[0, 1], calibration)
    for each in axes.flat:
        each.grid(alpha=0.3)
    return figure


def _laser(axes: "Axes", calibration: Calibration) -> None:
    laser = calibration.laser
    axes.plot(np.array(laser.currents_a) * 1e3, np.array(laser.powers_w) * 1e3, label="curve")
    if calibration.laser_points:
        currents_a, signals, _ = columns(calibration.laser_points)
        axes.plot(currents_a * 1e3, signals / calibration.gain * 1e3, "k.", ms=3, label="measured")
    if calibration.li_table:
        axes.plot(*np.transpose(calibration.li_table) * 1e3, "C1--", label="imported table")
    axes.set(
        title=f"Laser: threshold {laser.threshold_a * 1e3:.3g} mA, {laser.slope_w_per_a:.3g} W/A",
        xlabel="Current (mA)",
        ylabel="Launch power (mW)",
    )
    axes.legend(frameon=False)


def _attenuator(axes: "Axes", calibration: Calibration) -> None:
    curve = calibration.attenuator
    assert curve is not None
    commands_db = np.array(curve.commands_db)
    axes.plot(commands_db, curve.extras_db - (commands_db - commands_db[0]), ".-", ms=4)
    axes.set(
        title=f"Attenuator: {curve.range_db:.1f} dB verified",
        xlabel="Setting (dB)",
        ylabel="True − commanded (dB)",
    )
