"""The check: fresh set-points, played as a run plays them, against what the curves predict."""

import math
from collections.abc import Sequence

import numpy as np

from ...drivers.rig import Rig
from ...errors import Refused
from ..stored.budget import CHECK_POINTS, DB, Residual, split
from ..stored.curves import AttenuatorCurve, LaserCurve
from .meter import Meter, decibels, relative_error

POWER_TARGET_DB, FADE_TARGET_DB = decibels(1.01), 0.05
_REFUSED_DB = 0.5
# Spread by the golden ratio: off the sweep's grids, with long steps both ways, and repeatable.
_SHARES = np.arange(1, CHECK_POINTS + 1) * (math.sqrt(5) - 1) / 2 % 1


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
    top_w, shares = laser.max_power_w, [0.0, *_SHARES[2:].tolist(), 1.0] if powers else []
    settings = [(top_w * 0.05**share, 0.0) for share in shares]
    if attenuator is not None:
        settings += [(0.9 * top_w, share * attenuator.range_db) for share in _SHARES.tolist()]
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
        if abs(residual_db) > _REFUSED_DB + 4 * error_db and not coarse:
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
