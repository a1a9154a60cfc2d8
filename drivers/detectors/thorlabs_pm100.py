"""Thorlabs PM100-series and PM400 optical power meters."""

from typing import ClassVar, Literal

from ..options import Option, whole
from ..scpi import FLAG, INTEGER, NUMBER, SCIENTIFIC, WORD, ScpiDriver, is_on

_SETTINGS = ":SENS:CORR:WAV?;:SENS:POW:UNIT?;:SENS:POW:RANG:AUTO?;:SENS:AVER?"


class ThorlabsPm100(ScpiDriver):
    role = "detector"
    description = "Thorlabs PM100D, PM100A, PM100USB and PM400 power meters"
    models = r"Thorlabs[^,]*,PM(10\d|400)"
    known_options: ClassVar[dict[str, Option]] = {"averages": whole(1, 1, 10_000)}
    unit: Literal["W", "V"] = "W"

    _wavelength_nm: float | None = None

    def prepare(self, wavelength_m: float) -> None:
        self._wavelength_nm = None  # so that a recovery does not hold the old settings against it
        wavelength_nm = wavelength_m * 1e9
        self._check_after(
            f"SENS:CORR:WAV {wavelength_nm:.6g};:SENS:POW:UNIT W;:SENS:POW:RANG:AUTO 1;"
            f":SENS:AVER {self.options['averages']};:CONF:POW;",
            wavelength_nm,
        )
        self._wavelength_nm = wavelength_nm

    def resumed(self) -> None:
        if self._wavelength_nm is not None:
            self._check_after("CONF:POW;", self._wavelength_nm)

    def _check_after(self, commands: str, wavelength_nm: float) -> None:
        wavelength, unit, ranging, averages = self.query(
            commands + _SETTINGS, NUMBER, WORD, FLAG, INTEGER
        )
        self.expect("the wavelength", wavelength_nm, wavelength, 1.0, "nm")
        self.expect("the averaging", self.options["averages"], averages, 0, "samples")
        if unit.upper() != "W" or not is_on(ranging):
            raise self.fault("is not set to read in watts with automatic ranging")

    def read(self) -> float:
        return self.number(self.query("READ?", SCIENTIFIC)[0])
