"""A whole calibration, in order: dark, the modulator's peak, laser, attenuators, check."""

import math
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING

from ...drivers.rig import Rig
from ..stored.budget import Residual, split, uncertainty_db
from ..stored.curves import DetectorModel
from ..stored.record import USABLE, Calibration, Point
from .attenuation import measure_attenuator, worst_error_db
from .check import check, check_warnings
from .laser.li_curve import curve_warnings, measure_curve
from .laser.sweep import Sweep
from .laser.threshold import Search, check_search
from .meter import Meter
from .modulator.response import measure_response
from .modulator.transfer import measure_transfer, open_modulator, poor_extinction
from .probing import Probe
from .progress import ProgressReporter, Step
from .scale import PowerScale

if TYPE_CHECKING:
    from ..tables import LITable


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
    unit, range_db = rig.detector.unit, rig.setting_range
    scale = PowerScale(unit, path_loss_db, volts_per_watt, li_table)
    check_search(rig, scale, threshold_a)
    report = ProgressReporter(progress)
    try:
        rig.laser.off()
        rig.open_path()
        report.begin(0.03)
        meter = Meter(rig, report)
        probe = Probe(meter, scale)

        rig.laser.on()
        report.begin(0.35 if range_db else 0.7)
        if rig.modulator is not None:
            open_modulator(probe, threshold_a, open_at_limit=open_at_limit)
        search = Search(probe, threshold_a)
        search.find_lasing()
        sweep = Sweep(search)
        sweep.run()
        report.begin(0.4 if range_db else 0.85)
        laser, laser_points = measure_curve(search, sweep.reached)

        current_a = laser.current_a(0.95 * laser.max_power_w)
        modulator = range_curve = attenuator = None
        attenuator_points: tuple[Point, ...] = ()
        range_points: tuple[Point, ...] = ()
        if rig.modulator is not None:
            report.begin(0.5 if range_db else 0.9)
            probe.point(current_a)
            modulator = measure_transfer(meter)
            modulator = replace(modulator, capture=measure_response(rig, modulator))
        if rig.range_attenuator is not None:
            report.begin(0.7)
            range_curve, range_points = measure_attenuator(
                probe.through(rig.ranging), current_a, "range attenuator"
            )
        if range_db is not None:
            report.begin(0.88)
            attenuator, attenuator_points = measure_attenuator(probe, current_a)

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
