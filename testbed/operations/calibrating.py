"""Calibrating the bench that a bench file describes."""

from collections.abc import Callable

from ...calibration import Calibration, Step
from ...calibration.tables import LITable
from ...core.output.files import refuse_unwritable
from ...drivers.roles import LaserStatus
from ...drivers.safety.stopping import Stop
from ...errors import Refused, typed
from ..parts.sources import CalibrationInputs
from ..settings import units
from ..settings.bench import Bench, BenchSource, load_bench
from .arming import Arm, check_before_consent, require_armed
from .findings import front_panel_advice
from .relay import no_listener, relayed


def _inputs(bench: Bench, li_table: LITable | None) -> CalibrationInputs:
    tables = bench.tables
    return CalibrationInputs(
        path_loss_db=tables.path_loss_db,
        volts_per_watt=bench.detector.volts_per_watt,
        dark_w=tables.detector.dark_w if tables.detector else None,
        open_at_limit=bool(tables.generator and tables.generator.open_at_limit),
        li_table=li_table,
    )


def measure_bench(
    bench: Bench,
    li_table: LITable | None = None,
    *,
    stop: Stop | None = None,
    listen: Callable[[Step | LaserStatus], None] = no_listener,
) -> Calibration:
    inputs, stop = _inputs(bench, li_table), stop or Stop()

    def work(notify: Callable[[Step | LaserStatus], None]) -> Calibration:
        with bench.open(None, stop, on_status=notify) as rig:
            return bench.source.calibrate(rig, inputs, notify)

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
    if bench.tables.attenuator and bench.tables.attenuator.curve:
        raise Refused(
            "attenuator.curve stands in place of a calibration. To measure the curve, remove "
            "that key, and give the bench a [detector]."
        )
    check = bench.source.calibration_check(_inputs(bench, li_table), bench.detector.connection)
    check_before_consent(arm, bench, None, stop or Stop(), check)
    by_hand = front_panel_advice(*bench.connections.values())
    require_armed(arm, bench.highest_w(), bench, [*_cautions(bench), *by_hand])
    calibration = measure_bench(bench, li_table, stop=stop, listen=listen)
    calibration.save(bench.calibration_path)
    return calibration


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
