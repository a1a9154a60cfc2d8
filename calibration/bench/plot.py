"""A calibration's charts, for the window as it is measured and for a figure afterwards."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from ...core.output.chart import Chart, DataSeries, KeyEntry, key_of, trace
from ...errors import typed
from ..stored.curves import AttenuatorCurve
from ..stored.record import Calibration, split
from .meter import CalibrationStage, Step, decibels
from .procedure import FADE_TARGET_DB, POWER_TARGET_DB

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Rows = list[tuple[float, float]]

STAGE_TITLES: dict[CalibrationStage, str] = {
    "detector": "Dark level",
    "laser": "Laser's L-I curve",
    "modulator": "Modulator",
    "range attenuator": "Range attenuator",
    "attenuator": "Attenuator",
    "check": "Check at fresh points",
}


@typed
def plot_calibration(calibration: Calibration) -> "Figure":
    """Draw the curve of each instrument, and the residuals of their check.

    Parameters
    ----------
    calibration
        What to draw.

    Returns
    -------
    matplotlib.figure.Figure
        Not yet saved or shown.
    """
    from ...core.output.drawing import titled_panels

    steps = steps_of(calibration)
    stages: list[CalibrationStage] = [
        "laser",
        "attenuator",
        "modulator",
        "range attenuator",
        "check",
    ]
    charts = [stage_chart(stage, steps, calibration) for stage in stages]
    charts = [chart for chart in charts if any(series.y for series in chart.traces)]
    columns = 2 if len(charts) == 4 else min(len(charts), 3)
    size_in = (3.6 * columns, 0.3 + 2.8 * math.ceil(len(charts) / columns))
    simulated = ", simulated bench" if calibration.simulated else ""
    made = f"{calibration.created:%Y-%m-%d}, {calibration.wavelength_m * 1e9:.6g} nm{simulated}"
    bound = f"±{calibration.uncertainty_db:.2g} dB (95%)"
    title = f"{made}: {'from a table' if calibration.from_table else bound}"
    return titled_panels(charts, columns, size_in, title)


def steps_of(calibration: Calibration) -> list[Step]:
    """The points that a stored calibration was made from."""
    fades: Rows = []
    if curve := calibration.attenuator:
        points = [p for p in calibration.attenuator_points if p.setting <= curve.commands_db[-1]]
        fades = [
            (curve.from_stored(p.setting), decibels(points[0].signal / p.signal))
            for p in points
            if p.signal > 0
        ]
    rows: dict[CalibrationStage, Rows] = {
        "detector": list(enumerate(calibration.dark_readings, 1)),
        "laser": [(p.setting, p.signal / calibration.gain) for p in calibration.laser_points],
        "attenuator": fades,
        "check": [(at, each.residual_db) for at, each in enumerate(calibration.residuals, 1)],
    }
    # Of these two, only the curves are kept.
    if modulator := calibration.modulator:
        rows["modulator"] = list(zip(modulator.volts, modulator.transmissions, strict=True))
    if curve := calibration.range_attenuator:
        rows["range attenuator"] = list(zip(curve.settings, curve.extras_db, strict=True))
    return [Step(stage, 0, 0, x, y) for stage, own in rows.items() for x, y in own]


def stage_chart(
    stage: CalibrationStage,
    steps: Sequence[Step],
    finished: Calibration | None,
    unit: str = "W",
    by_voltage: bool = False,
) -> Chart:
    """One stage's points, with its curve once the calibration is `finished`.

    Until then, `unit` describes the detector and `by_voltage` the attenuator.
    """
    rows = [(step.x, step.y) for step in steps if step.stage == stage]
    blank = "This bench has none." if finished else "Not measured yet."
    chart = Chart(STAGE_TITLES[stage], blank=blank)
    match stage:
        case "detector":
            return _dark_level(chart, rows, finished.detector.unit if finished else unit)
        case "laser":
            return _laser(chart, rows, finished)
        case "modulator":
            return _modulator(chart, rows, finished)
        case "attenuator":
            curve = finished.attenuator if finished else None
            return _attenuator(chart, rows, curve, by_voltage)
        case "range attenuator":
            curve = finished.range_attenuator if finished else None
            return _attenuator(chart, rows, curve, by_voltage)
    return _check(chart, rows, finished)


def _dark_level(chart: Chart, rows: Rows, unit: str) -> Chart:
    scale, prefix = (1e9, "n") if unit == "W" else (1e3, "m")
    return replace(
        chart,
        x_title="Reading number",
        y_title=f"Reading ({prefix}{unit})",
        traces=(trace("points", "dots", 0, ((x, scale * y) for x, y in rows)),),
        whole_x=True,
        about="What the detector reads with no light.",
    )


def _laser(chart: Chart, rows: Rows, finished: Calibration | None) -> Chart:
    def in_milli(pairs: Sequence[tuple[float, float]]) -> Rows:
        return [(1e3 * current_a, 1e3 * power_w) for current_a, power_w in pairs]

    traces = [trace("points", "dots", 0, in_milli(rows))]
    if finished and not finished.transmitter_w:
        laser = finished.laser
        knots = list(zip(laser.currents_a, laser.powers_w, strict=True))
        traces.insert(0, trace("curve", "solid", None, in_milli(knots)))
        traces.append(trace("imported table", "dashed", 1, in_milli(finished.li_table)))
        title = f"Laser: threshold {laser.threshold_a * 1e3:.3g} mA, {laser.slope_w_per_a:.3g} W/A"
        chart = replace(chart, title=title, key=key_of(traces) if finished.li_table else ())
    return replace(
        chart,
        x_title="Current (mA)",
        y_title="Launch power (mW)",
        traces=tuple(traces),
        about="The light that the laser gives at each current.",
    )


def _modulator(chart: Chart, rows: Rows, finished: Calibration | None) -> Chart:
    traces = [trace("points", "dots", 0, rows)]
    if finished and finished.modulator:
        traces.insert(0, trace("curve", "solid", None, rows))
        title = f"Modulator: extinction {finished.modulator.extinction_db:.1f} dB"
        chart = replace(chart, title=title)
    return replace(
        chart,
        x_title="Voltage (V)",
        y_title="Transmission",
        traces=tuple(traces),
        about="The share of the light that passes at each voltage.",
    )


def _attenuator(chart: Chart, rows: Rows, curve: AttenuatorCurve | None, by_voltage: bool) -> Chart:
    """One that is set in dB shows its error, which would be too small to see in its curve."""
    knots: Rows = []
    if curve:
        knots = list(zip(curve.settings, curve.extras_db, strict=True))
        chart = replace(
            chart, title=f"{chart.title}: {curve.range_db:.1f} dB{' verified' if rows else ''}"
        )
        by_voltage = curve.by_voltage
    least_db = min((setting for setting, _ in knots or rows), default=0.0)

    def plotted(pairs: Rows) -> Rows:
        if by_voltage:
            return pairs
        return [(setting, loss_db - (setting - least_db)) for setting, loss_db in pairs]

    return replace(
        chart,
        x_title="Voltage (V)" if by_voltage else "Setting (dB)",
        y_title="Attenuation (dB)" if by_voltage else "True − commanded (dB)",
        traces=(
            trace("curve", "solid", None, plotted(knots)),
            trace("points", "dots", 0, plotted(rows)),
        ),
        about="The loss that it really adds at each setting.",
    )


def _check(chart: Chart, rows: Rows, finished: Calibration | None) -> Chart:
    chart = replace(
        chart,
        y_title="Received − asked (dB)",
        about="Measured less predicted, ±2σ, at settings that the curves were not made from.",
    )
    if finished is None:
        return replace(
            chart, x_title="Point", traces=(trace("points", "dots", 0, rows),), whole_x=True
        )
    powers, fades = split(finished.residuals)
    groups = (
        ("powers", powers, POWER_TARGET_DB),
        ("fades", fades, FADE_TARGET_DB),
        ("range", finished.range_residuals, FADE_TARGET_DB),
    )
    measured: list[DataSeries] = []
    targets: list[DataSeries] = []
    for colour, (name, residuals, target_db) in enumerate(groups):
        bars = []
        for each in residuals:
            below_db = each.extra_db - decibels(each.power_w / finished.laser.max_power_w)
            y_db, margin_db = each.residual_db, 2 * each.error_db
            bars.append((below_db, y_db, y_db - margin_db, y_db + margin_db))
        measured.append(trace(name, "measured", colour, bars))
        for limit_db in (target_db, -target_db):
            line = [(below_db, limit_db) for below_db in sorted(measured[-1].x)]
            targets.append(trace(f"{name}, target {limit_db:+.2g} dB", "dashed", colour, line))
    key = (*key_of(measured), KeyEntry("target", "dashed", None))
    return replace(chart, x_title="Below the top power (dB)", traces=(*measured, *targets), key=key)
