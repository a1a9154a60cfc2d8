"""The modulator's transmission against its voltage, in steady light."""

from collections.abc import Iterable

import numpy as np

from ....errors import Refused
from ...stored.modulator import ModulatorCurve
from ...stored.record import Point
from ..audit import DRIFT, require_same
from ..knots import columns, rising_knots
from ..laser.threshold import Search
from ..meter import Meter, decibels
from ..probing import Probe

_SURVEY, _CLOSE, _KNOTS = 17, 7, 49  # points
_LEAST_CONTRAST = 2.0
_STILL_RISING = 0.03  # of the peak, over the survey's last step
_PAST_NULL = 0.05  # of the peak: a rise that shows the null to have been passed
_POOR_DB = 15.0


def open_modulator(probe: Probe, threshold_a: float | None, *, open_at_limit: bool) -> None:
    """Leave the modulator at its peak, as it must be before any reading stands for launch power.

    This uses only the search for lasing, whose currents are safe whatever the path loses.
    """
    meter, modulator = probe.meter, probe.rig.modulator
    assert modulator is not None
    search = Search(probe, threshold_a)
    probe.point(search.first_light().setting)
    modulator.open_v = _turning_point(meter, _survey(meter), 1)
    search.find_lasing()

    survey = _survey(meter)
    signals = [point.signal for point in survey]
    low_v, high_v = modulator.generator.span_v
    span = f"from {low_v:.2f} to {high_v:.2f} V"
    if max(signals) < _LEAST_CONTRAST * min(signals):
        raise Refused(
            f"The light changes by only {decibels(max(signals) / min(signals)):.2g} dB as the "
            f"generator goes {span}. Check the cable to the modulator, its bias, and "
            "`generator.min_voltage` and `generator.max_voltage`."
        )
    for end, beside in (signals[:2], signals[:-3:-1]):
        if end == max(signals) and end - beside > _STILL_RISING * end and not open_at_limit:
            raise Refused(
                f"The modulator has no peak {span}: the light is still rising at the end. If it "
                "can pass more, the laser would give more than is reckoned. Widen the voltages or "
                "move the bias. If `path_loss` was measured at that end, set "
                "`generator.open_at_limit = true`."
            )
    modulator.open_v = _turning_point(meter, survey, 1)


def measure_transfer(meter: Meter) -> ModulatorCurve:
    """With the laser lit. The modulator is open, before and after."""
    modulator = meter.rig.modulator
    assert modulator is not None
    assert modulator.open_v is not None
    peak = meter.fine(open_v := modulator.open_v)
    survey = _survey(meter)
    if max(point.signal - 4 * point.error for point in survey) > (1 + DRIFT) * peak.signal:
        raise Refused(
            "The modulator's peak moved during the calibration. Let its bias settle, or use a "
            "bias controller."
        )
    sides = (
        [point for point in survey if point.setting > open_v],
        [point for point in reversed(survey) if point.setting < open_v],
    )
    flanks = [_up_to_null(side, peak.signal) for side in sides if side]
    nearest = min(flanks, key=lambda flank: min(point.signal for point in flank))
    null_v = _turning_point(meter, nearest, -1)
    points = _measure_at(meter, np.linspace(null_v, open_v, _KNOTS), 3e-4, peak.signal)
    require_same(peak, meter.fine(open_v))
    meter.rig.laser.confirm()

    direction = np.sign(open_v - null_v)
    volts, signals, errors = columns(
        Point(direction * p.setting, p.signal, p.error) for p in points
    )
    signals[0] = max(signals[0], errors[0])
    knots_v, shares = rising_knots(volts, signals / peak.signal, errors / peak.signal)
    if len(knots_v) < 3:
        raise Refused("The light is too faint or unsteady to give the modulator's curve.")
    return ModulatorCurve(tuple(float(direction * each) for each in knots_v), shares, open_v)


def poor_extinction(curve: ModulatorCurve | None) -> list[str]:
    if curve is None or curve.extinction_db >= _POOR_DB:
        return []
    swing = 1 - curve.transmissions[0] / curve.mean_transmission
    return [
        f"The modulator's extinction is only {curve.extinction_db:.1f} dB, which costs a coded "
        f"run {-2 * decibels(swing):.1f} dB. Check its polarisation, its bias and the voltages."
    ]


def _measure_at(
    meter: Meter, volts: Iterable[float], precision: float = 2e-3, peak: float | None = None
) -> list[Point]:
    modulator = meter.rig.modulator
    assert modulator is not None
    points, open_v = [], modulator.open_v
    try:
        for each in volts:
            modulator.open_v = round(float(each), 4)
            points.append(meter.level(modulator.open_v, precision))
            if peak:
                share = len(points) / _KNOTS
                meter.progress.report("modulator", share, each, points[-1].signal / peak)
    finally:
        modulator.open_v = open_v
    return points


def _survey(meter: Meter) -> list[Point]:
    assert meter.rig.modulator is not None
    return _measure_at(meter, np.linspace(*meter.rig.modulator.generator.span_v, _SURVEY))


def _up_to_null(outward: list[Point], peak: float) -> list[Point]:
    """The points as far as the first null."""
    for count in range(1, len(outward)):
        if outward[count].signal > min(p.signal for p in outward[:count]) + _PAST_NULL * peak:
            return outward[:count]
    return outward


def _turning_point(meter: Meter, among: list[Point], sign: int) -> float:
    """The voltage of the most light (`sign` 1) or the least (−1), near the best of a survey."""
    assert meter.rig.modulator is not None
    low_v, high_v = meter.rig.modulator.generator.span_v
    best_v = max(among, key=lambda point: sign * point.signal).setting
    step_v = (high_v - low_v) / (_SURVEY - 1)
    close_v = np.linspace(max(best_v - step_v, low_v), min(best_v + step_v, high_v), _CLOSE)
    volts, signals, _ = columns(_measure_at(meter, close_v, 5e-4))
    # The top is flat, so noise would choose among the points themselves.
    fine_v = np.linspace(volts[0], volts[-1], 201)
    parabola = np.polynomial.Polynomial.fit(volts, sign * signals, 2)
    return round(float(fine_v[np.argmax(parabola(fine_v))]), 4)
