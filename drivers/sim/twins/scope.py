"""An oscilloscope with the photodiode on channel 1, whatever commands it takes."""

import math
import random
import time
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..config import SimConfig
from ..optics.path import Path
from ..optics.signals import Cable, Floats
from ..wire.scpi import OUT_OF_RANGE, ScpiTwin, number
from ..wire.twin import READING, SETTING

CHANNELS = (1, 2, 3, 4)

_OFFSET_ERROR_DIVISIONS = 0.1
_GAIN_ERROR = 0.001
_NOISE_V = 5e-5
_ACQUISITION_S = 0.005
_READING_POINTS = 1000  # whose mean has the detector's stated noise
_MOST_TERMINATED_V = 1.0
_CHUNK = 1 << 15  # points of a record that are made at once, and so stay in the cache
_POOL = 1 << 19


class VerticalSettings(NamedTuple):
    scale_v: float
    centre_v: float
    """The voltage at mid-screen."""


@lru_cache
def _range_errors(serial: str, channel: int, scale_v: float) -> tuple[float, float]:
    """Each range has a gain and an offset error of its own, which one instrument always keeps."""
    error = random.Random(f"{serial[:8]} {channel} {scale_v:.3g}").uniform
    return error(-1, 1), error(-1, 1)


class ScopeTwin(ScpiTwin):
    """Subclasses keep "scale1", "coupling1" and so on in `state`, for each channel."""

    suffix = "D"
    noise_divisions = 0.022
    divisions = 10
    """Across the screen, which a record spans."""
    reports_range_errors = True
    """Whether a range that a 50 Ω input lacks is an error, as well as being changed."""

    def __init__(self, config: SimConfig, path: Path) -> None:
        self._random = np.random.default_rng(config.seed)
        self._traces: dict[tuple[int, range, float], NDArray[np.float32]] = {}
        self._pool: NDArray[np.float32] | None = None
        self.cable: Cable | None = None
        self.running = True
        self.waiting = False
        """Whether a single acquisition is waiting for its trigger."""
        super().__init__(config, path)
        self.capture()

    @abstractmethod
    def vertical(self, state: Mapping[str, Any], channel: int) -> VerticalSettings: ...

    @property
    def codes_per_division(self) -> float:
        return 25

    @property
    def label_options(self) -> dict[str, Any]:
        """The label's volts per watt are for an input at 1 MΩ."""
        return {"impedance": "1 Mohm"} if self.config.left_over else {}

    def terminated(self, channel: int) -> bool:
        return self.state.get(f"impedance{channel}") in ("FIFT", 50)

    def apply_previous_settings(self, draw: random.Random) -> None:
        super().apply_previous_settings(draw)
        for key, values in self.previous_settings().items():
            self.state[key] = draw.choice(values)
        for n in CHANNELS:
            self.state |= {
                f"shown{n}": draw.random() < 0.6,
                f"coupling{n}": draw.choice(["DC", "AC"]),
                f"inverted{n}": draw.random() < 0.3,
                f"probe{n}": draw.choice([1, 10, 100]),
                f"scale{n}": draw.choice([0.002, 0.05, 1]),
                f"offset{n}": draw.uniform(-2, 2),
            }
        self.state["division"] = draw.choice([1e-8, 2e-5, 0.1])
        draw.choice([self.run, self.stop, self.arm])("")

    def previous_settings(self) -> Mapping[str, list[Any]]:
        """Keys of `state`, with values that another user might have left."""
        return {
            "source": [f"CHAN{n}" for n in CHANNELS],
            "format": ["BYTE", "WORD", "ASC"],
            "acquisition": ["NORM", "AVER", "HRES", "PEAK"],
            "time mode": ["MAIN", "XY", "ROLL"],
            "sweep": ["AUTO", "NORM"],
        }

    def connect_to(self, generator: Any) -> None:
        """Put a simulated generator's output on channel 1, in place of the photodiode."""
        cable = self.cable = Cable(self.path.truth.modulator.clock_ppm)
        interruptions = generator.interruptions

        def deliver(volts: Floats, rate_hz: float) -> None:
            nonlocal interruptions
            cable.drive(volts, rate_hz, interrupted=generator.interruptions > interruptions)
            interruptions = generator.interruptions

        generator.deliver = deliver

    def capture(self) -> None:
        """Begin a record, and freeze the ranges. Noise is drawn when a channel is first read."""
        path, state = self.path, self.state
        # The photodiode's amplifier has an output of 50 Ω.
        self._gain = (0.5 if self.terminated(1) else 1.0) * (-1 if state["inverted1"] else 1)
        self._impairments = path.impairments
        if self._impairments.inverting and not self.cable:
            self._gain *= -1
        self._hum_s = self._random.uniform(0, 1) if self._impairments.hum_v else 0.0
        if self.config.left_over:  # Otherwise the probe's ratio is taken to suit the cable.
            self._gain *= 1 / state["gain1"] if "gain1" in state else state["probe1"]
        # Averaging over forced triggers leaves only the mean of a waveform.
        varies = path.modulator and state["acquisition"] not in ("AVER", "AVE")
        self._shape = path.modulator.shape() if path.modulator and varies else None
        self._envelope = path.envelope(self.window_s)
        true_w = self._envelope.start_w if self._envelope else path.received_w()
        if path.modulator is None:
            light_w, self._white_v = path.detected_w(light_w=true_w), 0.0
        else:  # Here the detector's noise is in each sample, and not only in their mean.
            light_w = true_w * self._random.normal(1, path.truth.relative_noise)
            light_w += path.truth.dark_w
            self._white_v = path.truth.noise_w * path.truth.volts_per_watt * _READING_POINTS**0.5
        self._swing_v = true_w * path.truth.volts_per_watt
        if self._shape is not None:
            self._swing_v = (light_w - path.truth.dark_w) * path.truth.volts_per_watt
            # Nothing ties the trigger to the frame.
            self._start_s = self._random.uniform(0, max(1, self._shape.period_s))
        coupled_w = light_w if state["coupling1"] == "DC" else 0.0
        self._signal_v = coupled_w * path.truth.volts_per_watt + path.truth.dark_v
        self._cabled = self.cable.record() if self.cable else None
        if self._cabled:
            self._signal_v, self._swing_v, self._white_v = 1.0, 1.0, 0.0
        self._captured_state = state.copy()
        self._traces = {}
        self.waiting = False
        self.busy_s = _ACQUISITION_S if self.config.realistic else 0.0
        self._ends_s = time.monotonic() + (
            self.window_s if self.config.realistic or self.cable else 0.0
        )

    @property
    def window_s(self) -> float:
        return float(self.divisions * self.state["division"])

    @property
    def acquiring_s(self) -> float:
        """How long the last record has yet to run. Only a realistic scope makes its user wait."""
        return max(self._ends_s - time.monotonic(), 0.0) if self.window_s > _ACQUISITION_S else 0.0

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

    def captured(self, channel: int) -> VerticalSettings:
        """The range on which the trace was taken."""
        return self.vertical(self.state if self.running else self._captured_state, channel)

    def levels(self, channel: int, points: range, interval_s: float) -> NDArray[np.float32]:
        """Those points in whole codes from mid-screen, before the converter's ends clip them."""
        if self.running:
            self.capture()
        key = (channel, points, interval_s)
        if key not in self._traces:
            scale_v, centre_v = self.captured(channel)
            gain_error, offset_error = _range_errors(self.config.serial, channel, scale_v)
            gain = self._gain * (1 + _GAIN_ERROR * gain_error) / scale_v
            if channel != 1:  # Only channel 1 has the photodiode.
                gain = 0.0
            mean = gain * self._signal_v - centre_v / scale_v
            mean += _OFFSET_ERROR_DIVISIONS * offset_error
            noise = math.hypot(self.noise_divisions, _NOISE_V / scale_v, gain * self._white_v)
            swing, codes = gain * self._swing_v, np.empty(len(points), np.float32)
            for first in range(0, len(points), _CHUNK):
                count = min(_CHUNK, len(points) - first)
                start_s = (points.start + first) * interval_s
                shares = self._shares(start_s, interval_s, count)
                divisions = self._noise(count, pooled=len(points) >= _POOL // 4)
                divisions *= self._deviation(noise, gain, shares, interval_s)
                divisions += swing * (shares - 1) + mean
                if self._impairments.hum_v:
                    divisions += gain * self._hum_v(start_s, interval_s, count)
                codes[first : first + count] = np.rint(divisions * self.codes_per_division)
            self._traces[key] = codes
        return self._traces[key]

    def _shares(self, start_s: float, interval_s: float, count: int) -> NDArray[np.float32]:
        """The light from this time in the record on, as a share of its mean at the start."""
        if self._cabled:  # With a mean and a swing of 1 V, the shares are volts.
            return self._cabled(start_s + interval_s * np.arange(count, dtype=float))
        shares = np.ones(1, np.float32)
        if self._shape is not None:
            shares = self._shape.sample(self._start_s + start_s, interval_s, count)
            if echo := self._impairments.echo:
                late_s = self._start_s + start_s - self._impairments.echo_s
                shares += echo * self._shape.sample(late_s, interval_s, count)
                shares /= 1 + echo
        return (
            shares * self._envelope.sample(start_s, interval_s, count) if self._envelope else shares
        )

    def _hum_v(self, start_s: float, interval_s: float, count: int) -> Floats:
        times_s = self._hum_s + start_s + interval_s * np.arange(count)
        return self._impairments.hum_v * np.sin(math.tau * self._impairments.hum_hz * times_s)

    def _deviation(
        self, steady: float, gain: float, shares: NDArray[np.float32], interval_s: float
    ) -> Floats | float:
        """Each sample's noise in divisions, with the part that grows with the light."""
        shot_j, rin_db = self._impairments.shot_noise_j, self._impairments.rin_db
        if not shot_j and rin_db is None:
            return steady
        per_watt = self.path.truth.volts_per_watt
        light_w = np.maximum(shares * (self._swing_v / per_watt), 0, dtype=float)
        rin = 0.0 if rin_db is None else 10 ** (rin_db / 10)
        # In W², for white noise. A sample's bandwidth is half of the rate.
        variance = light_w * (shot_j + rin / 2 * light_w) / interval_s
        return np.asarray(np.sqrt(steady**2 + variance * (gain * per_watt) ** 2))

    def _noise(self, count: int, *, pooled: bool) -> NDArray[np.floating[Any]]:
        """Standard normal values. Two stretches of a pool, paired at random, cost far less."""
        if not pooled:
            return self._random.standard_normal(count)
        if self._pool is None:
            self._pool = self._random.standard_normal(_POOL, np.float32) * math.sqrt(0.5)
        one = self._random.integers(_POOL // 2 - count)
        other = self._random.integers(_POOL // 2, _POOL - count)
        return np.asarray(self._pool[one : one + count] - self._pool[other : other + count])

    def add_scale(self, pattern: str, channel: int, units: Mapping[str, float]) -> None:
        def choose(text: str) -> None:
            scale_v = number(text, 1e-3, 10, units)
            if self.terminated(channel) and scale_v > _MOST_TERMINATED_V:
                scale_v = _MOST_TERMINATED_V
                if self.reports_range_errors:
                    self.queue_error(*OUT_OF_RANGE)
            self.state[f"scale{channel}"] = scale_v

        self.numeric(pattern, f"scale{channel}", 1, 1e-3, 10, units)
        self.add(pattern, choose, SETTING)

    def add_range(self, pattern: str, key: str, divisions: int) -> None:
        """A command for the whole screen's span, which moves the scale."""

        def choose(text: str) -> None:
            self.state[key] = number(text, 0, 1e3) / divisions

        self.add(pattern, choose, SETTING)
        self.add(f"{pattern}?", lambda _: format(divisions * self.state[key], self.number_format))

    def add_preamble(self, preamble: Callable[[str], str]) -> None:
        """Keysight's and Rigol's, whose fields each have a query too."""
        self.add("WAVeform:PREamble?", preamble, READING)
        for name, at in {"XINCrement": 4, "YINCrement": 7, "YORigin": 8, "YREFerence": 9}.items():
            self.add(f"WAVeform:{name}?", partial(_field, preamble, at))

    def add_channels(self) -> None:
        """The commands that Keysight and Rigol share."""
        volts = {"V": 1.0, "MV": 1e-3}
        for n in CHANNELS:
            self.switch(f"CHANnel{n}:DISPlay", f"shown{n}", n == 1)
            self.numeric(f"CHANnel{n}:PROBe", f"probe{n}", 10, 0.01, 1000)
            self.choice(f"CHANnel{n}:COUPling", f"coupling{n}", "DC", "AC")
            self.switch(f"CHANnel{n}:INVert", f"inverted{n}", False)
            self.add_scale(f"CHANnel{n}:SCALe", n, volts)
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


def _field(preamble: Callable[[str], str], at: int, text: str) -> str:
    return preamble(text).split(",")[at]


def block(payload: bytes, digits: int | None = None) -> bytes:
    """An IEEE 488.2 definite-length block."""
    length = f"{len(payload):0{digits or 1}d}"
    return f"#{len(length)}{length}".encode() + payload
