"""A whole calibration, in order: dark, the modulator's peak, laser, attenuator, and a check."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import TYPE_CHECKING

from ...drivers.rig import Rig
from ...errors import Refused
from ..stored.curves import AttenuatorCurve, DetectorModel, LaserCurve
from ..stored.record import (
    CHECK_POINTS,
    DB,
    USABLE,
    Calibration,
    Point,
    Residual,
    split,
    uncertainty_db,
)
from .attenuation import attenuator_probe, measure_attenuator, worst_error_db
from .li_curve import Sweep, curve_warnings, measure_curve
from .meter import Meter, ProgressReporter, Step, decibels, relative_error
from .modulator import measure_response, measure_transfer, open_modulator, poor_extinction
from .probing import Probe
from .scale import PowerScale
from .threshold import Search, check_search

if TYPE_CHECKING:
    from ..tables import LITable


POWER_TARGET_DB, FADE_TARGET_DB = decibels(1.01), 0.05
REFUSED_DB = 0.5
# Spread by the golden ratio: off the sweep's grids, with long steps both ways, and repeatable.
CHECK_SHARES = [count * (math.sqrt(5) - 1) / 2 % 1 for count in range(1, CHECK_POINTS + 1)]


def check(
    rig: Rig,
    meter: Meter,
    gain: float,
    laser: LaserCurve,
    attenuator: AttenuatorCurve | None,
    *,
    powers: bool = True,
) -> tuple[Residual, ...]:
    """Powers from 5% to 100% with no fade, then fades over the whole range at one power."""
    top_w, shares = laser.max_power_w, [0.0, *CHECK_SHARES[2:], 1.0] if powers else []
    settings = [(top_w * 0.05**share, 0.0) for share in shares]
    if attenuator is not None:
        settings += [(0.9 * top_w, share * attenuator.range_db) for share in CHECK_SHARES]
    for low_w, high_w in laser.jumps_w:  # These powers cannot be set, as the sweep has warned.
        settings = [
            (min(1.01 * high_w, top_w) if low_w < w < high_w else w, db) for w, db in settings
        ]
    rig.laser.on(laser)
    residuals: list[Residual] = []
    held_db = 0.0
    for power_w, extra_db in settings:
        wait_s = laser.settle_s if rig.laser.set_power(power_w) else 0.0
        if attenuator is not None and extra_db != held_db:
            rig.set_attenuator(attenuator.setting(extra_db))
            wait_s, held_db = max(wait_s, attenuator.settle_s(extra_db - held_db)), extra_db
        rig.laser.wait(wait_s)
        point = meter.level(power_w, 3e-4, 64)
        rig.laser.confirm()
        if meter.is_faint(point):
            rig.laser.set_power(0.0)
            rig.laser.wait(laser.settle_s)
            point = meter.subtract_dark(point)
        residual_db = decibels(point.signal / (gain * power_w)) + extra_db
        error_db = DB * relative_error(point)
        coarse = laser.resolution_a * laser.slope_w_per_a > 0.1 * power_w
        if abs(residual_db) > REFUSED_DB + 4 * error_db and not coarse:
            raise Refused(
                f"The calibration failed its check: {power_w * 1e3:.4g} mW with a fade of "
                f"{extra_db:.3g} dB arrived {min(abs(residual_db), 99):.2g} dB "
                f"{'low' if residual_db < 0 else 'high'}. Check that the bench is steady."
            )
        residuals.append(Residual(power_w, extra_db, residual_db, error_db))
        meter.progress.report("check", len(residuals) / len(settings), len(residuals), residual_db)
    return tuple(residuals)


def check_warnings(residuals: Sequence[Residual]) -> list[str]:
    """A warning for each target that the check shows to be missed."""
    warnings = []
    targets = (("Launch power", POWER_TARGET_DB), ("The fade", FADE_TARGET_DB))
    for (what, target_db), group in zip(targets, split(residuals), strict=True):
        off = [abs(r.residual_db) for r in group if abs(r.residual_db) > target_db + 2 * r.error_db]
        if off:
            warnings.append(
                f"{what} was off by up to {max(off):.2g} dB in the check, where a steady bench "
                f"keeps within {target_db:.2g} dB."
            )
    return warnings


def calibrate(
    rig: Rig,
    *,
    path_loss_db: float | None,
    volts_per_watt: float | None = None,
    li_table: "LITable | None" = None,
    threshold_a: float | None = None,
    progress: Callable[[Step], None] = lambda _: None,
    open_at_limit: bool = False,
) -> Calibration:
    """Calibrate an open bench, up to the limits of its guard. The light is off on return.

    `path_loss_db` is from the laser to the detector with the attenuator at its least, and
    `volts_per_watt` is that of a photodiode on an oscilloscope; `li_table` can replace one
    of them. `threshold_a`, from the datasheet, is trusted: up to it the current may rise with no
    light seen. `open_at_limit` says that `path_loss_db` holds for a modulator that has no peak
    within its voltages. Raises `Refused` where going on would be unsafe or the result wrong.
    """
    unit = rig.detector.unit
    scale = PowerScale(unit, path_loss_db, volts_per_watt, li_table)
    check_search(rig, scale, threshold_a)
    report = ProgressReporter(progress)
    try:
        rig.laser.off()
        rig.open_path()
        report.begin(0.03)
        meter = Meter(rig, report)
        probe = Probe(meter, scale)
        fader = None if rig.attenuator is None else attenuator_probe(rig, meter)

        rig.laser.on()
        report.begin(0.35 if fader else 0.7)
        if rig.modulator is not None:
            open_modulator(probe, rig.modulator, threshold_a, open_at_limit=open_at_limit)
        search = Search(probe, threshold_a)
        search.find_lasing()
        sweep = Sweep(search, fader)
        sweep.run()
        report.begin(0.4 if fader else 0.85)
        laser, laser_points = measure_curve(search, sweep.reached)

        launch_w = 0.95 * laser.max_power_w
        current_a = laser.current_a(launch_w)
        meter.expect(launch_w, scale.gain * launch_w)
        subtract_dark = partial(probe.subtract_dark, current_a=current_a)
        modulator = range_curve = attenuator = None
        attenuator_points: tuple[Point, ...] = ()
        range_points: tuple[Point, ...] = ()
        if rig.modulator is not None:
            report.begin(0.5 if fader else 0.9)
            probe.point(current_a)
            modulator = measure_transfer(meter, rig.modulator)
            modulator = replace(
                modulator, capture=measure_response(rig, modulator, meter.check_launch)
            )
        if rig.range_attenuator is not None:
            report.begin(0.7)
            bright = probe.point(current_a, fine=True)
            range_curve, range_points = measure_attenuator(
                attenuator_probe(rig.ranging, meter), bright, subtract_dark, "range attenuator"
            )
        if fader:
            report.begin(0.88)
            bright = probe.point(current_a, fine=True)
            attenuator, attenuator_points = measure_attenuator(fader, bright, subtract_dark)

        range_residuals: tuple[Residual, ...] = ()
        if range_curve is not None:
            report.begin(0.92)
            range_residuals = check(
                rig.ranging, meter, scale.gain, laser, range_curve, powers=False
            )
            rig.open_path()
            rig.laser.wait(range_curve.settle_s(range_curve.range_db))
        report.begin(1.0)
        residuals = check(rig, meter, scale.gain, laser, attenuator)
    finally:
        rig.laser.off()

    power_residuals, fade_residuals = split(residuals)
    loss_db, per_watt = scale.loss_and_volts_per_watt()
    polarity = -1 if rig.detector.connection.options.get("inverted") else 1
    return Calibration(
        created=datetime.now(UTC).replace(microsecond=0),
        wavelength_m=rig.wavelength_m,
        identities=rig.identities,
        path_loss_db=loss_db,
        gain=scale.gain,
        uncertainty_db=uncertainty_db(
            (power_residuals, 0.0),
            (fade_residuals, worst_error_db(attenuator, attenuator_points)),
            (range_residuals, worst_error_db(range_curve, range_points)),
        ),
        laser=laser,
        attenuator=attenuator,
        detector=DetectorModel(
            unit=unit,
            dark=meter.dark,
            noise=meter.noise,
            min_signal=USABLE * math.hypot(meter.noise, meter.dark_drift),
            max_signal=scale.gain * laser.max_power_w,
            volts_per_watt=polarity * per_watt if unit == "V" else None,
            read_s=meter.read_s,
        ),
        warnings=(
            *(li_table.notes if li_table else ()),
            *sweep.warnings,
            *curve_warnings(laser, search.quantum_w_per_a),
            *poor_extinction(modulator),
            *check_warnings(residuals + range_residuals),
        ),
        dark_readings=meter.dark_readings,
        laser_points=laser_points,
        attenuator_points=attenuator_points,
        li_table=scale.rows,
        residuals=residuals,
        modulator=modulator,
        range_attenuator=range_curve,
        range_residuals=range_residuals,
    )
