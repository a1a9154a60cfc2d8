"""An 8-bit oscilloscope with the photodiode on channel 1, whatever commands it takes."""

import random
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..config import SimConfig
from ..optics.path import Path
from ..wire.scpi import ScpiTwin

CHANNELS = (1, 2, 3, 4)

_OFFSET_ERROR_DIVISIONS = 0.1
_GAIN_ERROR = 0.001
_NOISE_DIVISIONS = 0.022
_NOISE_V = 5e-5
_ACQUISITION_S = 0.005


@dataclass(frozen=True)
class Vertical:
    scale_v: float
    centre_v: float
    """The voltage at mid-screen."""


class ScopeTwin(ScpiTwin):
    """Subclasses keep "scale1", "coupling1" and so on in `state`, for each channel."""

    suffix = "D"
    points = 1000
    codes_per_division = 25

    def __init__(self, config: SimConfig, path: Path) -> None:
        self._random = np.random.default_rng(config.seed)
        self._traces: dict[int, NDArray[np.float64]] = {}
        self.running = True
        self.waiting = False
        """Whether a single acquisition is waiting for its trigger."""
        super().__init__(config, path)
        self.capture()

    @abstractmethod
    def vertical(self, channel: int) -> Vertical: ...

    def capture(self) -> None:
        """Freeze the light and the ranges. Noise is drawn when a channel is first read."""
        truth = self.path.truth
        light_w = self.path.detected_w() if self.state["coupling1"] == "DC" else 0.0
        self._signal_v = light_w * truth.volts_per_watt + truth.dark_v
        self._verticals = {channel: self.vertical(channel) for channel in CHANNELS}
        self._traces = {}
        self.waiting = False
        self.busy_s = _ACQUISITION_S * self.config.realistic

    def arm(self, _: str = "") -> None:
        self.running, self.waiting = False, True

    def force(self, _: str = "") -> None:
        if self.waiting:
            self.capture()

    def run(self, _: str = "") -> None:
        self.running, self.waiting = True, False

    def stop(self, _: str = "") -> None:
        if self.running:
            self.capture()
        self.running = self.waiting = False

    def captured(self, channel: int) -> Vertical:
        """The range on which the trace was taken."""
        return self.vertical(channel) if self.running else self._verticals[channel]

    def levels(self, channel: int) -> NDArray[np.float64]:
        """The trace in whole codes from mid-screen, before the converter's ends clip it."""
        if self.running:
            self.capture()
        if channel not in self._traces:
            scale_v, centre_v = self.captured(channel).scale_v, self.captured(channel).centre_v
            # Each range has errors of its own, which stay the same for one instrument.
            error = random.Random(f"{self.config.serial} {channel} {scale_v:.3g}").uniform
            volts = (self._signal_v if channel == 1 else 0.0) * (1 + _GAIN_ERROR * error(-1, 1))
            divisions = (volts - centre_v) / scale_v + _OFFSET_ERROR_DIVISIONS * error(-1, 1)
            noise = float(np.hypot(_NOISE_DIVISIONS, _NOISE_V / scale_v))
            noisy = self._random.normal(divisions, noise, self.points)
            self._traces[channel] = np.rint(noisy * self.codes_per_division)
        return self._traces[channel]

    def add_channels(self) -> None:
        """The commands that Keysight and Rigol share."""
        volts = {"V": 1.0, "MV": 1e-3}
        for n in CHANNELS:
            self.switch(f"CHANnel{n}:DISPlay", f"shown{n}", n == 1)
            self.numeric(f"CHANnel{n}:PROBe", f"probe{n}", 10, 0.01, 1000)
            self.choice(f"CHANnel{n}:COUPling", f"coupling{n}", "DC", "AC")
            self.numeric(f"CHANnel{n}:SCALe", f"scale{n}", 1, 1e-3, 10, volts)
            self.numeric(f"CHANnel{n}:OFFSet", f"offset{n}", 0, -100, 100, volts)
        self.choice("WAVeform:SOURce", "source", *(f"CHANnel{n}" for n in CHANNELS))
        self.choice("WAVeform:FORMat", "format", "BYTE", "WORD", "ASCii")
        self.choice("ACQuire:TYPE", "acquisition", "NORMal", "AVERage", "HRESolution", "PEAK")
        self.choice("TIMebase:MODE", "time mode", "MAIN", "XY", "ROLL")
        self.numeric("TIMebase[:MAIN]:SCALe", "division", 1e-6, 5e-9, 50, {"S": 1, "MS": 1e-3})
        self.choice("TRIGger:SWEep", "sweep", "AUTO", "NORMal", "SINGle")
        self.add("RUN", self.run)
        self.add("STOP", self.stop)

    @property
    def source(self) -> int:
        return int(self.state["source"][-1])


def block(payload: bytes, digits: int | None = None) -> bytes:
    """An IEEE 488.2 definite-length block."""
    length = f"{len(payload):0{digits or 1}d}"
    return f"#{len(length)}{length}".encode() + payload
