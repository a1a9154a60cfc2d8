"""A Thorlabs PM100D with an integrating-sphere sensor."""

import math
import random

from ..wire.scpi import Rejected, ScpiTwin
from ..wire.twin import READING

_SAMPLE_S = 0.003
_AMPERES_PER_WATT = 0.011
_WAVELENGTH_NM = 1550.0
_POWER = "[SENSe:]POWer[:DC]"
_ZERO = "[SENSe:]CORRection:COLLect:ZERO"


class Pm100Twin(ScpiTwin):
    suffix = "D"
    model = "PM100D"
    number_format = ".8E"
    longest_message = 80  # a guess: the real one is reported to fail on long chains

    def identity(self) -> str:
        return f"Thorlabs,{self.model},{self.serial},2.8.1"

    def build(self) -> None:
        super().build()
        self.zero_w = 0.0
        self._latest: str | None = None
        most_w = self.path.truth.saturation_w
        self.add("SYSTem:SENSor:IDN?", lambda _: f"S145C,{self.serial}S,01-Jan-2026,1,18,289")
        self.numeric("[SENSe:]CORRection:WAVelength", "wavelength", 1064, 800, 1700, {"NM": 1})
        self.numeric("[SENSe:]AVERage[:COUNt]", "averages", 1, 1, 10_000, form=".0f")
        self.numeric("[SENSe:]CORRection[:LOSS][:INPut][:MAGNitude]", "loss", 0, -60, 60)
        self.numeric("[SENSe:]CORRection:BEAMdiameter", "beam", 1, 0.01, 100)
        self.numeric(f"{_POWER}:RANGe[:UPPer]", "range", most_w, 1e-7, most_w, {"W": 1, "MW": 1e-3})
        self.switch(f"{_POWER}:RANGe:AUTO", "ranging", True)
        self.numeric(f"{_POWER}:REFerence", "reference", 0, 0, most_w, {"W": 1, "MW": 1e-3})
        self.switch(f"{_POWER}:REFerence:STATe", "relative", False)
        self.switch("INPut[:PDIode]:FILTer[:LPASs][:STATe]", "filter", True)
        self.choice(f"{_POWER}:UNIT", "unit", "W", "DBM")
        self.add(f"{_ZERO}[:INITiate]", self._zero)
        self.add(f"{_ZERO}:STATe?", lambda _: "0")
        self.add(f"{_ZERO}:MAGNitude?", lambda _: f"{self.zero_w:.8E}")
        self.state["quantity"] = "POW"
        self.add("CONFigure[:SCALar][:POWer]", lambda _: self.state.update(quantity="POW"))
        self.add("CONFigure[:SCALar]:CURRent[:DC]", lambda _: self.state.update(quantity="CURR"))
        self.add("CONFigure?", lambda _: self.state["quantity"])
        self.add("ABORt", lambda _: None)
        self.add("INITiate[:IMMediate]", self._measure)
        self.add("FETCh?", self._fetch, READING)
        self.add("READ?", self._read, READING)
        self.add("MEASure[:SCALar][:POWer]?", self._read_power, READING)

    def apply_previous_settings(self, draw: random.Random) -> None:
        super().apply_previous_settings(draw)
        self.state.update(
            wavelength=draw.uniform(800, 1700),
            averages=draw.choice([1, 100, 3000]),
            range=10 ** draw.uniform(-7, -1),
            ranging=draw.random() < 0.5,
            relative=draw.random() < 0.5,
            reference=10 ** draw.uniform(-7, -2),
            unit=draw.choice(["W", "DBM"]),
            quantity=draw.choice(["POW", "CURR"]),
            loss=round(draw.uniform(-10, 10), 2) if draw.random() < 0.1 else 0.0,
        )
        # Zeroed, perhaps with light on the sensor.
        self.zero_w = 10 ** draw.uniform(-8, -3) if draw.random() < 0.15 else 0.0

    def light_w(self) -> float:
        return self.path.received_w()

    def _zero(self, _: str) -> None:
        self.zero_w = self.path.detected_w(1000, self.light_w())

    def _measure(self, _: str) -> None:
        state = self.state
        power_w = self.path.detected_w(round(state["averages"]), self.light_w()) - self.zero_w
        self.busy_s = _SAMPLE_S * state["averages"] if self.config.realistic else 0.0
        if power_w > (self.path.truth.saturation_w if state["ranging"] else state["range"]):
            self._latest = "9.90000000E+37"
            return
        # A photodiode's responsivity goes with the wavelength, so a wrong setting misreads.
        value = power_w * _WAVELENGTH_NM / state["wavelength"] * 10 ** (state["loss"] / 10)
        if state["relative"]:
            value -= state["reference"]
        if state["quantity"] == "CURR":
            value = power_w * _AMPERES_PER_WATT
        elif state["unit"] == "DBM":
            value = 10 * math.log10(value * 1e3) if value > 0 else -9.9e37
        self._latest = f"{value:.8E}"

    def _fetch(self, _: str) -> str:
        if self._latest is None:
            raise Rejected(-230, "Data corrupt or stale")
        return self._latest

    def _read_power(self, _: str) -> str:
        self.state["quantity"] = "POW"
        return self._read("")

    def _read(self, _: str) -> str:
        self._measure("")
        return self._fetch("")


class LaserMeterTwin(Pm100Twin):
    """The second meter that an operator holds at the laser, to find the path's loss."""

    suffix = "M"

    def light_w(self) -> float:
        return self.path.launch_w()
