"""Calibrating the bench that a bench file describes."""

from collections.abc import Callable

from ...calibration import Calibration, Step
from ...calibration.bench.procedure import calibrate
from ...calibration.bench.scale import PowerScale
from ...calibration.bench.threshold import check_search
from ...calibration.bench.transmitter import calibrate_transmitter
from ...calibration.tables import LITable
from ...core.output.files import refuse_unwritable
from ...drivers.registry import detector_unit
from ...drivers.rig import Rig
from ...drivers.roles import LaserStatus
from ...drivers.safety.stopping import Stop
from ...errors import Refused, typed
from ..settings import units
from ..settings.bench import Bench, BenchSource, load_bench
from .arming import Arm, check_before_consent, require_armed
from .findings import front_panel_advice
from .relay import no_listener, relayed


def measure_bench(
    bench: Bench,
    li_table: LITable | None = None,
    *,
    stop: Stop | None = None,
    listen: Callable[[Step | LaserStatus], None] = no_listener,
) -> Calibration:
    tables, stop = bench.tables, stop or Stop()

    def work(notify: Callable[[Step | LaserStatus], None]) -> Calibration:
        with bench.open(None, stop, on_status=notify) as rig:
            if tables.transmitter:
                return calibrate_transmitter(
                    rig,
                    tables.transmitter.power_w,
                    path_loss_db=tables.path_loss_db,
                    dark_w=tables.detector.dark_w if tables.detector else None,
                    progress=notify,
                )
            return calibrate(
                rig,
                path_loss_db=tables.path_loss_db,
                volts_per_watt=bench.detector.volts_per_watt,
                li_table=li_table,
                threshold_a=bench.laser.threshold_a,
                progress=notify,
                open_at_limit=bool(tables.generator and tables.generator.open_at_limit),
            )

    return relayed(work, listen, stop)


@typed
def calibrate_bench(
    bench: BenchSource,
    *,
    arm: Arm = False,
    li_table: LITable | None = None,
    stop: Stop | None = None,
    listen: Callable[[Step | LaserStatus], None] = no_listener,
) -> Calibration:
    """Calibrate a bench, and save the result beside its file.

    Parameters
    ----------
    bench
        A bench file's path, or what `load_bench` gave.
    arm
        Consent to light, as for `run`.
    li_table
        The laser's L-I curve, from `read_li_table`, as the scale of launch power.
    stop
        Ends the work from another thread, with the laser off.
    listen
        Is called with each `Step`, and the laser's status.

    Returns
    -------
    Calibration
        As it was saved.
    """
    bench = load_bench(bench)
    refuse_unwritable(bench.calibration_path)
    if transmitter := bench.tables.transmitter:
        _check_transmitter(bench, li_table)
        launch_w = transmitter.power_w
    else:
        _check_laser(bench, li_table, arm, stop or Stop())
        launch_w = bench.limits().max_power_w
    by_hand = front_panel_advice(*bench.connections.values())
    require_armed(arm, launch_w, bench, [*_cautions(bench), *by_hand])
    calibration = measure_bench(bench, li_table, stop=stop, listen=listen)
    calibration.save(bench.calibration_path)
    return calibration


def _check_laser(bench: Bench, li_table: LITable | None, arm: Arm, stop: Stop) -> None:
    unit = detector_unit(bench.detector.connection)
    scale = PowerScale(unit, bench.tables.path_loss_db, bench.detector.volts_per_watt, li_table)

    def check(rig: Rig) -> None:
        check_search(rig, scale, bench.laser.threshold_a)
        rig.laser.program_limit(rig.laser.limits.max_current_a)

    check_before_consent(arm, bench, None, stop, check)


def _check_transmitter(bench: Bench, li_table: LITable | None) -> None:
    if li_table is not None:
        raise Refused("--li-table is for a [laser]. A transmitter's current is not set.")
    if bench.tables.attenuator and bench.tables.attenuator.curve:
        raise Refused(
            "attenuator.curve stands in place of a calibration. To measure the curve, remove "
            "that key, and give the bench a [detector]."
        )


def _cautions(bench: Bench) -> list[str]:
    attenuators = [each for role, each in bench.connections.items() if role.endswith("attenuator")]
    if all("max_voltage" in each.options for each in attenuators):
        return []
    return [
        "A motorised attenuator hides the launch power while it is measured. If it moves slowly, "
        "light over a limit may take more than 2 s to switch the laser off."
    ]


def describe(calibration: Calibration) -> dict[str, str]:
    """A calibration's headline figures, for people."""
    laser, detector, show = calibration.laser, calibration.detector, units.show
    marked = " (SIMULATED bench)" if calibration.simulated else ""
    lines = {
        "Calibrated": f"{calibration.created:%Y-%m-%d %H:%M %Z}, at "
        f"{calibration.wavelength_m * 1e9:.6g} nm{marked}",
        "Laser": f"threshold {show(laser.threshold_a, 'A')}, slope {laser.slope_w_per_a:.4g} W/A, "
        f"up to {show(laser.max_power_w, 'W')}, settles in {show(laser.settle_s, 's', 2)}",
        "Path loss": show(calibration.path_loss_db, "dB"),
        "Detector": f"dark {show(detector.dark, detector.unit, 3)}, noise "
        f"{show(detector.noise, detector.unit, 2)}, usable from "
        f"{show(detector.min_signal, detector.unit, 2)} to "
        f"{show(detector.max_signal, detector.unit, 3)}"
        + (f", {show(detector.volts_per_watt, 'V/W')}" if detector.volts_per_watt else ""),
    }
    if power_w := calibration.transmitter_w:
        del lines["Laser"]
        lines["Transmitter"] = f"{show(power_w, 'W')}, which fsoharq cannot switch off"
    if calibration.from_table and calibration.attenuator:
        curve = f"{calibration.attenuator.range_db:.1f} dB of range, from the bench file's table"
        unmeasured = {"Attenuator": curve, "Uncertainty": "not known, as nothing was calibrated"}
        return {name: lines[name] for name in ("Transmitter", "Path loss")} | unmeasured
    if fades := calibration.attenuator:
        settle = show(fades.settle_s(10), "s", 2)
        lines["Attenuator"] = f"{fades.range_db:.1f} dB of range, a 10 dB step settles in {settle}"
    if range_curve := calibration.range_attenuator:
        lines["Range attenuator"] = f"{range_curve.range_db:.1f} dB of range"
    if modulator := calibration.modulator:
        lines["Modulator"] = (
            f"null at {show(modulator.volts[0], 'V', 3)}, peak at {show(modulator.open_v, 'V', 3)}"
            f", extinction {modulator.extinction_db:.1f} dB"
        )
        if modulator.capture:
            lines["Modulator"] += f", bandwidth {show(modulator.capture.bandwidth_hz, 'Hz', 2)}"
    worst_db = max((abs(each.residual_db) for each in calibration.residuals), default=0.0)
    lines["Check"] = (
        f"worst residual {worst_db:.2g} dB at {len(calibration.residuals)} fresh points"
    )
    return lines | {"Uncertainty": f"±{calibration.uncertainty_db:.2g} dB (95%)"}
