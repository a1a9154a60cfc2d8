"""The detector as `monitor` reads it, by itself or as part of a bench."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import cast

from ...drivers.detectors.scope import Scope
from ...drivers.registry import check_connection, open_instrument
from ...drivers.roles import Detector
from ...drivers.safety.locks import Claim
from ...drivers.safety.stopping import Stop
from ...drivers.transport.retry import Retry
from ...errors import Refused
from ..settings.bench import Bench, BenchSource
from ..settings.bench_tables import DetectorTable
from ..settings.toml import SettingsError, parse_toml, quantity, read_settings, validate

_NO_DETECTOR = "This needs a [detector], and the bench has none."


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
        return table, quantity("m", 200e-9, 20e-6)(wavelength)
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
        Claim.of_address(connection.address).held(connection.name, 1.0),
        closing(cast(Detector, retry(None, lambda: open_instrument(connection)))) as detector,
    ):
        if not isinstance(detector, Scope):  # It would take the fades for its ranges' offsets.
            retry(detector, lambda: detector.prepare(wavelength_m))
        yield ScaledDetector(detector, lambda: retry(detector, detector.read), table.volts_per_watt)
