"""A calibration at a glance."""

from typing import TYPE_CHECKING

import numpy as np

from ...drivers.roles import SETTING_PER_VOLT
from ...errors import typed
from ..stored.curves import AttenuatorCurve
from ..stored.modulator import ModulatorCurve
from ..stored.record import Calibration
from .check import FADE_TARGET_DB, POWER_TARGET_DB
from .knots import columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@typed
def plot_calibration(calibration: Calibration) -> "Figure":
    """Draw the L-I curve and the attenuator's error, each above the residuals of its check.

    A modulator and a range attenuator share a further column.

    Parameters
    ----------
    calibration
        What to draw.

    Returns
    -------
    matplotlib.figure.Figure
        Not yet saved or shown.
    """
    from matplotlib.figure import Figure

    count = 1 if calibration.attenuator is None else 2
    modulator, ranger = calibration.modulator, calibration.range_attenuator
    wide = count + bool(modulator or ranger)
    figure = Figure(figsize=(1 + 5 * wide, 7), layout="constrained")
    axes = figure.subplots(2, wide, squeeze=False, height_ratios=(3, 2))
    simulated = ", simulated bench" if calibration.summary()["simulated"] else ""
    figure.suptitle(
        f"{calibration.created:%Y-%m-%d}, {calibration.wavelength_m * 1e9:.6g} nm{simulated}: "
        f"±{calibration.uncertainty_db:.2g} dB (95%)"
    )
    _laser(axes[0, 0], calibration)
    powers = [(r.power_w * 1e3, r) for r in calibration.residuals if not r.extra_db]
    fades = [(r.extra_db, r) for r in calibration.residuals if r.extra_db]
    checks = [(powers, POWER_TARGET_DB, "Launch power (mW)"), (fades, FADE_TARGET_DB, "Fade (dB)")]
    for below, (rows, target_db, label) in zip(axes[1, :count], checks, strict=False):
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
    if calibration.attenuator:
        _attenuator(axes[0, 1], calibration.attenuator, "Attenuator")
    spare = list(axes[:, count:].flat)
    if modulator:
        _modulator(spare.pop(0), modulator)
    if ranger:
        _attenuator(spare.pop(0), ranger, "Range attenuator")
    for each in spare:
        each.set_axis_off()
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


def _attenuator(axes: "Axes", curve: AttenuatorCurve, name: str) -> None:
    commands_db = np.array(curve.commands_db)
    axes.set(title=f"{name}: {curve.range_db:.1f} dB verified")
    if curve.by_voltage:
        axes.plot(commands_db / SETTING_PER_VOLT, curve.extras_db, ".-", ms=4)
        axes.set(xlabel="Voltage (V)", ylabel="Attenuation (dB)")
    else:
        axes.plot(commands_db, curve.extras_db - (commands_db - commands_db[0]), ".-", ms=4)
        axes.set(xlabel="Setting (dB)", ylabel="True − commanded (dB)")


def _modulator(axes: "Axes", curve: ModulatorCurve) -> None:
    axes.plot(curve.volts, curve.transmissions, ".-", ms=4)
    axes.set(
        title=f"Modulator: extinction {curve.extinction_db:.1f} dB",
        xlabel="Voltage (V)",
        ylabel="Share of the most light",
    )
