"""Thorlabs PM100-series and PM400 optical power meters."""

from typing import ClassVar, Literal

from ..options import Option, real, whole
from ..roles import Connection
from ..scpi import FLAG, NUMBER, SCIENTIFIC, WORD, ScpiDriver, is_on
from ..workarounds import Command, Commands

_SAMPLE_S = 0.004  # a PM100 takes about 3 ms


class ThorlabsPm100(ScpiDriver):
    """One setting a message, since a PM100D is reported to fail on long chains."""

    role = "detector"
    description = "Thorlabs PM100D, PM100A, PM100USB and PM400 power meters"
    models = r"Thorlabs[^,]*,PM(10\d|400)"
    known_options: ClassVar[dict[str, Option]] = {
        "averages": whole(1, 1, 10_000),
        "correction_db": real(0.0, -60, 60),
    }
    commands: ClassVar[Commands] = {
        "READ?": Command("the reading", instead="MEAS:POW?"),
        "CONF:POW": Command("the measurement", panel="to power"),
        "SENS:CORR:WAV": Command("the wavelength", panel="to laser.wavelength", rounding=6),
        "SENS:AVER": Command("the averaging", panel="to detector.averages"),
        "SENS:POW:UNIT": Command("the unit", panel="to watts"),
        "SENS:POW:RANG:AUTO": Command("the range", panel="to automatic"),
        "SENS:POW:REF:STAT": Command("the display", panel="to absolute, not delta"),
        "SENS:CORR:LOSS:INP:MAGN?": Command(
            "the attenuation correction",
            panel="to detector.correction_db",
            assumed="{correction_db}",
        ),
    }
    unit: Literal["W", "V"] = "W"

    _wavelength_nm: float | None = None

    @classmethod
    def busy_s(cls, connection: Connection) -> float:
        """How much longer than its timeout a reading may take."""
        return float(_SAMPLE_S * (connection.options.get("averages", 1) - 1))

    def configure(self) -> None:
        self._busy_s = self.busy_s(self.connection)

    def prepare(self, wavelength_m: float) -> None:
        self._wavelength_nm = None  # so that a recovery does not check the old wavelength
        self._confirm_settings(wavelength_m * 1e9, setting=True)
        self._wavelength_nm = wavelength_m * 1e9

    def resumed(self) -> None:
        if self._wavelength_nm is not None:
            self._confirm_settings(self._wavelength_nm, setting=False)

    def _confirm_settings(self, wavelength_nm: float, setting: bool) -> None:
        def ask(header: str, value: object, form: str) -> str:
            return self.query(f"{header} {value};:{header}?" if setting else f"{header}?", form)[0]

        self.query("CONF:POW")
        wavelength = ask("SENS:CORR:WAV", f"{wavelength_nm:.6g}", NUMBER)
        self.expect("the wavelength", wavelength_nm, wavelength, 1.0, "nm")
        averages = self.options["averages"]
        self.expect("the averaging", averages, ask("SENS:AVER", averages, NUMBER), 0, "samples")
        if (
            ask("SENS:POW:UNIT", "W", WORD).upper() != "W"
            or not is_on(ask("SENS:POW:RANG:AUTO", 1, FLAG))
            or is_on(ask("SENS:POW:REF:STAT", 0, FLAG))
        ):
            raise self.fault("is not set to read in absolute watts with automatic ranging")
        # Not ours to zero: if it stands for a filter, the laser would give more than we believe.
        correction_db = self.number(self.query("SENS:CORR:LOSS:INP:MAGN?", NUMBER)[0])
        if abs(correction_db - self.options["correction_db"]) > 0.006:
            raise self.fault(
                f"its attenuation correction is {correction_db:g} dB, but detector.correction_db "
                f"is {self.options['correction_db']:g}. Set the meter or that key to match"
            )

    def read(self) -> float:
        if not self._busy_s:  # the usual case, which changing the timeout would only slow
            return self._read()
        with self.link.waiting(self.link.timeout_s + self._busy_s):
            return self._read()

    def _read(self) -> float:
        # A unit that needs another query may not write two digits of an exponent either.
        form = NUMBER if self.workarounds.skips("READ?") else SCIENTIFIC
        return self.number(self.query("READ?", form)[0])
