"""The detector as `monitor` reads it, and the path's loss as taken from its reading."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import cast

import tomlkit

from ...core.output.files import replacing
from ...drivers.detectors.scope import Scope
from ...drivers.registry import check_connection, open_instrument
from ...drivers.roles import Detector
from ...drivers.safety.locks import locked
from ...drivers.safety.stopping import Stop
from ...drivers.transport.retry import Retry
from ...errors import Refused
from ..settings import units
from ..settings.bench import Bench, BenchSource, load_bench, parse_bench, stored_calibration
from ..settings.bench_tables import WAVELENGTHS_M, DetectorTable
from ..settings.toml import SettingsError, parse_toml, quantity, read_settings, validate

_NO_DETECTOR = "This needs a [detector], and the bench has none."
_STEADY_DB = 0.1  # between the quarters of the readings
_CLEAR_OF_NOISE = 20
_AGREED_DB = 0.5  # between a calibrated power and a second meter, each good to about 5%


class ScaledDetector:
    """Readings in watts; in volts from a photodiode whose responsivity is not known."""

    def __init__(self, detector: Detector, read: Callable[[], float], per_watt: float | None):
        self._read, self.scale = read, abs(per_watt or 1.0) if detector.unit == "V" else 1.0
        self.unit = "W" if detector.unit == "W" or per_watt else "V"
        self.simulated = detector.identity.simulated
        self.name = f"{detector.identity}{' (SIMULATED)' if self.simulated else ''}"
        self.dark = 0.0

    def read(self) -> float:
        return self._read() / self.scale - self.dark


def _detector_of(source: BenchSource) -> tuple[DetectorTable, float]:
    """Its table and the wavelength. Nothing else in the file need be there, or be right."""
    if isinstance(source, Bench):
        if source.tables.detector is None:
            raise Refused(_NO_DETECTOR)
        return source.tables.detector, source.source.wavelength_m
    tables = parse_toml(read_settings(Path(source)), str(source))
    if "detector" not in tables:
        raise Refused(_NO_DETECTOR)
    table = validate(DetectorTable, tables["detector"], f"{source}: detector")
    laser = tables.get("laser", tables.get("transmitter"))
    try:
        wavelength = laser.get("wavelength", "") if isinstance(laser, dict) else ""
        return table, quantity("m", *WAVELENGTHS_M)(wavelength)
    except ValueError as error:
        why = f"the detector needs it; {error}"
        raise SettingsError(str(source), {"laser.wavelength": why}) from None


@contextmanager
def detector_alone(source: BenchSource, stop: Stop) -> Iterator[ScaledDetector]:
    """Sends nothing to any other instrument. The path may be lit, so no dark level is taken."""
    table, wavelength_m = _detector_of(source)
    check_connection(connection := table.connection("detector"))
    retry = Retry(stop.sleep, lambda _: None)
    with (
        locked(connection),
        closing(cast(Detector, retry(None, lambda: open_instrument(connection)))) as detector,
    ):
        if not isinstance(detector, Scope):  # It would take the fades for its ranges' offsets.
            retry(detector, lambda: detector.prepare(wavelength_m))
        yield ScaledDetector(detector, lambda: retry(detector, detector.read), table.volts_per_watt)


@dataclass(frozen=True)
class Loss:
    """`bench` is the file as it now stands, and `words` says what that means for calibration."""

    loss_db: float
    bench: Bench
    words: str


def loss_db(
    launch_w: float,
    readings_w: Sequence[float],
    noise_w: float,
    *,
    most_w: float,
    expected_w: float | None,
) -> float:
    """`most_w` is what a perfect diode would give, and `expected_w` what a calibration says.

    Calibration takes launch power from this loss, so a slip in it drives the laser too hard.
    """
    given, received_w = units.show(launch_w, "W"), fmean(readings_w)
    if not received_w > _CLEAR_OF_NOISE * noise_w:
        raise Refused("Too little light reaches the detector to measure the loss. Align it first.")
    quarter = len(readings_w) // 4
    means = [fmean(readings_w[at * quarter : (at + 1) * quarter]) for at in range(4)]
    if max(means) > min(means) * 10 ** (_STEADY_DB / 10):
        raise Refused(
            f"The reading moved by more than {_STEADY_DB} dB while the loss was measured. Keep "
            "the path still, with any turbulence off, and try again."
        )
    if launch_w < received_w:
        raise Refused(
            f"The detector reads {units.show(received_w, 'W')}, more than the {given} at the "
            "laser. Measure that again at this same setting."
        )
    if launch_w > most_w:
        raise Refused(
            f"No diode gives {given} at this current: the most is {units.show(most_w, 'W', 3)}. "
            "Check the unit, and measure at this same setting."
        )
    if expected_w and abs(10 * math.log10(launch_w / expected_w)) > _AGREED_DB:
        raise Refused(
            f"{given} is over {_AGREED_DB} dB from the {units.show(expected_w, 'W')} set. Measure "
            "again at this same setting. If it is right, the calibration is wrong: set the laser "
            "by current, and take the loss then."
        )
    return 10 * math.log10(launch_w / received_w)


def store_loss(bench: Bench, measured_db: float) -> Loss:
    """Change that one value in the bench's file, and leave every comment."""
    measured_db, path = round(measured_db, 2), bench.path
    assert path is not None
    before = load_bench(path)  # It may have been edited since the light came on.
    document = tomlkit.parse(before.text)
    document["path_loss"] = units.show(measured_db, "dB", 6)
    after = parse_bench(document.as_string(), path)
    with replacing(path.resolve(), overwrite=True) as draft:
        draft.write_bytes(after.text.encode())
    was_db = before.tables.path_loss_db
    words = f"path_loss is now {measured_db:g} dB in {path.name}"
    words += ". " if was_db is None else f"; it was {was_db:g} dB. "
    if stored_calibration(after):
        words += "The calibration agrees with it, and still stands."
    elif stored_calibration(before):
        words += "The calibration was made for another loss, so calibrate again before a run."
    else:
        words += "Next, calibrate."
    return Loss(measured_db, after, words)
