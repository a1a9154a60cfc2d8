"""Calibrating on a transmitter's own light, which cannot be switched off; or from a table."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from ...drivers.rig import Rig
from ...errors import Refused
from ..stored.curves import AttenuatorCurve, DetectorModel, LaserCurve
from ..stored.record import DB, USABLE, Calibration, Point, Residual, uncertainty_db
from .attenuation import attenuator_probe, measure_attenuator, worst_error_db
from .meter import Meter, ProgressReporter, Step, decibels, relative_error
from .procedure import CHECK_SHARES, REFUSED_DB, check_warnings

_SETTLING_S = 0.05  # for a voltage-driven attenuator that has not been timed
_TABLE_KNOTS = 200
_ASSUMED_NOISE = 1e-4  # of the most light, for a meter that no calibration has read
_LOSS_MATTERS_DB = 1.0


def _steady_light(power_w: float) -> LaserCurve:
    """A source of one power. Only `max_power_w` and `settle_s` mean anything."""
    return LaserCurve((0.0, 1.0), (0.0, power_w), 0.0, power_w, 0.0)


def _check(
    rig: Rig, meter: Meter, curve: AttenuatorCurve, power_w: float, bright: float
) -> tuple[Residual, ...]:
    """Fresh settings over the whole range, in long steps both ways."""
    residuals: list[Residual] = []
    for count, share in enumerate(CHECK_SHARES, 1):
        extra_db = share * curve.range_db
        rig.set_attenuator(curve.setting(extra_db))
        rig.source.wait(curve.settle_s(curve.range_db))
        point = meter.level(extra_db, 3e-4, 64)
        off_db, error_db = decibels(point.signal / bright) + extra_db, DB * relative_error(point)
        if abs(off_db) > REFUSED_DB + 4 * error_db:
            raise Refused(
                f"The calibration failed its check: a fade of {extra_db:.3g} dB was "
                f"{min(abs(off_db), 99):.2g} dB off. Check that the transmitter's power is steady."
            )
        residuals.append(Residual(power_w, extra_db, off_db, error_db))
        meter.progress.report("check", count / len(CHECK_SHARES), count, off_db)
    rig.open_path()
    rig.source.wait(curve.settle_s(curve.range_db))
    return tuple(residuals)


def _warnings(loss_db: float, stated_db: float | None, dark_w: float | None) -> list[str]:
    found = []
    if stated_db is not None and abs(loss_db - stated_db) > _LOSS_MATTERS_DB:
        found.append(
            f"The detector reads {stated_db - loss_db:+.1f} dB from what transmitter.power and "
            "path_loss give. Received powers follow the detector."
        )
    if dark_w is None:
        found.append(
            "The detector's dark level was taken as zero. Block the light and zero the detector, "
            "or give what it then reads as detector.dark."
        )
    return found


def calibrate_transmitter(
    rig: Rig,
    power_w: float,
    *,
    path_loss_db: float | None,
    dark_w: float | None,
    progress: Callable[[Step], None] = lambda _: None,
) -> Calibration:
    """Measure each attenuator's curve. The attenuator is at its darkest on return.

    `power_w` is the transmitter's, and `dark_w` the meter's reading with the light blocked.
    """
    report = ProgressReporter(progress)
    try:
        rig.source.on()
        rig.source.wait(_SETTLING_S)
        report.begin(0.05)
        meter = Meter(rig, report)  # at the attenuator's darkest, where its noise is the least
        meter.dark = dark_w or 0.0
        rig.monitor.cut_off = replace(rig.monitor.cut_off, dark=meter.dark)
        rig.open_path()
        rig.source.wait(_SETTLING_S)
        if (bright := meter.fine(0.0).signal) < USABLE * meter.spread(0):
            raise Refused(
                "The detector sees no light with the attenuator open. Switch the transmitter on, "
                "and put the detector in the modem's place."
            )
        meter.expect(power_w, bright)
        range_curve = None
        range_points: tuple[Point, ...] = ()
        range_residuals: tuple[Residual, ...] = ()
        if rig.range_attenuator is not None:
            report.begin(0.45)
            range_curve, range_points = measure_attenuator(
                attenuator_probe(rig.ranging, meter), meter.fine(0.0), stage="range attenuator"
            )
            range_residuals = _check(rig.ranging, meter, range_curve, power_w, bright)
        report.begin(0.9)
        curve, points = measure_attenuator(attenuator_probe(rig, meter), meter.fine(0.0))
        report.begin(1.0)
        bright = points[0].signal
        residuals = _check(rig, meter, curve, power_w, bright)
    finally:
        rig.source.off()
    loss_db = -decibels(bright / power_w)
    return Calibration(
        created=datetime.now(UTC).replace(microsecond=0),
        wavelength_m=rig.wavelength_m,
        identities=rig.identities,
        path_loss_db=loss_db,
        gain=bright / power_w,
        uncertainty_db=uncertainty_db(
            (residuals, worst_error_db(curve, points)),
            (range_residuals, worst_error_db(range_curve, range_points)),
        ),
        laser=_steady_light(power_w),
        attenuator=curve,
        detector=DetectorModel(
            unit="W",
            dark=meter.dark,
            noise=meter.noise,
            min_signal=USABLE * meter.noise,
            max_signal=bright,
            volts_per_watt=None,
            read_s=meter.read_s,
        ),
        warnings=(
            *_warnings(loss_db, path_loss_db, dark_w),
            *check_warnings(residuals + range_residuals),
        ),
        attenuator_points=points,
        residuals=residuals,
        range_attenuator=range_curve,
        range_residuals=range_residuals,
        transmitter_w=power_w,
    )


def calibration_from_table(
    rows: Sequence[tuple[float, float]],
    most_v: float,
    power_w: float,
    wavelength_m: float,
    path_loss_db: float,
    dark_w: float,
) -> Calibration:
    """From rising rows of volts and dB, joined by a smooth curve up to `most_v`.

    It names no instruments, since none has been asked.
    """
    from scipy.interpolate import PchipInterpolator

    volts, losses_db = np.array(rows).T
    knots_v = np.linspace(volts[0], min(volts[-1], most_v), _TABLE_KNOTS)
    extras_db = PchipInterpolator(volts, losses_db - losses_db[0])(knots_v)
    rising = np.r_[True, np.diff(extras_db) > 1e-9]
    extras_db[0] = 0.0
    top_w = power_w * 10 ** (-path_loss_db / 10)
    noise_w = _ASSUMED_NOISE * top_w
    curve = AttenuatorCurve.of_voltages(
        knots_v[rising].tolist(), extras_db[rising].tolist(), most_v, _SETTLING_S
    )
    return Calibration(
        created=datetime.now(UTC).replace(microsecond=0),
        wavelength_m=wavelength_m,
        identities={},
        path_loss_db=path_loss_db,
        gain=10 ** (-path_loss_db / 10),
        uncertainty_db=0.0,
        laser=_steady_light(power_w),
        attenuator=curve,
        detector=DetectorModel("W", dark_w, noise_w, USABLE * noise_w, top_w, None, 0.0),
        transmitter_w=power_w,
    )
